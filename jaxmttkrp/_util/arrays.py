"""The type of arrays that code for both NumPy and JAX takes, and their padding."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    import jax

    Array: TypeAlias = np.ndarray | jax.Array
else:
    Array = np.ndarray  # annotations must not import JAX

# For a function whose result is of the same library as its argument.
ArrayT = TypeVar("ArrayT", bound=Array)

# A matrix per mode. That of the mode which an MTTKRP makes may be `None`.
Factors = Sequence[Any]

_ALIGNMENT = 64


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
    longer = _aligned_empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)], longer[len(array) :] = array, filler(array.dtype)
    return longer


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that JAX can put on a CPU without another copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
