"""A model of how evenly B-CSF loads a GPU. Nothing here is measured.

A thread block takes a slice, or a piece of one, and deals its fiber segments to its warps in turn.
A nonzero takes a cycle, and a block lasts as long as its busiest warp.
"""

from typing import NamedTuple

import numpy as np

from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import split

# A block of 512 threads.
WARPS = 16


class Imbalance(NamedTuple):
    """How uneven the work is. A ratio of 1 is even.

    Attributes:
        warp: the longest segment, which is a warp's unit of work, over the mean one.
        block: the cycles of the slowest block over those of the mean one.
        cycles: the cycles of the slowest block, which no number of processors shortens.
    """

    warp: float
    block: float
    cycles: int


def imbalance(
    csf: Csf, fiber_threshold: int | None, block_size: int | None, warps: int = WARPS
) -> Imbalance:
    """The imbalance of a whole tree as B-CSF. `None` turns that kind of splitting off."""
    segment_ptr, block_ptr, _ = split(csf, fiber_threshold, block_size)
    lengths, counts = np.diff(segment_ptr), np.diff(block_ptr)
    turn = np.arange(len(lengths)) - np.repeat(block_ptr[:-1], counts)
    # The loads of a block's warps are stored at the positions of its first segments, so idle warps
    # take no memory.
    loads = np.bincount(np.arange(len(lengths)) - turn + turn % warps, lengths, len(lengths))
    cycles = np.maximum.reduceat(loads, block_ptr[:-1])
    return Imbalance(
        float(lengths.max() / lengths.mean()),
        float(cycles.max() / cycles.mean()),
        int(cycles.max()),
    )
