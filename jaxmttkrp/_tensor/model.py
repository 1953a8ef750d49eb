"""The CP model that every decomposition returns."""

from typing import Any, NamedTuple


class CPModel(NamedTuple):
    """A sum of rank-one tensors: entry (i, j, …) is Σ_r weights[r] A[i, r] B[j, r] ….

    It unpacks as `weights, factors` and is a pytree.
    """

    weights: Any
    factors: list[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that the model stands for."""
        return tuple(factor.shape[-2] for factor in self.factors)

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.weights.shape[-1]
