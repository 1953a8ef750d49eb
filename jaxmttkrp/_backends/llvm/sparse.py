"""The kernels that visit a pass's nonzeros. Their mode 0 is the pass's own."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxmttkrp._backends.llvm import formulas
from jaxmttkrp._backends.llvm.bands import Bands
from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import (
    Value,
    Variable,
    in_groups,
    lane,
    loop,
    minimum,
    select,
    type_of,
    when,
)
from jaxmttkrp._backends.llvm.layout import AHEAD, Fibers, Loose
from jaxmttkrp._backends.llvm.rows import Columns, Row, all_columns, column_tiles, dots, product
from jaxmttkrp._backends.llvm.targets import target
from jaxmttkrp._backends.llvm.threads import in_chunks, in_parallel
from jaxmttkrp._plumbing.formula import Formula
from jaxmttkrp._schedule.layout import Pass

Factors = Mapping[int, Buffer]
Far = tuple[tuple[int, int], ...]  # the modes to prefetch, each with a level of the cache
Run = tuple[Value, Value]  # a range of nonzeros

# How many nonzeros are summed at once, where one at a time would leave the processor waiting.
_GROUP = 4


def mttkrp(
    out: Buffer,
    pieces: Buffer,
    memo: Buffer | None,
    bands: Bands | None,
    one: Pass,
    factors: Factors,
    formula: Formula | None,
    known: Buffer | None,
    *,
    far: Far,
) -> None:
    """The MTTKRP, with `formula(value, model)` in place of each value if there is a formula.

    A formula that reads the model needs factor 0, and a rank of one tile to have whole rows.
    `memo` and `known` are the fields of a `Memo`.
    """
    loose, fibers = _parts(one)
    far = () if bands else far  # a band's rows are in the cache already
    out.ask_for_huge_pages()
    for task in _tasks(loose, bands):
        weigh = formulas.compiled(formula) if formula else None
        unwritten = Variable(loose.tasks[task, 2])
        for block in loop(loose.tasks[task, 0], loose.tasks[task, 1]):
            with when((row := loose.rows[block]) < out.shape[0]):
                out.clear(unwritten, row)  # the empty slices
                unwritten.set(row + 1)
            sums, place = out.unless(row >= out.shape[0], pieces), _place(out, row)
            for run, columns in _runs(loose, block, bands, factors[1], _tiles(out)):
                sums.prefetch_row(place + AHEAD // 2, columns)
                reader, total = _Reader(factors, columns, far, weigh), Row.zeros(columns, out.dtype)
                head = _own_row(factors[0], one, row, columns) if 0 in factors else None
                reader.add_run(total, loose, run, head)
                for segment in _segments(fibers, block):
                    shared = reader.rows(fibers.shared, segment)
                    fiber, above = Row.zeros(columns, out.dtype), head and head * shared
                    for _ in _unless_remembered(fiber, memo, known, fibers, segment, columns):
                        reader.add_run(fiber, fibers, _run(fibers.segment_ptr, segment), above)
                    total += fiber * shared
                if bands:
                    with when(bands.number[0] > 0):
                        total += sums[place, columns]
                sums[place, columns] = total
        out.clear(unwritten, loose.tasks[task, 3])
    _add_pieces(out, pieces, loose.heavy)


def entry_sums(sums: Buffer, one: Pass, factors: Factors, formula: Formula, *, far: Far) -> None:
    """Each task's sum of `formula(value, model)` over a pass."""
    loose, fibers = _parts(one)
    for task in in_parallel(loose.tasks.shape[0]):
        columns, total = (
            all_columns(factors[0].shape[1], factors[0].dtype),
            Variable(0, type_of(np.float64)),
        )
        reader = _Reader(factors, columns, far, formulas.compiled(formula))

        def add_run(part: Loose | Fibers, run: Run, head: Row) -> None:
            for nonzeros in in_groups(*run, _GROUP):
                weights = reader.terms(part, nonzeros, head)[1]
                total.set(total + sum(weights[1:], weights[0]).to(np.float64))

        for block in loop(loose.tasks[task, 0], loose.tasks[task, 1]):
            head = _own_row(factors[0], one, loose.rows[block], columns)
            add_run(loose, _run(loose.ptr, block), head)
            for segment in _segments(fibers, block):
                above = head * reader.rows(fibers.shared, segment)
                add_run(fibers, _run(fibers.segment_ptr, segment), above)
        sums[task] = total.to(sums.dtype)


def sample(models: tuple[Buffer, ...], one: Pass, factors: Factors, *, far: Far) -> None:
    """The model's value at each nonzero of each part, added to `models`."""
    loose, fibers = _parts(one)
    own = factors[0]
    for task in in_parallel(loose.tasks.shape[0]):
        for block in loop(loose.tasks[task, 0], loose.tasks[task, 1]):
            for columns in _tiles(own):
                reader = _Reader(factors, columns, far)
                head = _own_row(own, one, loose.rows[block], columns)
                for nonzero in loop(*_run(loose.ptr, block)):
                    models[0][nonzero] += head.dot(reader.rows(loose.indices, nonzero))
                for segment in _segments(fibers, block):
                    above = head * reader.rows(fibers.shared, segment)
                    for nonzero in loop(*_run(fibers.segment_ptr, segment)):
                        models[1][nonzero] += above.dot(reader.rows(fibers.indices, nonzero))


