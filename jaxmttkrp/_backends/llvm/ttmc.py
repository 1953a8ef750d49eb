"""The TTMc: the MTTKRP's walk, with outer products in place of elementwise ones.

A slice's row is a sum of outer products, one for each loose nonzero and one for each fiber segment.
The short rows of a batch of such terms are first gathered on the stack. Their outer products are
then summed as in a matrix product, a tile of registers at a time.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._backends.llvm import kernels
from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import call
from jaxmttkrp._backends.llvm.language import (
    Number,
    Value,
    Variable,
    loop,
    maximum,
    minimum,
    select,
    when,
)
from jaxmttkrp._backends.llvm.layout import Fibers, Loose
from jaxmttkrp._backends.llvm.matmul import add_outer
from jaxmttkrp._backends.llvm.rows import Columns, Row, column_tiles
from jaxmttkrp._backends.llvm.targets import target
from jaxmttkrp._backends.llvm.threads import in_chunks, in_parallel
from jaxmttkrp._backends.llvm.traversal import (
    Block,
    Factors,
    Gatherer,
    Prefetched,
    blocks_of,
    parts,
    run,
    tiles,
)
from jaxmttkrp._dense.kronecker import Window
from jaxmttkrp._schedule.layout import Core, Dense, Pass
from jaxmttkrp._util import arrays

# A batch is small enough for its rows to stay in the L1 cache.
_BATCH_BYTES, _LONGEST_BATCH = 1 << 14, 128
# The rows of a factor that is larger than this are prefetched.
_NEAR_BYTES = 1 << 19


def ttmc(
    core: Core, factors: arrays.Factors, start: jax.Array, stop: jax.Array, mode: int, size: int
) -> jax.Array:
    """See `Backend.ttmc`. `start`, `stop` and `size` are the window's."""
    one, others = core.passes[mode], [m for m in range(len(factors)) if m != mode]
    if isinstance(first := one.parts[0], Dense):
        part = dataclasses.replace(first, values=Window(start, stop, size).of(first.values, 1))
        core = core.with_pass(mode, dataclasses.replace(one, parts=(part,)))
        shape = tuple(size if m == mode else n for m, n in enumerate(core.shape))
        return kernels.mttkrp(dataclasses.replace(core, shape=shape), factors, None, mode)

    # With the output's mode as 0, one kernel serves several modes.
    numbers = {m: number for number, m in enumerate([mode, *others])}
    one, given = jax.tree.map(
        lambda node: {numbers[m]: a for m, a in node.items()} if isinstance(node, dict) else node,
        (one, {m: factors[m] for m in others}),
        is_leaf=lambda node: isinstance(node, dict),
    )
    width, dtype = math.prod(f.shape[1] for f in given.values()), given[1].dtype
    out = Rows(
        jax.ShapeDtypeStruct((size, width), dtype),
        jax.ShapeDtypeStruct((len(one.piece_bundles), width), dtype),
        jax.ShapeDtypeStruct((2,), np.uint32),
    )
    bounds = jnp.stack([start, stop, np.int32(core.shape[mode])])
    far = tuple((m, 1) for m, f in given.items() if f.size * dtype.itemsize > _NEAR_BYTES)
    return call(outer_products, [out], [bounds, one, given], prefetched=far)[0].rows


class Rows(NamedTuple):
    """A window of a kernel's result, with room for the sums of heavy slices' pieces."""

    rows: Any
    pieces: Any
    tasks: Any  # (2,): the range of the tasks that reach the window

    def blocks(self, loose: Loose, ends: Buffer) -> Iterator[Block]:
        """A loop over the window's blocks, on all threads. It clears the rows that have none."""
        out = self.rows
        out.clear(ends[1] - ends[0])
        self._find_tasks(loose.tasks, ends)
        for step in in_parallel(self.tasks[1] - self.tasks[0]):
            task, start, stop, length = self.tasks[0] + step, ends[0], ends[1], ends[2]
            unwritten = Variable(maximum(loose.tasks[task, 2], start))
            for number in blocks_of(loose, task):
                is_piece = (row := loose.rows[number]) >= length
                with when(is_inside := (row >= start) & (row < stop)):
                    out.clear(unwritten - start, row - start)
                    unwritten.set(row + 1)
                with when(is_inside | is_piece):
                    place = row - select(is_piece, length, start)
                    sums = out.unless(is_piece, self.pieces)
                    yield Block(number, run(loose.ptr, number), sums, place)
            out.clear(unwritten - start, minimum(loose.tasks[task, 3], stop) - start)

    def add_pieces(self, loose: Loose, ends: Buffer) -> None:
        """Sum the pieces of the window's heavy slices, in float64 since there may be many."""
        out, heavy = self.rows, loose.heavy
        for start, stop in in_chunks(lambda: heavy.shape[0], 32):
            for number in loop(start, stop):
                first, end, row = (heavy[number, field] for field in range(3))
                with when((first < end) & (row >= ends[0]) & (row < ends[1])):
                    for columns in column_tiles(out.shape[1], out.dtype, 4):
                        total = Row.zeros(columns, np.float64)
                        for piece in loop(first, end):
                            total += self.pieces[piece, columns].to(np.float64)
                        out[row - ends[0], columns] = total.to(out.dtype)

    def _find_tasks(self, tasks: Buffer, ends: Buffer) -> None:
        first, end = Variable(tasks.shape[0]), Variable(0)
        for task in loop(tasks.shape[0]):
            # A task may hold pieces of the row at which its range ends. Padding is all zeros.
            is_used = tasks[task, 1] + tasks[task, 3] > 0
            with when(is_used & (tasks[task, 2] < ends[1]) & (tasks[task, 3] >= ends[0])):
                first.set(minimum(first, task))
                end.set(task + 1)
        self.tasks[0], self.tasks[1] = minimum(first, end), end


