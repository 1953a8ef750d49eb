"""The walk over a pass that every sparse kernel shares: blocks, fiber segments and nonzeros.

A kernel sees the modes numbered from the pass's own, which is 0, to the leaf.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import Value, Variable, loop, select, when
from jaxmttkrp._backends.llvm.layout import AHEAD, Fibers, Loose
from jaxmttkrp._backends.llvm.rows import Columns, Row, column_tiles, product
from jaxmttkrp._backends.llvm.targets import target
from jaxmttkrp._backends.llvm.threads import in_chunks, in_parallel
from jaxmttkrp._schedule.layout import Pass

Factors = Mapping[int, Buffer]
Prefetched = tuple[tuple[int, int], ...]  # modes, each with the level of the cache to fetch into
Run = tuple[Value, Value]  # a range of nonzeros


class Block(NamedTuple):
    """A slice, or a piece of a heavy one.

    Attributes:
        number: its place among the pass's blocks.
        loose: the range of its loose nonzeros.
        sums, place: the matrix and the row that take its sum.
        is_begun: a flag for whether that row holds a part of the sum already, if it ever does.
    """

    number: Value
    loose: Run
    sums: Buffer
    place: Value
    is_begun: Value | None = None

    def store(self, columns: Columns, total: Row) -> None:
        """Write some columns of the block's sum."""
        if self.is_begun is not None:
            with when(self.is_begun):
                total += self.sums[self.place, columns]
        self.sums[self.place, columns] = total


class Output(NamedTuple):
    """A kernel's result, with a row per slice, and room for the sums of heavy slices' pieces."""

    rows: Any
    pieces: Any

    def blocks(self, loose: Loose) -> Iterator[Block]:
        """A loop over the blocks, on all threads. It clears the rows of the empty slices."""
        out = self.rows
        for task in in_parallel(loose.tasks.shape[0]):
            unwritten = Variable(loose.tasks[task, 2])
            for number in blocks_of(loose, task):
                with when(is_whole := (row := loose.rows[number]) < out.shape[0]):
                    out.clear(unwritten, row)
                    unwritten.set(row + 1)
                sums, place = out.unless(~is_whole, self.pieces), row - out.shape[0]
                yield Block(number, run(loose.ptr, number), sums, select(is_whole, row, place))
            out.clear(unwritten, loose.tasks[task, 3])

    def add_pieces(self, loose: Loose) -> None:
        """Sum each heavy slice's pieces into its row, in float64 since there may be many."""
        out, heavy = self.rows, loose.heavy
        for start, stop in in_chunks(lambda: heavy.shape[0], 256):
            for number in loop(start, stop):
                first, end, row = (heavy[number, field] for field in range(3))
                with when(first < end):
                    for columns in column_tiles(out.shape[1], out.dtype, 2):
                        total = Row.zeros(columns, np.float64)
                        for piece in loop(first, end):
                            total += self.pieces[piece, columns].to(np.float64)
                        out[row, columns] = total.to(out.dtype)


@dataclasses.dataclass(frozen=True)
class Gatherer:
    """Reads some columns of the factors' rows, and prefetches the rows that are soon to come."""

    factors: Factors
    columns: Columns
    prefetched: Prefetched = ()

    def rows(self, indices: Mapping[int, Buffer], place: Value) -> Row:
        """The product of the rows that the indices name at one place."""
        for mode, level in (pair for pair in self.prefetched if pair[0] in indices):
            coming = indices[mode][place + AHEAD * level]
            self.factors[mode].prefetch_row(coming, self.columns, level)
        return product(self.factors[m][index[place], self.columns] for m, index in indices.items())

    def own_row(self, one: Any, block: Value) -> Row:
        """A block's row of factor 0, even if it is a piece, ready for inner products."""
        factor, index = self.factors[0], Variable(one.parts[0].rows[block])
        with when(index >= factor.shape[0]):
            index.set(one.bundle_rows[one.piece_bundles[index - factor.shape[0]]])
        return factor[index, self.columns].without_repeats(self.columns)


def parts(one: Pass) -> tuple[Loose, Fibers | None]:
    """A pass's loose nonzeros, and its fibers if it has any."""
    loose, *fibers = one.parts
    return loose, fibers[0] if fibers else None


def blocks_of(loose: Loose, task: Value) -> Iterator[Value]:
    """A loop over the numbers of a task's blocks."""
    return loop(loose.tasks[task, 0], loose.tasks[task, 1])


def segments(fibers: Fibers | None, block: Value) -> Iterator[tuple[Fibers, Value]]:
    """A loop over a block's fiber segments. A pass without fibers gets no code for it."""
    if fibers is not None:
        for segment in loop(*run(fibers.ptr, block)):
            yield fibers, segment


def run(ptr: Buffer, number: Value) -> Run:
    """The range that some pointers give to an item."""
    return ptr[number], ptr[number + 1]


def tiles(matrix: Buffer) -> Iterator[Columns]:
    """A loop over a matrix's columns, as many at a time as fill half of the registers."""
    return column_tiles(matrix.shape[1], matrix.dtype, target().registers // 2)
