"""The `numpy` back end: B-CSF as two sparse matrix products in SciPy, with nothing to compile."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmttkrp._backends.host.blocks import Blocks, pack_blocks
from jaxmttkrp._backends.protocol import Backend
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._plumbing.formula import EntryFunction
from jaxmttkrp._schedule.costs import Costs
from jaxmttkrp._schedule.layout import Core, Pass
from jaxmttkrp._schedule.packing import with_rows
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.sampling import sample_on_host
from jaxmttkrp._util.arrays import Array, Factors
from jaxmttkrp._util.sorting import run_pointers

# The same chunks are used at every rank. Their length is chosen for rank 16.
_TYPICAL_ROW_BYTES = 128


class Host(Backend):
    xp = np

    def pack(
        self, trees: Sequence[Csf], format: Format, costs: Costs, placement: Placement
    ) -> list[Pass]:
        (csf,) = trees
        part = pack_blocks(csf, format)
        return [with_rows([part], csf.slice_rows, csf.shape[csf.modes[0]])]

    def mttkrp(self, core: Core, factors: Factors, mode: int) -> Array:
        return _mttkrp(core, factors, mode, None)

    def reweighted_mttkrp(
        self, core: Core, factors: Factors, mode: int, function: EntryFunction
    ) -> Array:
        return _mttkrp(core, factors, mode, _reweighted(core, factors, mode, function))

    def entry_sum(self, core: Core, factors: Factors, function: EntryFunction) -> Array:
        return _reweighted(core, factors, 0, function).sum()


class _Chunk(NamedTuple):
    """Consecutive fiber segments, as the two matrices that sum them."""

    nonzeros: slice
    by_segment: Any  # (segments, the leaf mode's length), with the values
    shared: dict[int, Array]  # (segments,)
    by_row: Any  # (rows, segments), of ones
    rows: np.ndarray


def _reweighted(core: Core, factors: Factors, mode: int, function: EntryFunction) -> np.ndarray:
    (part,) = core.passes[mode].parts
    coords = part.coordinates(mode)
    coords[mode] = _unpieced(core, mode, coords[mode])
    values = function(part.values, sample_on_host(factors, [coords[m] for m in sorted(coords)]))
    return np.broadcast_to(values, part.values.shape)


def _mttkrp(core: Core, factors: Factors, mode: int, values: np.ndarray | None) -> np.ndarray:
    (part,) = core.passes[mode].parts
    (leaf,) = part.own
    if mode not in part.chunks:
        # Threads may get here together, so each stores all chunks in one step.
        part.chunks[mode] = tuple(_chunks(core, part, mode))
    leaf_factor = np.ascontiguousarray(factors[leaf])
    out = np.zeros((core.shape[mode], leaf_factor.shape[1]))
    for nonzeros, by_segment, shared, by_row, rows in part.chunks[mode]:
        if values is not None:
            by_segment = copy.copy(by_segment)
            by_segment.data = values[nonzeros]
        sums = by_segment @ leaf_factor
        for other, index in shared.items():
            sums *= factors[other].take(index, axis=0)
        out[rows] += by_row @ sums
    return out


def _chunks(core: Core, part: Blocks, mode: int) -> Iterator[_Chunk]:
    from scipy.sparse import csr_array

    ((leaf, leaves),) = part.own.items()
    rows = np.repeat(_unpieced(core, mode, part.rows), part.segment_count)
    ends = np.append(part.first_nonzero, len(leaves)).astype(np.int32)
    size = max(core.costs.chunk_bytes // _TYPICAL_ROW_BYTES, 1)
    ones, places = np.ones(size), np.arange(size, dtype=np.int32)
    for chunk in (slice(start, start + size) for start in range(0, len(rows), size)):
        ptr = ends[chunk.start : chunk.stop + 1]
        span, count, runs = slice(ptr[0], ptr[-1]), len(ptr) - 1, run_pointers([rows[chunk]])
        yield _Chunk(
            span,
            csr_array((part.values[span], leaves[span], ptr - ptr[0]), (count, core.shape[leaf])),
            {other: index[chunk].astype(np.intp) for other, index in part.shared.items()},
            csr_array((ones[:count], places[:count], runs), (len(runs) - 1, count)),
            rows[chunk][runs[:-1]],
        )


def _unpieced(core: Core, mode: int, rows: Array) -> np.ndarray:
    """The output rows, with each piece's row replaced by that of its slice.

    Sums in float64 are accurate enough without pieces.
    """
    return np.append(np.arange(core.shape[mode]), core.passes[mode].piece_rows)[rows]


BACKEND = Host()
