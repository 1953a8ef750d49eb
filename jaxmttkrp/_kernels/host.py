"""The numpy back end: B-CSF as two sparse matrix products in SciPy, with nothing to compile."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmttkrp._schedule.layout import Blocks, Core
from jaxmttkrp._util.sorting import run_pointers


def filled_parts(core: Core, mode: int) -> list[Any]:
    """The parts of a pass, with variable values gathered into their slots."""
    parts: Sequence[Any] = core.passes[mode].parts
    if core.values is None:
        return list(parts)
    values = core.values + 0.0  # a stored -0.0 must not look like padding
    return [
        p
        if p.positions is None
        else dataclasses.replace(p, values=values[p.positions], positions=None)
        for p in parts
    ]


def mttkrp(core: Core, factors: Sequence[Any], mode: int) -> np.ndarray:
    """The MTTKRP of a core."""
    from scipy.sparse import csr_array

    (part,) = filled_parts(core, mode)
    ((leaf, leaves),) = part.own.items()
    length, folds = core.shape[mode], core.passes[mode]
    out = np.zeros((length + len(folds.piece_bundles), factors[leaf].shape[1]))
    leaf_factor = np.ascontiguousarray(factors[leaf])
    rows = np.repeat(part.rows, part.segment_count)
    ends = np.append(part.first_nonzero, len(leaves)).astype(np.int32)
    for chunk in _chunks(len(rows), core, out):
        ptr = ends[chunk.start : chunk.stop + 1]
        span = slice(ptr[0], ptr[-1])
        shape = (len(ptr) - 1, core.shape[leaf])
        sums = csr_array((part.values[span], leaves[span], ptr - ptr[0]), shape) @ leaf_factor
        for shared, index in part.shared.items():
            sums *= factors[shared].take(index[chunk], axis=0)
        runs = run_pointers([rows[chunk]])
        by_row = csr_array((np.ones(len(sums)), np.arange(len(sums)), runs))
        out[rows[chunk][runs[:-1]]] += by_row @ sums
    np.add.at(out, folds.bundle_rows[folds.piece_bundles], out[length:])
    return out[:length]


def sample_part(core: Core, part: Blocks, factors: Sequence[Any], mode: int) -> np.ndarray:
    """The model's value at each nonzero of a part."""
    by_segment = {mode: np.repeat(part.rows, part.segment_count), **part.shared}
    coords = {m: np.repeat(index, part.nonzero_count) for m, index in by_segment.items()} | part.own
    out = np.empty(len(coords[mode]))
    for chunk in _chunks(len(out), core, factors[mode]):
        product = np.ones(1)
        for m, index in coords.items():
            product = product * factors[m].take(index[chunk], axis=0)
        out[chunk] = product.sum(axis=1)
    return out


def _chunks(count: int, core: Core, matrix: np.ndarray) -> Iterator[slice]:
    size = max(core.chunk_bytes // (matrix.shape[1] * matrix.itemsize), 1)
    return (slice(start, start + size) for start in range(0, count, size))
