"""HB-CSF with no padding, as the generated kernels read it.

A block is a slice, or a piece of a heavy one. It has a range of *loose* nonzeros, which carry all
their indices (the COO and CSL groups), and a range of fiber segments (B-CSF). It is summed in
registers and stored once, so nothing is atomic, and no result depends on the threads.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._util.arrays import Array

# How many places ahead a kernel asks for a factor's rows, for each of two levels of the cache.
AHEAD = 16
# Indices end with this many zeros, so that a kernel may look ahead with no check at each nonzero.
SPARE = 2 * AHEAD


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loose:
    """The blocks of a pass, and their loose nonzeros."""

    tasks: Any  # (tasks, 4): the range of each task's blocks, and that of its output rows
    heavy: Any  # (heavy slices, 3): the range of each one's pieces, and its row
    rows: Any  # (blocks,)
    ptr: Any  # (blocks + 1,), into the nonzeros
    indices: dict[int, Any]  # (nonzeros + SPARE,)
    values: Any
    positions: Any

    def coordinates(self, mode: int) -> dict[int, Array]:
        """See `Part`."""
        return {mode: _spread(self.rows, self.ptr, len(self.values))} | _used(self.indices)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fibers:
    """The fiber segments of the same blocks."""

    rows: Any  # (blocks,)
    ptr: Any  # (blocks + 1,), into the segments
    segment_ptr: Any  # (segments + 1,), into the nonzeros
    shared: dict[int, Any]  # (segments + SPARE,)
    numbers: Any  # (segments,), alike in all passes with this leaf mode; None if they share nothing
    indices: dict[int, Any]  # (nonzeros + SPARE,), for the leaf mode alone
    values: Any
    positions: Any

    def coordinates(self, mode: int) -> dict[int, Array]:
        """See `Part`."""
        heads = {mode: _spread(self.rows, self.ptr, len(self.segment_ptr) - 1), **self.shared}
        above = {m: _spread(i, self.segment_ptr, len(self.values)) for m, i in heads.items()}
        return above | _used(self.indices)


class Memo(NamedTuple):
    """Each numbered segment's sum of values times leaf rows, which all passes with it need."""

    sums: Any  # (segments, rank)
    known: Any  # 1 once they are there. It is 0 where plain JAX has stood in for the kernel.


def shared_leaf(one: Pass) -> int | None:
    """The leaf mode of a pass whose segments are numbered."""
    last = one.parts[-1]
    return min(last.indices) if isinstance(last, Fibers) and last.numbers is not None else None


def _used(indices: dict[int, Array]) -> dict[int, Array]:
    return {mode: index[:-SPARE] for mode, index in indices.items()}


def _spread(items: Array, ptr: Array, count: int) -> Array:
    """The item of each of `count` elements, from the pointers to each item's elements."""
    if count == 0:
        return items[:0]
    starts = jax.lax.cummax(jnp.asarray(ptr))[1:-1]  # a mesh pads pointers with zeros
    steps = jnp.zeros(count, np.int32).at[starts].add(1, mode="drop")
    return jnp.asarray(items)[jnp.cumsum(steps, dtype=np.int32)]
