"""Smaller tensors: without empty slices, or with a sample of the nonzeros."""

import copy
from collections.abc import Sequence

import numpy as np

from jaxmttkrp._tensor.columns import index_type
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.threads import take


def compact_tensor(
    columns: Sequence[np.ndarray],
    values: np.ndarray,
    value_type: np.dtype,
    labels: Sequence[np.ndarray | None],
    mode_names: Sequence[str] | None,
) -> tuple[SparseTensor, list[np.ndarray]]:
    """A tensor without empty slices, and each mode's old indices, which may take all of 63 bits.

    The tensor takes over the values, which are narrow, and `value_type` is their public type.
    """
    old_indices, renumbered = zip(*map(_renumber, columns), strict=True)
    kept = [
        None if names is None else names[old]
        for names, old in zip(labels, old_indices, strict=True)
    ]
    shape = tuple(map(len, old_indices))
    x = SparseTensor._from_columns(renumbered, values, value_type, shape, kept, mode_names)
    return x, list(old_indices)


def thinned(x: SparseTensor, most: int) -> SparseTensor:
    """A tensor with evenly spaced nonzeros of `x`, and with all else that `x` holds."""
    if x.nnz <= most:
        return x
    few, step = copy.copy(x), 1 + x.nnz // most
    few._set_columns([column[::step] for column in x._columns], x.shape)
    few._set_values(x._value_column[::step].copy(), x._value_type)
    return few


def _renumber(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct indices in order, and each entry's position among them."""
    end = int(column.max()) + 1
    if end > len(column):
        old, positions = np.unique(column, return_inverse=True)
        return old.astype(np.int64), positions.astype(index_type(len(old)))
    # A table is faster than a sort, and here no longer than the column.
    used = np.zeros(end, dtype=bool)
    used[column] = True
    old = np.flatnonzero(used)
    positions = np.zeros(end, index_type(len(old)))
    positions[old] = np.arange(len(old))
    return old, take(positions, column)
