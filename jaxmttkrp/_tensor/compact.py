"""Renumbering indices so that no slice is empty."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._tensor.sparse import SparseTensor


def compact_tensor(
    coords: np.ndarray,
    values: np.ndarray,
    labels: Sequence[np.ndarray | None],
    mode_names: Sequence[str] | None,
) -> tuple[SparseTensor, list[np.ndarray]]:
    """A tensor without empty slices, and each mode's old indices, which may take all of 63 bits."""
    renumbered = np.empty(coords.shape, np.int32, order="F")
    old_indices = []
    for mode, column in enumerate(coords.T):
        old, renumbered[:, mode] = _renumber(column)
        old_indices.append(old.astype(np.int64))
    kept = [
        None if names is None else names[old]
        for names, old in zip(labels, old_indices, strict=True)
    ]
    return SparseTensor(renumbered, values, labels=kept, mode_names=mode_names), old_indices


def _renumber(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct indices in order, and each entry's position among them."""
    end = int(column.max()) + 1
    if end > len(column):
        return np.unique(column, return_inverse=True)
    # A table is faster than a sort, and here no larger than the column.
    used = np.zeros(end, dtype=bool)
    used[column] = True
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[column]
