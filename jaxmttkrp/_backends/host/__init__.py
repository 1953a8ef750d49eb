"""The `numpy` back end: B-CSF as two sparse matrix products in SciPy, with nothing to compile."""

import dataclasses
from collections.abc import Sequence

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


class Host(Backend):
    xp = np

    def pack(
        self, trees: Sequence[Csf], format: Format, costs: Costs, placement: Placement
    ) -> list[Pass]:
        (csf,) = trees
        part = pack_blocks(csf, format)
        return [with_rows([part], csf.slice_rows, csf.shape[csf.modes[0]])]

    def mttkrp(self, core: Core, factors: Factors, mode: int) -> Array:
        return _mttkrp(core, core.passes[mode].parts[0], factors, mode)

    def reweighted_mttkrp(
        self, core: Core, factors: Factors, mode: int, function: EntryFunction
    ) -> Array:
        return _mttkrp(core, _reweighted(core, factors, mode, function), factors, mode)

    def entry_sum(self, core: Core, factors: Factors, function: EntryFunction) -> Array:
        return _reweighted(core, factors, 0, function).values.sum()


def _reweighted(core: Core, factors: Factors, mode: int, function: EntryFunction) -> Blocks:
    one = core.passes[mode]
    (part,) = one.parts
    coords = part.coordinates(mode)
    coords[mode] = np.append(np.arange(core.shape[mode]), one.piece_rows)[coords[mode]]
    values = function(part.values, sample_on_host(factors, [coords[m] for m in sorted(coords)]))
    return dataclasses.replace(part, values=np.broadcast_to(values, part.values.shape))


def _mttkrp(core: Core, part: Blocks, factors: Factors, mode: int) -> np.ndarray:
    from scipy.sparse import csr_array

    ((leaf, leaves),) = part.own.items()
    length, one = core.shape[mode], core.passes[mode]
    out = np.zeros((length + len(one.piece_bundles), factors[leaf].shape[1]))
    leaf_factor = np.ascontiguousarray(factors[leaf])
    rows = np.repeat(part.rows, part.segment_count)
    ends = np.append(part.first_nonzero, len(leaves)).astype(np.int32)
    size = max(core.costs.chunk_bytes // out[0].nbytes, 1)
    for chunk in (slice(start, start + size) for start in range(0, len(rows), size)):
        ptr = ends[chunk.start : chunk.stop + 1]
        span = slice(ptr[0], ptr[-1])
        shape = (len(ptr) - 1, core.shape[leaf])
        sums = csr_array((part.values[span], leaves[span], ptr - ptr[0]), shape) @ leaf_factor
        for shared, index in part.shared.items():
            sums *= factors[shared].take(index[chunk], axis=0)
        runs = run_pointers([rows[chunk]])
        by_row = csr_array((np.ones(len(sums)), np.arange(len(sums)), runs))
        out[rows[chunk][runs[:-1]]] += by_row @ sums
    np.add.at(out, one.piece_rows, out[length:])
    return out[:length]


BACKEND = Host()
