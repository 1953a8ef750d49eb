"""Packing a pass, a range of slices at a time, into the arrays that the device will own."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxmttkrp._backends.llvm.layout import SPARE, Fibers, Loose
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._schedule.packing import PIECE, bundled, rounded_size, slot_fields
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.arrays import GrowingArray, lengthened
from jaxmttkrp._util.sorting import cut_runs, lex_sort, pointers, run_flags

# The work of a task, in nonzeros. It takes some microseconds, which outweighs the atomic operation
# that claims it.
_TASK = 4096


class Slices(NamedTuple):
    """Consecutive non-empty slices, with their nonzeros divided into loose ones and fiber segments.

    Attributes:
        rows: each slice's index.
        loose_ptr, fiber_ptr: where each slice starts among the loose nonzeros, and among the
            segments. Like all pointers they end with the total.
        segment_ptr: where each segment starts among the factored nonzeros.
        heads: the segments' indices, for each level of the tree but the leaf.
        loose: the loose nonzeros' indices for each level but the root, and then their values.
        factored: the other nonzeros' leaf indices, and their values.
    """

    rows: np.ndarray
    loose_ptr: np.ndarray
    fiber_ptr: np.ndarray
    segment_ptr: np.ndarray
    heads: list[np.ndarray]
    loose: list[np.ndarray]
    factored: list[np.ndarray]


def divide_tree(csf: Csf, shortest: int, longest_segment: int) -> Slices:
    """A tree's slices, with the fibers of `shortest` nonzeros or more factored."""
    long = np.flatnonzero(csf.fiber_lengths >= shortest)
    starts, lengths = csf.fiber_ptr[long], csf.fiber_lengths[long]
    fiber, offset = cut_runs(lengths, longest_segment)
    segment_ptr = np.append(pointers(lengths)[fiber] + offset, lengths.sum())
    slice_starts = csf.fiber_ptr[csf.slice_ptr]
    fiber_ptr = np.searchsorted(starts[fiber], slice_starts) if len(long) else 0 * slice_starts
    in_loose, in_fibers = _outside_and_inside(starts, lengths, len(csf.values))
    levels = [*(csf.indices[mode] for mode in csf.modes), csf.values]
    return Slices(
        csf.slice_rows,
        slice_starts - segment_ptr[fiber_ptr],
        fiber_ptr,
        segment_ptr,
        [level[starts[fiber]] for level in levels[:-2]],
        [level[in_loose] for level in levels[1:]],
        [level[in_fibers] for level in levels[-2:]],
    )


def pack(
    ranges: Iterable[Slices],
    entries: Entries,
    modes: tuple[int, ...],
    format: Format,
    numbered: bool,
    rounded: bool,
) -> Pass:
    """The pass of all ranges of the entries' slices.

    A memo needs the segments `numbered`. With `rounded` sizes, similar tensors share compiled
    programs.
    """

    def size(count: int) -> int:
        # Small counts differ most between similar tensors, and cost least to pad.
        return rounded_size(max(count, 64), 1 if count < 1 << 15 else 4) if rounded else count

    def finish(array: GrowingArray, extra: int = 0) -> np.ndarray:
        return array.finish(size(len(array)) + extra)

    def finish_pointers(ptr: GrowingArray, end: int) -> np.ndarray:
        count = len(ptr)
        ptr.extend(np.array([end]))
        return ptr.finish(size(count) + 1)

    nnz, length = size(len(entries.values)), entries.shape[modes[0]]
    levels = [*(entries.columns[mode] for mode in modes), entries.values]
    heads, loose, factored = (
        [GrowingArray(nnz + SPARE, level.dtype) for level in group]
        for group in (levels[:-2], levels[1:], levels[-2:])
    )
    rows = GrowingArray(nnz, np.int32)
    loose_ptr, fiber_ptr, segment_ptr = (GrowingArray(nnz + 1, np.uint32) for _ in range(3))
    task_starts, heavy, piece_count = [], [], 0

    for slices in ranges:
        blocks = _blocks(slices, format.block_size)
        task_starts.append(blocks.task_starts + np.array([[len(rows), 0]]))
        heavy.append(blocks.heavy)
        first_piece, piece_count = piece_count, piece_count + len(blocks.pieces)
        if length + piece_count >= 2**31:
            raise ValueError(f"a mode of length {length:,} is too long for 32-bit indices")
        blocks.rows[blocks.pieces] = length + np.arange(first_piece, piece_count)
        rows.extend(blocks.rows)
        loose_ptr.extend(blocks.loose_ptr[:-1] + len(loose[0]))
        fiber_ptr.extend(blocks.fiber_ptr[:-1] + len(segment_ptr))
        segment_ptr.extend(slices.segment_ptr[:-1] + len(factored[0]))
        arrays = zip(
            heads + loose + factored, slices.heads + slices.loose + slices.factored, strict=True
        )
        for whole, part in arrays:
            whole.extend(part)

    starts = np.concatenate([[[0, 0]], np.concatenate(task_starts)[1:], [[len(rows), length]]])
    pieces, heavy_rows = np.concatenate(heavy).T
    piece_ptr, segment_count = pointers(pieces), len(segment_ptr)
    folds = np.column_stack([piece_ptr[:-1], piece_ptr[1:], heavy_rows]).astype(np.uint32)
    block_rows = finish(rows)
    fiber_indices = {m: finish(head, SPARE) for m, head in zip(modes[:-1], heads, strict=True)}
    numbers = None
    if numbered:
        numbers = _segment_numbers(fiber_indices, segment_count, entries.shape)
        numbers = lengthened(numbers, size(segment_count))
    parts = (
        Loose(
            _tasks(starts, rounded),
            lengthened(folds, size(len(folds))),
            block_rows,
            finish_pointers(loose_ptr, len(loose[0])),
            {m: finish(index, SPARE) for m, index in zip(modes[1:], loose[:-1], strict=True)},
            *slot_fields(finish(loose[-1])),
        ),
        Fibers(
            block_rows,
            finish_pointers(fiber_ptr, segment_count),
            finish_pointers(segment_ptr, len(factored[0])),
            {mode: fiber_indices[mode] for mode in modes[1:-1]},
            numbers,
            {modes[-1]: finish(factored[0], SPARE)},
            *slot_fields(finish(factored[1])),
        ),
    )
    return Pass(parts, *(lengthened(a, size(len(a))) for a in bundled(pieces, heavy_rows)))


