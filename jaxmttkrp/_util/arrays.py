"""The type of arrays that code for both NumPy and JAX takes, and their padding."""

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    import jax

    Array: TypeAlias = np.ndarray | jax.Array
else:
    Array = np.ndarray  # annotations must not import JAX

# For a function whose result is of the same library as its argument.
ArrayT = TypeVar("ArrayT", bound=Array)


def filler(dtype: np.dtype) -> float:
    """What pads an array. Values take -0.0, which sets padding apart from a stored zero."""
    return {"u": 0, "i": -1, "f": -0.0}[dtype.kind]


def is_padding(values: Array) -> Array:
    """Which values are filler."""
    xp: Any = values.__array_namespace__()
    return (values == 0) & xp.signbit(values)


def lengthened(array: np.ndarray, length: int) -> np.ndarray:
    """`array` with filler after it, up to `length`."""
    if len(array) == length:
        return array
    padding = np.full((length - len(array), *array.shape[1:]), filler(array.dtype), array.dtype)
    return np.concatenate([array, padding])
