"""The type of arrays that code for both NumPy and JAX takes, and their padding."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

if TYPE_CHECKING:
    import jax

    Array: TypeAlias = np.ndarray | jax.Array
else:
    Array = np.ndarray  # annotations must not import JAX

# For a function whose result is of the same library as its argument.
ArrayT = TypeVar("ArrayT", bound=Array)

# A matrix per mode. An MTTKRP does not read its own mode's, which may be `None`.
Factors = Sequence[Any]

_ALIGNMENT = 64


def filler(dtype: np.dtype) -> float:
    """The number that pads an array. For values it is -0.0, which differs from a stored 0.0."""
    return {"u": 0, "i": -1, "f": -0.0}[dtype.kind]


def is_padding(values: Array) -> Array:
    """Which values are filler. It goes by bits, since XLA takes a subnormal number for zero."""
    if values.dtype.kind != "f":
        xp: Any = values.__array_namespace__()
        return xp.zeros_like(values, dtype=bool)
    bits = np.dtype(f"i{values.dtype.itemsize}")
    return values.view(bits) == bits.type(np.iinfo(bits).min)


def lengthened(array: np.ndarray, length: int) -> np.ndarray:
    """`array` with filler after it, up to `length`."""
    if len(array) == length:
        return array
    shape = (length, *array.shape[1:])
    longer = GrowingArray(math.prod(shape), array.dtype)
    longer.extend(array.reshape(-1))
    return longer.finish(math.prod(shape)).reshape(shape)


class GrowingArray:
    """A vector that is filled from its start, and that JAX can put on a CPU without a copy.

    Room that is never written takes no memory, so the capacity can be a loose bound.
    """

    def __init__(self, capacity: int, dtype: DTypeLike) -> None:
        self._dtype, self._length = np.dtype(dtype), 0
        self._memory = np.empty(capacity * self._dtype.itemsize + _ALIGNMENT, np.uint8)
        self._offset = -self._memory.ctypes.data % _ALIGNMENT

    def __len__(self) -> int:
        return self._length

    def extend(self, items: np.ndarray) -> None:
        """Append a vector."""
        start, self._length = self._length, self._length + len(items)
        self._items()[start:] = items

    def finish(self, length: int) -> np.ndarray:
        """The items, with filler after them up to `length`. The unused room is given back."""
        self.extend(np.full(length - self._length, filler(self._dtype), self._dtype))
        self._memory.resize(self._offset + self._length * self._dtype.itemsize, refcheck=False)
        return self._items()

    def _items(self) -> np.ndarray:
        return np.frombuffer(self._memory, self._dtype, self._length, self._offset)