def _tasks(starts: np.ndarray, rounded: bool) -> np.ndarray:
    """`Loose.tasks`. Each thread starts on an equal share of them, so empty ones are spread out."""
    count = len(starts) - 1
    tasks = np.zeros((rounded_size(count) if rounded else count, 4), np.uint32)
    tasks[np.arange(count) * len(tasks) // count] = np.hstack([starts[:-1], starts[1:]])[
        :, [0, 2, 1, 3]
    ]
    return tasks


class _Blocks(NamedTuple):
    """The blocks of some slices, numbered from 0."""

    rows: np.ndarray  # the index of each one's slice
    loose_ptr: np.ndarray
    fiber_ptr: np.ndarray
    pieces: np.ndarray  # the blocks that are pieces of a heavy slice
    heavy: np.ndarray  # (heavy slices, 2): each one's number of pieces, and its index
    task_starts: np.ndarray  # (tasks, 2): each one's first block, and that block's row


def _blocks(slices: Slices, block_size: int | None) -> _Blocks:
    """Cut heavy slices into even pieces, and group the blocks into tasks of about equal work."""
    rows, loose, fibers, segment_ptr = slices[:4]
    # A float32 sum drifts, so a block has few terms even where slices are not to be split.
    counts = -(-np.diff(loose + fibers) // PIECE)
    if block_size is not None:
        lengths = np.diff(loose + segment_ptr[fibers])
        counts = np.maximum(counts, -(-lengths // min(block_size, 2**31 - 1)))
    owners = np.repeat(np.arange(len(rows)), counts)
    pieces = np.flatnonzero(counts[owners] > 1)
    owner = owners[pieces]
    ordinal = pieces - np.searchsorted(owners, owner)

    def shared_evenly(ptr: np.ndarray) -> np.ndarray:
        cuts = np.append(ptr[owners], ptr[-1])
        cuts[pieces] += ordinal * (ptr[owner + 1] - ptr[owner]) // counts[owner]
        return cuts

    loose, fibers = shared_evenly(loose), shared_evenly(fibers)
    block_rows = rows[owners].astype(np.int32)
    # A row, empty or not, costs about a nonzero.
    task = (np.add((loose + segment_ptr[fibers])[:-1], block_rows, dtype=np.int64)) // _TASK
    firsts = np.flatnonzero(run_flags([owners if block_size is None else task]))
    firsts = firsts[run_flags([task[firsts]])]
    heavy = np.column_stack([counts[counts > 1], rows[counts > 1]]).astype(np.int64)
    starts = np.column_stack([firsts, block_rows[firsts]])
    return _Blocks(block_rows, loose, fibers, pieces, heavy, starts)


def _segment_numbers(
    indices: dict[int, np.ndarray], count: int, shape: tuple[int, ...]
) -> np.ndarray:
    """Each segment's place in an order that does not depend on the pass's mode."""
    modes, numbers = sorted(indices, reverse=True), np.empty(count, np.uint32)
    order, _ = lex_sort([indices[m][:count] for m in modes], [shape[m] for m in modes])
    numbers[order] = np.arange(count)
    return numbers


def _outside_and_inside(
    starts: np.ndarray, lengths: np.ndarray, count: int
) -> tuple[slice | np.ndarray, slice | np.ndarray]:
    """What selects the nonzeros outside some runs, and what selects those inside."""
    if lengths.sum() in (0, count):
        return (slice(0), slice(None)) if len(lengths) else (slice(None), slice(0))
    edges = np.column_stack([starts, starts + lengths]).ravel()
    stretches = np.diff(edges, prepend=0, append=count)
    inside = np.repeat(np.arange(len(stretches)) & 1 == 1, stretches)
    return ~inside, inside
