"""B-CSF with no further packing, as the `numpy` back end reads it."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format, split
from jaxmttkrp._schedule.packing import narrow, repeated, slot_fields
from jaxmttkrp._util.arrays import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks:
    """B-CSF with no padding: blocks of fiber segments of nonzeros, each level consecutive."""

    rows: Array  # (blocks,)
    first_segment: Array  # (blocks,)
    segment_count: Array  # (blocks,)
    first_nonzero: Array  # (segments,)
    nonzero_count: Array  # (segments,)
    shared: dict[int, Array]  # (segments,)
    own: dict[int, Array]  # (nonzeros,), for the leaf mode alone
    values: Any  # (nonzeros,)
    positions: Any

    @functools.cached_property
    def chunks(self) -> dict[int, tuple[Any, ...]]:
        """SciPy's matrices, by the mode of their pass. They take longer to make than to apply."""
        return {}

    def coordinates(self, mode: int) -> dict[int, Array]:
        """See `Part`."""
        (leaves,) = self.own.values()
        rows = repeated(self.rows, self.segment_count, len(self.first_nonzero))
        heads = {mode: rows, **self.shared}
        return {
            m: repeated(i, self.nonzero_count, len(leaves)) for m, i in heads.items()
        } | self.own


def pack_blocks(csf: Csf, format: Format) -> Blocks:
    """A tree as one part, whose `rows` are numbers of slices."""
    threshold = 1 if format.name == "coo" else format.fiber_threshold
    segment_ptr, block_ptr, slices = split(csf, threshold, format.block_size)
    heads, leaf, shape = segment_ptr[:-1], csf.modes[-1], csf.shape
    return Blocks(
        slices,
        block_ptr[:-1].astype(np.uint32),
        np.diff(block_ptr).astype(np.uint32),
        segment_ptr[:-1].astype(np.uint32),
        np.diff(segment_ptr).astype(np.uint32),
        {mode: narrow(csf.indices[mode][heads], shape[mode]) for mode in csf.modes[1:-1]},
        {leaf: narrow(csf.indices[leaf], shape[leaf])},
        *slot_fields(csf.values),
    )
