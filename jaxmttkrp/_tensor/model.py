"""The CP model that every decomposition returns."""

from typing import Any, NamedTuple, TypeAlias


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


# Any kind of model: a named tuple of one array and `factors`, with a `shape` and a `rank`.
Model: TypeAlias = CPModel


def array_names(kind: type[Model], order: int) -> Model:
    """A model that holds, in place of each array, the name that files store it under."""
    return kind(kind._fields[0], [f"factor{mode}" for mode in range(order)])
