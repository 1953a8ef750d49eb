"""The models that the decompositions return."""

from typing import Any, NamedTuple, TypeAlias, TypeVar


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


class TuckerModel(NamedTuple):
    """A dense core times a factor in each mode.

    Entry (i, j, …) is Σ core[a, b, …] A[i, a] B[j, b] …. It unpacks as `core, factors` and is a
    pytree.
    """

    core: Any
    factors: list[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that the model stands for."""
        return tuple(factor.shape[-2] for factor in self.factors)

    @property
    def rank(self) -> tuple[int, ...]:
        """The number of columns of each factor, which is the shape of the core."""
        return tuple(factor.shape[-1] for factor in self.factors)


# Any kind of model: a named tuple of one array and `factors`, with a `shape` and a `rank`.
Model: TypeAlias = CPModel | TuckerModel
ModelT = TypeVar("ModelT", CPModel, TuckerModel)


def array_names(kind: type[Model], order: int) -> Model:
    """A model that holds, in place of each array, the name that files store it under."""
    return kind(kind._fields[0], [f"factor{mode}" for mode in range(order)])
