"""How much memory a schedule takes, estimated before it is built."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._tensor.columns import index_type

# The loose nonzeros, whose fibers are too short to factor, are estimated as this many times the
# number of fibers.
_LOOSE_PER_FIBER = 2
# A non-empty slice has a row and a pointer.
_SLICE_BYTES = 8


def index_bytes(shape: Sequence[int]) -> list[int]:
    """The size of an index into each mode."""
    return [np.dtype(index_type(length)).itemsize for length in shape]


def schedule_bytes(
    shape: Sequence[int], nnz: int, value_bytes: int, fibers: Sequence[int] | None = None
) -> int:
    """About the size of a schedule, given the number of fibers along each mode.

    Without those it is the least there can be: that of two passes, with one index per nonzero.
    """
    sizes = index_bytes(shape)
    if fibers is None:
        return 2 * nnz * (min(sizes) + value_bytes)
    total = 0
    for mode, length in enumerate(shape):
        leaf = min((m for m in range(len(shape)) if m != mode), key=fibers.__getitem__)
        loose = min(nnz, _LOOSE_PER_FIBER * int(fibers[leaf]))
        total += nnz * (sizes[leaf] + value_bytes) + min(length, nnz) * _SLICE_BYTES
        total += loose * (sum(sizes) - sizes[mode] - sizes[leaf])
    return total
