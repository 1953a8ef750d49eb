"""A matrix's nonzeros in bands of columns, so that the factor rows of a band stay in the cache.

A block's nonzeros are in the order of their columns, so each pass over the blocks takes up where
the one before left off. Another order would give the right sums too, but no gain.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import ShapeDtypeStruct

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import Value, Variable, loop, minimum, select, when, while_
from jaxmttkrp._backends.llvm.layout import Loose
from jaxmttkrp._backends.llvm.traversal import Block, Output, Run
from jaxmttkrp._util.arrays import Array

# Each band reads and writes a block's sum again. That pays only if a block has this many nonzeros
# in a band, on average.
_SHORTEST_RUN = 16
# With a smaller cache or shorter rows, in bytes, bands cost about what they save.
_LEAST_CACHE, _LEAST_ROW = 1 << 20, 192
# The search for a band's end takes steps of this many nonzeros, since it need not be exact.
# It may look that far into the spare indices.
_STEP = 4
_BLOCKS_AHEAD = 3


class Bands(NamedTuple):
    """The temporaries that a kernel needs to go through the bands."""

    total: Any  # how many there are
    number: Any  # the present band, since a parallel loop sees no outer values
    cursors: Any  # (blocks,): each block's first nonzero that is still to come

    @classmethod
    def plan(cls, loose: Loose, factor: Array, cache: int) -> "Bands | None":
        """Bands for a pass that gathers from this factor alone, if they pay in such a cache."""
        row_bytes = factor.shape[1] * factor.dtype.itemsize
        if cache < _LEAST_CACHE or row_bytes < _LEAST_ROW:
            return None
        wanted = -(-len(factor) * row_bytes // (cache * 4 // 5))
        count = min(wanted, len(loose.values) // max(len(loose.rows), 1) // _SHORTEST_RUN)
        if count < max(2, wanted / 2):
            return None
        number, cursors = (ShapeDtypeStruct(shape, np.uint32) for shape in ((), loose.rows.shape))
        return cls(np.uint32(count), number, cursors)

    def blocks(self, out: Output, loose: Loose, factor: Buffer) -> Iterator[Block]:
        """A loop over the bands, and in each over the blocks, with their nonzeros in that band."""
        for number in loop(self.total[0]):
            self.number[0] = number
            for block in out.blocks(loose):
                start, stop = self._run(loose, block.number, factor.shape[0])
                is_begun = self.number[0] > 0
                with when((start < stop) | ~is_begun):
                    yield block._replace(loose=(start, stop), is_begun=is_begun)

    def _run(self, loose: Loose, block: Value, columns: Value) -> Run:
        """The range of a block's nonzeros in the present band of a matrix with so many columns."""
        number, (index,) = self.number[0], loose.indices.values()
        limit, end = columns * (number + 1) // self.total[0], loose.ptr[block + 1]
        later = minimum(block + _BLOCKS_AHEAD, loose.rows.shape[0] - 1)
        start, coming = (select(number > 0, self.cursors[b], loose.ptr[b]) for b in (block, later))
        for skip in range(0, 3 * _SHORTEST_RUN, _SHORTEST_RUN):
            loose.values.prefetch(coming + skip)
            index.prefetch(coming + skip)
        stop = Variable(start)
        for _ in while_(lambda: (stop < end) & (index[stop] < limit)):
            stop += _STEP
        self.cursors[block] = (last := minimum(stop, end))
        return start, last
