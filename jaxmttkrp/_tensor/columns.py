"""Nonzeros as a column for each mode and one of values, each in the narrowest exact type."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._util.memory import require
from jaxmttkrp._util.sorting import is_sorted, run_flags, sort_in_place
from jaxmttkrp._util.threads import CHUNK, chunks

# Free memory is looked at after so many nonzeros, and must hold as many again of this size.
_CHECKED_EVERY, _NONZERO_BYTES = 1 << 22, 32


def index_type(length: int) -> type[np.unsignedinteger]:
    """The smallest unsigned type of 16 bits or more that indexes a mode of this length."""
    return np.uint16 if length <= 2**16 else np.uint32


def narrow_values(values: np.ndarray) -> np.ndarray:
    """A copy of `values` in the first of uint8, float32 and float64 that loses nothing."""
    # Bits are compared, because a zero must keep its sign.
    bits = f"u{values.itemsize}"
    for dtype in (np.uint8, np.float32):
        with np.errstate(all="ignore"):
            narrow = values.astype(dtype)
            if np.array_equal(
                narrow.astype(values.dtype, copy=False).view(bits), values.view(bits)
            ):
                return narrow
    return values.astype(np.float64)


def value_column(values: np.ndarray) -> np.ndarray:
    """`narrow_values` for a long array, with no temporary of its size."""
    column = ColumnBuilder(len(values), np.uint8)
    for part in chunks(len(values)):
        column.append(narrow_values(values[part]))
    return column.finish()


class ColumnBuilder:
    """A column that is filled a piece at a time, and takes a wider type when a piece has one.

    `capacity` may be generous, since pages that are never written cost no memory.
    """

    def __init__(self, capacity: int, dtype: type[np.number]) -> None:
        self._array, self._count = np.empty(capacity, dtype), 0

    def __len__(self) -> int:
        return self._count

    def append(self, piece: np.ndarray) -> None:
        """Copy `piece` to the end."""
        start, end, old = self._count, self._count + len(piece), self._array
        dtype = np.promote_types(old.dtype, piece.dtype)
        is_moved = end > len(old) or dtype != old.dtype
        if is_moved or end // _CHECKED_EVERY > start // _CHECKED_EVERY:
            # A text file tells no count beforehand, so reading stops when memory runs short.
            needed = is_moved * end * dtype.itemsize + min(end, _CHECKED_EVERY) * _NONZERO_BYTES
            advice = "spread the tensor over several machines"
            require(f"going on after {start:,} nonzeros", {"the next ones": needed}, advice)
        if is_moved:
            self._array = np.empty(len(old) if end <= len(old) else 2 * end, dtype)
            self._array[:start] = old[:start]
        self._array[start:end], self._count = piece, end

    def finish(self) -> np.ndarray:
        """The column. Nothing may be appended afterwards."""
        self._array.resize(self._count, refcheck=False)
        return self._array


def coalesce(
    columns: Sequence[np.ndarray], values: np.ndarray, value_type: np.dtype
) -> tuple[list[np.ndarray], np.ndarray]:
    """Sort checked entries, and sum those with equal indices. This overwrites the arguments.

    A sum is taken in float64, in the given order, and then rounded to `value_type`.
    """
    if is_sorted(columns, strictly=True):
        return list(columns), values
    if not is_sorted(columns):
        sort_in_place(columns, values)
        if is_sorted(columns, strictly=True):
            return list(columns), values

    is_first = np.append(run_flags(columns), True)
    sums, start = ColumnBuilder(len(values), np.uint8), 0
    while start < len(values):
        stop = min(start + CHUNK, len(values))
        stop += int(np.argmax(is_first[stop:]))  # a run of duplicates is never cut
        firsts = np.flatnonzero(is_first[start:stop])
        with np.errstate(over="ignore", invalid="ignore"):
            piece = np.add.reduceat(values[start:stop], firsts, dtype=np.float64).astype(value_type)
        if not np.isfinite(piece).all():
            raise ValueError(f"duplicate entries sum to infinity in {value_type}")
        for column in columns:
            column[len(sums) : len(sums) + len(firsts)] = column[start:stop].take(firsts)
        sums.append(narrow_values(piece))
        start = stop
    # A view would keep the duplicates' memory alive, so a copy is made if there were many of them.
    keep = np.copy if 8 * len(sums) < 7 * len(values) else np.asarray
    return [keep(column[: len(sums)]) for column in columns], sums.finish()
