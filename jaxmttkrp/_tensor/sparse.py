"""The checked, sorted, duplicate-free coordinate tensor that everything else starts from."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmttkrp._tensor.origin import Origin
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.libraries import is_instance, is_jax
from jaxmttkrp._util.sorting import is_sorted, lex_sort, run_flags
from jaxmttkrp._util.threads import take

# One index past the end of a mode marks padding, and that too must fit in an int32.
MAX_MODE_LENGTH = 2**31 - 2
MAX_ORDER = 64


class SparseTensor:
    """A sparse tensor of order 2 or more, held on the host as sorted coordinates.

    Args:
        coords: zero-based indices, shape `(nnz, order)`, in any order. Duplicates are summed.
        values: one finite real number per row of `coords`. A zero stays a stored entry.
            The shape is `(nnz,)` or `(nnz, 1)`. float32 is kept; any other type becomes float64.
        shape: the length of each mode. By default, one more than its largest index.
        labels: per mode, a label for each index or `None`. They are kept as text.
        mode_names: a name for each mode.

    >>> x = SparseTensor([[1, 0], [0, 2], [1, 0]], [1, 2, 3])
    >>> x.shape, x.coords.tolist(), x.values.tolist()
    ((2, 3), [[0, 2], [1, 0]], [2.0, 4.0])
    """

    __slots__ = ("coords", "labels", "mode_names", "origin", "shape", "values")

    coords: np.ndarray
    values: np.ndarray
    shape: tuple[int, ...]
    labels: tuple[np.ndarray | None, ...]
    mode_names: tuple[str, ...] | None
    origin: Origin

    def __init__(
        self,
        coords: ArrayLike,
        values: ArrayLike,
        shape: Sequence[int] | None = None,
        *,
        labels: Sequence[Any] | None = None,
        mode_names: Sequence[str] | None = None,
    ) -> None:
        if np.size(values) == 0 and np.size(coords) == 0:
            raise ValueError("the tensor has no nonzeros")
        indices, self.shape = checked_coords(coords, shape)
        self.coords, self.values = coalesce(
            indices, checked_values(values, len(indices)), self.shape
        )
        self.coords.flags.writeable = self.values.flags.writeable = False
        self.origin = Origin(repeats=len(indices) - self.nnz)
        self.labels = _checked_labels(labels, self.shape)
        self.mode_names = None if mode_names is None else tuple(map(str, mode_names))
        if self.mode_names is not None and len(self.mode_names) != self.ndim:
            raise ValueError(f"{len(self.mode_names)} mode names were given for {self.ndim} modes")

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return len(self.values)

    @property
    def ndim(self) -> int:
        """The order: the number of modes."""
        return len(self.shape)

    def __repr__(self) -> str:
        return f"SparseTensor(shape={self.shape}, nnz={self.nnz}, dtype={self.values.dtype})"


def checked_coords(
    coords: ArrayLike, shape: Sequence[int] | None
) -> tuple[np.ndarray, tuple[int, ...]]:
    """A column-major int32 copy of `coords`, all within the shape that is returned with it."""
    array = unmasked(coords, "coords")
    if array.ndim != 2:
        raise ValueError(f"coords must have shape (nnz, order), not {array.shape}")
    if array.dtype.kind not in "iuf":
        raise TypeError(f"coords must be integers, not {array.dtype}")
    if (
        array.dtype.kind == "f"
        and not (whole := np.isfinite(array) & (array == array.round())).all()
    ):
        raise ValueError(f"coords must be whole numbers, but one is {array[~whole][0]}")
    order = array.shape[1]
    if not 2 <= order <= MAX_ORDER:
        raise ValueError(
            f"coords of shape {array.shape} give order {order}, which must be from 2 to "
            f"{MAX_ORDER}; coords has a row per nonzero and a column per mode"
        )
    ends = [int(column.max(initial=0)) + 1 for column in array.T]
    try:
        lengths = tuple(ends if shape is None else map(operator.index, shape))
    except TypeError:
        raise TypeError(f"shape must be a sequence of integers, not {shape!r}") from None
    if len(lengths) != order:
        raise ValueError(f"the shape {lengths} has {len(lengths)} modes, but coords has {order}")
    for mode, (column, end, length) in enumerate(zip(array.T, ends, lengths, strict=True)):
        if (low := column.min(initial=0)) < 0:
            raise ValueError(f"index {int(low)} in mode {mode} is negative")
        if end > length:
            raise ValueError(f"index {end - 1} is out of range for mode {mode} of length {length}")
        if length > MAX_MODE_LENGTH:
            raise ValueError(
                f"a mode of length {length:,} is too long for 32-bit indices (the limit is "
                f"{MAX_MODE_LENGTH:,}); renumber its indices from 0 without gaps"
            )
    return np.array(array, dtype=np.int32, order="F"), lengths


def as_value_vector(values: Any) -> Array:
    """`values` as an array, with a column of shape `(nnz, 1)` made a vector.

    JAX arrays and tracers stay JAX's. The caller checks the length and the type.
    """
    array = values if is_jax(values) else unmasked(values, "values")
    return array.reshape(-1) if array.ndim == 2 and array.shape[1] == 1 else array


def unmasked(array: ArrayLike, name: str) -> np.ndarray:
    """`np.asarray`, which alone would take what lies under a mask for data."""
    if is_instance(array, "numpy.ma.MaskedArray") and (hidden := np.ma.count_masked(array)):
        raise ValueError(
            f"the mask of {name} would be lost; fill or remove the masked entries ({hidden:,})"
        )
    return np.asarray(array)


def checked_values(values: ArrayLike, count: int) -> np.ndarray:
    """A floating-point copy of `count` finite values."""
    array = np.asarray(as_value_vector(values))
    if array.dtype.kind == "c" or not np.can_cast(array.dtype, np.longdouble):
        raise TypeError(f"values must be real numbers, not {array.dtype}")
    if array.shape != (count,):
        raise ValueError(f"values must have shape ({count},), like coords, not {array.shape}")
    array = array.astype(np.float32 if array.dtype == np.float32 else np.float64)
    if not (finite := np.isfinite(array)).all():
        entry = int(np.argmin(finite))
        kind = "NaN" if np.isnan(array[entry]) else "infinite"
        raise ValueError(f"values must be finite, but entry {entry} is {kind}")
    return array


def coalesce(
    coords: np.ndarray, values: np.ndarray, shape: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Sort checked entries and sum those with equal coordinates. Reorders `coords` in place."""
    if not is_sorted(list(coords.T)):
        order, columns = lex_sort(list(coords.T), shape)
        for column in coords.T:
            column[:] = columns.pop(0)
        values = take(values, order)
    first = run_flags(list(coords.T))
    if first.all():
        return coords, values
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.add.reduceat(values, np.flatnonzero(first), dtype=np.float64).astype(values.dtype)
    if not np.isfinite(sums).all():
        raise ValueError(f"duplicate entries sum to infinity in {values.dtype}")
    return np.compress(first, coords.T, axis=1).T, sums


def _checked_labels(
    labels: Sequence[Any] | None, shape: tuple[int, ...]
) -> tuple[np.ndarray | None, ...]:
    if labels is None:
        return (None,) * len(shape)
    if len(labels) != len(shape):
        raise ValueError(f"labels were given for {len(labels)} modes, not {len(shape)}")
    text = np.dtypes.StringDType()
    arrays = tuple(None if given is None else np.array(given, dtype=text) for given in labels)
    for mode, (array, length) in enumerate(zip(arrays, shape, strict=True)):
        if array is not None and array.shape != (length,):
            raise ValueError(f"mode {mode} has length {length}, but {array.size} labels")
    return arrays