def expand_keys(out: Buffer, indices: Mapping[int, Buffer], factors: Factors) -> None:
    """The rows of the Khatri-Rao product that the keys name."""
    for start, stop in in_chunks(lambda: out.shape[0], 2048):
        for key in loop(start, stop):
            for columns in _tiles(out):
                out[key, columns] = _Reader(factors, columns).rows(indices, key)


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Reads some columns of the factors' rows."""

    factors: Factors
    columns: Columns
    far: Far = ()
    weigh: Callable[[Value, Value], Value] | None = None

    def add_run(self, total: Row, part: Loose | Fibers, run: Run, head: Any) -> None:
        """Add the terms of a run of nonzeros. `head` is the product of the rows that they share."""
        # With one short row per nonzero, each multiply-add would wait for the one before.
        is_light = len(self.factors) == 1 and len(self.columns.spans) <= 2
        for nonzeros in in_groups(*run, _GROUP if head or is_light else 1):
            terms = map(operator.mul, *self.terms(part, nonzeros, head))
            total += functools.reduce(operator.add, terms)

    def terms(
        self, part: Loose | Fibers, nonzeros: list[Value], head: Any
    ) -> tuple[list[Row], list[Value]]:
        """The rows and weights of a few nonzeros, which share the formula's code, a lane each."""
        rows = [self.rows(part.indices, nonzero) for nonzero in nonzeros]
        if self.weigh is None:
            return rows, [part.values[nonzero] for nonzero in nonzeros]
        values = part.values[Columns(nonzeros[0], ((0, len(nonzeros), 0),))]
        (weights,) = values.map(self.weigh, dots(head, rows) if head else values).vectors
        if len(part.indices) == 1:  # reading a row again costs less than keeping it on the stack
            rows = [dataclasses.replace(self, far=()).rows(part.indices, n) for n in nonzeros]
        return rows, [lane(weights, j) for j in range(len(nonzeros))]

    def rows(self, indices: Mapping[int, Buffer], place: Value) -> Row:
        """The product of the rows that the indices name at one place."""
        for mode, level in (pair for pair in self.far if pair[0] in indices):
            coming = indices[mode][place + AHEAD * level]
            self.factors[mode].prefetch_row(coming, self.columns, level)
        return product(self.factors[m][index[place], self.columns] for m, index in indices.items())


def _unless_remembered(
    total: Row, memo: Buffer | None, known: Any, fibers: Fibers, segment: Value, columns: Columns
) -> Iterator[None]:
    """A block that adds up a segment, unless the memo has its sum. If not, the memo gets it."""
    if memo is None:
        yield
        return
    number = fibers.numbers[segment]
    memo.prefetch_row(fibers.numbers[minimum(segment + AHEAD // 2, memo.shape[0] - 1)], columns)
    with when(known[0] > 0):
        total += memo[number, columns]
    with when(known[0].equals(0)):
        yield
        memo[number, columns] = total


def _tasks(loose: Loose, bands: Bands | None) -> Iterator[Value]:
    for _ in bands.each() if bands else [None]:
        yield from in_parallel(loose.tasks.shape[0])


def _runs(
    loose: Loose, block: Value, bands: Bands | None, factor: Buffer, tiles: Iterator[Columns]
) -> Iterator[tuple[Run, Columns]]:
    """A block's loose nonzeros, with each tile. Bands but the first skip a block that has none."""
    if bands is None:
        yield from ((_run(loose.ptr, block), columns) for columns in tiles)
        return
    start, stop = run = bands.run(loose, block, factor.shape[0])
    with when((start < stop) | bands.number[0].equals(0)):
        yield from ((run, columns) for columns in tiles)


def _run(ptr: Buffer, number: Value) -> Run:
    return ptr[number], ptr[number + 1]


def _parts(one: Pass) -> tuple[Loose, Any]:
    loose, *fibers = one.parts
    return loose, fibers[0] if fibers else None


def _tiles(matrix: Buffer) -> Iterator[Columns]:
    return column_tiles(matrix.shape[1], matrix.dtype, target().registers // 2)


def _segments(fibers: Fibers | None, block: Value) -> Iterator[Value]:
    return iter(()) if fibers is None else loop(*_run(fibers.ptr, block))


def _own_row(factor: Buffer, one: Any, row: Value, columns: Columns) -> Row:
    """The row of the output mode's factor that a block belongs to, even if it is a piece."""
    index = Variable(row)
    with when(row >= factor.shape[0]):
        index.set(one.bundle_rows[one.piece_bundles[row - factor.shape[0]]])
    return factor[index, columns].without_repeats(columns)


def _place(out: Buffer, row: Value) -> Value:
    """A block's row in the output, or else among the pieces."""
    return select(row < out.shape[0], row, row - out.shape[0])


def _add_pieces(out: Buffer, pieces: Buffer, heavy: Buffer) -> None:
    """Sum each heavy slice's pieces into its row, in float64 since there may be many."""
    for start, stop in in_chunks(lambda: heavy.shape[0], 256):
        for number in loop(start, stop):
            first, end, row = (heavy[number, field] for field in range(3))
            with when(first < end):
                for columns in column_tiles(out.shape[1], out.dtype, 2):
                    total = Row.zeros(columns, np.float64)
                    for piece in loop(first, end):
                        total += pieces[piece, columns].to(np.float64)
                    out[row, columns] = total.to(out.dtype)