def outer_products(
    out: Rows, ends: Buffer, one: Pass, factors: Factors, *, prefetched: Prefetched
) -> None:
    """The rows from `ends[0]` up to `ends[1]` of a TTMc whose mode has the length `ends[2]`."""
    loose, fibers = parts(one)
    batch = _Batch(factors, prefetched)
    for block in out.blocks(loose, ends):
        nonzero, loose_end = Variable(block.loose[0]), block.loose[1]
        first, fibers_end = run(fibers.ptr, block.number) if fibers else (loose_end, loose_end)
        segment, terms = Variable(first), loose_end - nonzero + fibers_end - first
        # A piece may have no terms, and must be written all the same.
        for done in loop(0, maximum(terms, 1), batch.size):
            count = minimum(terms - done, batch.size)
            loose_count = minimum(loose_end - nonzero, count)
            for slot in loop(loose_count):
                batch.take_nonzero(slot, loose, nonzero)
                nonzero += 1
            if fibers is not None:
                for slot in loop(loose_count, count):
                    batch.take_segment(slot, fibers, segment)
                    segment += 1
            batch.add_to(block.sums.row(block.place), count, is_begun=done > 0)
    out.add_pieces(loose, ends)


class _Batch:
    """The rows of some terms, by mode. One row of each term carries the values."""

    def __init__(self, factors: Factors, prefetched: Prefetched) -> None:
        self.factors, self.prefetched, self.dtype = factors, prefetched, factors[1].dtype
        self.ranks = {mode: factors[mode].shape[1] for mode in sorted(factors)}
        term_bytes = sum(self.ranks.values()) * self.dtype.itemsize
        self.size = int(np.clip(_BATCH_BYTES // term_bytes, 1, _LONGEST_BATCH))
        self.rows = {m: Buffer.on_stack(self.dtype, self.size, n) for m, n in self.ranks.items()}

    def take_nonzero(self, slot: Value, loose: Loose, nonzero: Value) -> None:
        """Put a loose nonzero's term in a slot."""
        self._copy(slot, {m: index for m, index in loose.indices.items() if m != 1}, nonzero)
        for columns in tiles(self.factors[1]):
            self.rows[1][slot, columns] = self._weighted(loose, 1, nonzero, columns)

    def take_segment(self, slot: Value, fibers: Fibers, segment: Value) -> None:
        """Put a fiber segment's term in a slot: its shared rows, and the sum of its leaf rows."""
        self._copy(slot, fibers.shared, segment)
        (leaf,) = fibers.indices
        for columns in tiles(self.factors[leaf]):
            total = Row.zeros(columns, self.dtype)
            for nonzero in loop(*run(fibers.segment_ptr, segment)):
                total += self._weighted(fibers, leaf, nonzero, columns)
            self.rows[leaf][slot, columns] = total

    def add_to(self, out: Buffer, count: Value, is_begun: Value) -> None:
        """Sum the outer products of the first terms into a row, which may hold a sum already."""
        *outer, last = self.ranks
        height, width = self.ranks[outer[-1]] if outer else 1, self.ranks[last]
        for matrix in loop(math.prod(self.ranks[mode] for mode in outer[:-1])):
            fixed = self._columns_of(matrix, outer[:-1])
            for columns in column_tiles(width, self.dtype, target().registers // 8 + 1):
                vectors = len(columns.spans)
                for lines in _even_groups(height, (target().registers - 1) // vectors - 1):
                    sums = [Row.zeros(columns, self.dtype) for _ in lines]
                    starts = [(matrix * height + line) * width + columns.first for line in lines]
                    places = [Columns(start, columns.spans) for start in starts]
                    with when(is_begun):
                        for total, place in zip(sums, places, strict=True):
                            total += out[place]
                    for slot in loop(count):
                        row = self.rows[last][slot, columns]
                        for mode, column in fixed.items():
                            row = row * self.rows[mode][slot, column]
                        scalars = (self.rows[outer[-1]][slot, n] if outer else 1 for n in lines)
                        add_outer(sums, scalars, row)
                    for total, place in zip(sums, places, strict=True):
                        out[place] = total

    def _columns_of(self, number: Value, modes: Sequence[int]) -> dict[int, Value]:
        """The column of each of these modes that a number stands for."""
        columns = {}
        for mode in reversed(modes):
            number, columns[mode] = number // self.ranks[mode], number % self.ranks[mode]
        return columns

    def _copy(self, slot: Value, indices: Mapping[int, Buffer], place: Value) -> None:
        for mode, index in indices.items():
            for columns in tiles(self.factors[mode]):
                gather = Gatherer(self.factors, columns, self.prefetched)
                self.rows[mode][slot, columns] = gather.rows({mode: index}, place)

    def _weighted(self, part: Loose | Fibers, mode: int, nonzero: Value, columns: Columns) -> Row:
        gather = Gatherer(self.factors, columns, self.prefetched)
        value = part.values[nonzero].to(self.dtype)
        return gather.rows({mode: part.indices[mode]}, nonzero) * value


def _even_groups(count: int, most: int) -> Iterator[list[Number]]:
    """A loop over `range(count)` in groups of at most `most`, all but the last of one size."""
    size = math.ceil(count / math.ceil(count / most))
    whole = count - count % size
    for first in loop(0, whole, size):
        yield [first + i for i in range(size)]
    if whole < count:
        yield list(range(whole, count))
