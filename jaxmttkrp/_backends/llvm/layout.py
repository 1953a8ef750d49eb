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

from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._schedule.packing import PIECE, bundled, slot_fields
from jaxmttkrp._util.arrays import Array, lengthened
from jaxmttkrp._util.sorting import cut_runs, pointers, run_flags

# The work of a task, in nonzeros: some microseconds, which repay taking it from the counter.
_TASK = 4096
# The share of the nonzeros in long fibers that repays parting them from the rest.
_LEAST_FACTORED = 0.01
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


def _with_spare(index: np.ndarray) -> np.ndarray:
    return lengthened(index, len(index) + SPARE)


def _spread(items: Array, ptr: Array, count: int) -> Array:
    """The item of each of `count` elements, from the pointers to each item's elements."""
    if count == 0:
        return items[:0]
    starts = jax.lax.cummax(jnp.asarray(ptr))[1:-1]  # a mesh pads pointers with zeros
    steps = jnp.zeros(count, np.int32).at[starts].add(1, mode="drop")
    return jnp.asarray(items)[jnp.cumsum(steps, dtype=np.int32)]


def pack_tree(csf: Csf, shortest: float, threshold: int | None, block_size: int | None) -> Pass:
    """A pass whose fibers of `shortest` nonzeros or more are factored. The rest are loose."""
    length, slices = csf.shape[csf.modes[0]], len(csf.slice_rows)
    long = np.flatnonzero(csf.fiber_lengths >= shortest)
    if shortest > 1 and csf.fiber_lengths[long].sum() < _LEAST_FACTORED * len(csf.values):
        long = long[:0]
    starts, lengths = csf.fiber_ptr[long], csf.fiber_lengths[long]
    fiber, offset = cut_runs(lengths, min(threshold or PIECE, PIECE))
    segment_ptr = np.append(pointers(lengths)[fiber] + offset, lengths.sum())

    # Where each slice starts among the segments, and among the loose nonzeros.
    slice_starts = csf.fiber_ptr[csf.slice_ptr]
    segments = np.searchsorted(starts[fiber], slice_starts) if len(long) else 0 * slice_starts
    loose = slice_starts - segment_ptr[segments]
    # A float32 sum drifts, so a block has few terms even where slices are not to be split.
    pieces = -(-(np.diff(loose) + np.diff(segments)) // PIECE)
    if block_size is not None:
        pieces = np.maximum(pieces, -(-csf.slice_lengths // min(block_size, 2**31 - 1)))
    heavy = np.flatnonzero(pieces > 1)
    if length + pieces[heavy].sum() >= 2**31:
        raise ValueError(f"a mode of length {length:,} is too long for 32-bit indices")

    owners = np.repeat(np.arange(slices), pieces)
    is_piece = np.flatnonzero(pieces[owners] > 1)
    loose_ptr, fiber_ptr = (_shared_evenly(p, pieces, owners, is_piece) for p in (loose, segments))
    rows = csf.slice_rows[owners].astype(np.int32)
    may_start = run_flags([owners]) if block_size is None else None
    tasks = _tasks(loose_ptr + segment_ptr[fiber_ptr], rows, length, may_start)
    rows[is_piece] = length + np.arange(len(is_piece))
    piece_ptr = pointers(pieces[heavy])
    folds = np.column_stack([piece_ptr[:-1], piece_ptr[1:], csf.slice_rows[heavy]])

    in_loose, in_fibers = _partition(starts, lengths, len(csf.values))
    *above, leaf = csf.modes[1:]
    heads = {mode: csf.indices[mode][starts[fiber]] for mode in sorted(csf.modes[:-1])}
    # A sum is kept for each numbered segment, which would be too many if short fibers had one.
    is_shared = shortest > 1 and csf.values.dtype.kind == "f"
    parts = (
        Loose(
            tasks.astype(np.uint32),
            folds.astype(np.uint32),
            rows,
            loose_ptr.astype(np.uint32),
            {mode: _with_spare(csf.indices[mode][in_loose]) for mode in csf.modes[1:]},
            *slot_fields(csf.values[in_loose]),
        ),
        Fibers(
            rows,
            fiber_ptr.astype(np.uint32),
            segment_ptr.astype(np.uint32),
            {mode: _with_spare(heads[mode]) for mode in above},
            _ranks(list(heads.values())) if is_shared else None,
            {leaf: _with_spare(csf.indices[leaf][in_fibers])},
            *slot_fields(csf.values[in_fibers]),
        ),
    )
    return Pass(parts, *bundled(pieces[heavy], csf.slice_rows[heavy]))


def _ranks(columns: list[np.ndarray]) -> np.ndarray:
    """Each item's place in a stable sort by the columns."""
    ranks = np.empty(len(columns[0]), np.uint32)
    ranks[np.lexsort(columns)] = np.arange(len(ranks))
    return ranks


def _shared_evenly(
    ptr: np.ndarray, pieces: np.ndarray, owners: np.ndarray, is_piece: np.ndarray
) -> np.ndarray:
    """Pointers per block from pointers per slice, with a heavy slice's range cut evenly."""
    blocks, owner = np.append(ptr[owners], ptr[-1]).astype(np.int64), owners[is_piece]
    ordinal = is_piece - np.searchsorted(owners, owner)
    blocks[is_piece] += ordinal * (ptr[owner + 1] - ptr[owner]) // pieces[owner]
    return blocks


def _tasks(
    nonzeros_before: np.ndarray, rows: np.ndarray, length: int, may_start: np.ndarray | None
) -> np.ndarray:
    """Ranges of blocks with about equal work, each with the output rows up to the next one's."""
    work = nonzeros_before[:-1] + rows  # a row, empty or not, costs about a nonzero
    starts = run_flags([work // _TASK]) if may_start is None else may_start
    firsts = np.flatnonzero(starts)
    firsts = firsts[run_flags([work[firsts] // _TASK])][1:]
    blocks, ends = np.r_[0, firsts, len(rows)], np.r_[0, rows[firsts], length]
    return np.column_stack([blocks[:-1], blocks[1:], ends[:-1], ends[1:]])


def _partition(starts: np.ndarray, lengths: np.ndarray, count: int) -> tuple[Any, Any]:
    """What selects the nonzeros outside some runs, and those inside."""
    if lengths.sum() in (0, count):
        return (slice(0), slice(None)) if len(lengths) else (slice(None), slice(0))
    edges = np.column_stack([starts, starts + lengths]).ravel()
    stretches = np.diff(edges, prepend=0, append=count)
    inside = np.repeat(np.arange(len(stretches)) & 1 == 1, stretches)
    return ~inside, inside
