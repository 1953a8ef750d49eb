"""What one mode's tree costs in each format: index words, and operations per column of rank.

Values take the same room in every format, so they are left out, and so is splitting.
"""

from typing import NamedTuple

import numpy as np

from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import COO, CSF, CSL, partition
from jaxmttkrp._util.sorting import run_flags

_FLAGS_PER_WORD = 32


class Cost(NamedTuple):
    """Index words, and multiplications and additions per column of the factors."""

    words: int
    operations: int


def format_costs(csf: Csf) -> dict[str, Cost]:
    """The cost of `coo`, `f-coo`, `csf` and `hb-csf`."""
    lengths, nodes, order = csf.slice_lengths, _inner_nodes(csf), len(csf.modes)
    # A node holds an index and a pointer, and multiplies its factor row into its parent's sum.
    by_group = {
        COO: (order * lengths, order * lengths),
        CSL: (2 + (order - 1) * lengths, order * lengths),
        CSF: (2 + 2 * nodes + lengths, 2 * (nodes + lengths)),
    }

    def cost(format: str) -> Cost:
        per_slice = np.choose(partition(csf, format), [by_group[g] for g in sorted(by_group)])
        return Cost(*per_slice.sum(axis=1).tolist())

    coo, nnz = cost("coo"), len(csf.values)
    # F-COO trades each nonzero's slice index for one bit, which says whether a slice starts.
    flagged = Cost(coo.words - nnz - (-nnz // _FLAGS_PER_WORD), coo.operations)
    return {"coo": coo, "f-coo": flagged, "csf": cost("csf"), "hb-csf": cost("hb-csf")}


def _inner_nodes(csf: Csf) -> np.ndarray:
    """Per slice, the nodes between it and its nonzeros: at order 3, its fibers."""
    heads = csf.fiber_ptr[:-1]
    starts = run_flags([csf.indices[csf.modes[0]][heads]])
    nodes = np.zeros(len(csf.slice_ptr) - 1, dtype=np.int64)
    for mode in csf.modes[1:-1]:
        starts |= run_flags([csf.indices[mode][heads]])
        nodes += np.add.reduceat(starts, csf.slice_ptr[:-1], dtype=np.int64)
    return nodes
