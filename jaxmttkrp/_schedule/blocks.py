"""B-CSF as it stands, for the back ends whose loops can have any length."""

import numpy as np

from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format, split
from jaxmttkrp._schedule.layout import Blocks
from jaxmttkrp._schedule.packing import narrow, slot_fields


def pack_blocks(csf: Csf, chosen: np.ndarray, format: Format, shape: tuple[int, ...]) -> Blocks:
    """The `chosen` slices as one part, whose `rows` are numbers of slices."""
    threshold = 1 if format.name == "coo" else format.fiber_threshold
    members, segment_ptr, block_ptr, slices = split(csf, chosen, threshold, format.block_size)
    heads, leaf = members[segment_ptr[:-1]], csf.modes[-1]
    return Blocks(
        slices,
        block_ptr[:-1].astype(np.uint32),
        np.diff(block_ptr).astype(np.uint32),
        segment_ptr[:-1].astype(np.uint32),
        np.diff(segment_ptr).astype(np.uint32),
        {mode: narrow(csf.indices[mode][heads], shape[mode]) for mode in csf.modes[1:-1]},
        {leaf: narrow(csf.indices[leaf][members], shape[leaf])},
        *slot_fields(csf.values[members]),
    )
