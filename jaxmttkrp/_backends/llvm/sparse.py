"""The kernels that visit a pass's nonzeros: the MTTKRP, and sums and samples of a model."""

import dataclasses
import functools
import operator
from collections.abc import Mapping

import numpy as np

from jaxmttkrp._backends.llvm import formulas
from jaxmttkrp._backends.llvm.bands import Bands
from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import Value, Variable, in_groups, lane, loop, type_of
from jaxmttkrp._backends.llvm.layout import AHEAD, Fibers, Loose, Memo
from jaxmttkrp._backends.llvm.memo import unless_remembered
from jaxmttkrp._backends.llvm.rows import Columns, Row, all_columns, dots
from jaxmttkrp._backends.llvm.threads import in_chunks, in_parallel
from jaxmttkrp._backends.llvm.traversal import (
    Factors,
    Gatherer,
    Output,
    Prefetched,
    Run,
    blocks_of,
    parts,
    run,
    segments,
    tiles,
)
from jaxmttkrp._plumbing.formula import Formula
from jaxmttkrp._schedule.layout import Pass

# How many nonzeros are summed at once, where single ones would be bound by latency.
_GROUP = 4


def mttkrp(
    out: Output,
    memo: Memo | None,
    bands: Bands | None,
    one: Pass,
    factors: Factors,
    formula: Formula | None,
    *,
    prefetched: Prefetched,
) -> None:
    """The MTTKRP, with `formula(value, model)` in place of each value if there is a formula.

    A slice's row is the sum of its loose nonzeros' terms, and of each fiber's sum times the rows
    that the fiber's nonzeros share. A formula that reads the model needs factor 0, whose row is the
    `head` of every product in the slice, and a rank of one tile.
    """
    loose, all_fibers = parts(one)
    out.rows.ask_for_huge_pages()
    if memo:
        memo.sums.ask_for_huge_pages()
    for block in bands.blocks(out, loose, factors[1]) if bands else out.blocks(loose):
        for columns in tiles(out.rows):
            block.sums.prefetch_row(block.place + AHEAD // 2, columns)
            terms = _Terms(factors, columns, () if bands else prefetched, formula)
            head = terms.own_row(one, block.number) if 0 in factors else None
            total = Row.zeros(columns, out.rows.dtype)
            terms.add(total, loose, block.loose, head)
            for fibers, segment in segments(all_fibers, block.number):
                shared = terms.rows(fibers.shared, segment)
                fiber, above = Row.zeros(columns, out.rows.dtype), head and head * shared
                for _ in unless_remembered(fiber, memo, fibers, segment, columns):
                    terms.add(fiber, fibers, run(fibers.segment_ptr, segment), above)
                total += fiber * shared
            block.store(columns, total)
    out.add_pieces(loose)


def entry_sums(
    sums: Buffer, one: Pass, factors: Factors, formula: Formula, *, prefetched: Prefetched
) -> None:
    """Each task's sum of `formula(value, model)` over a pass."""
    loose, all_fibers = parts(one)
    for task in in_parallel(loose.tasks.shape[0]):
        columns = all_columns(factors[0].shape[1], factors[0].dtype)
        terms = _Terms(factors, columns, prefetched, formula)
        total = Variable(0, type_of(np.float64))

        def add(part: Loose | Fibers, nonzeros: Run, head: Row) -> None:
            for group in in_groups(*nonzeros, _GROUP):
                weights = terms.rows_and_weights(part, group, head)[1]
                total.set(total + sum(weights[1:], weights[0]).to(np.float64))

        for block in blocks_of(loose, task):
            head = terms.own_row(one, block)
            add(loose, run(loose.ptr, block), head)
            for fibers, segment in segments(all_fibers, block):
                above = head * terms.rows(fibers.shared, segment)
                add(fibers, run(fibers.segment_ptr, segment), above)
        sums[task] = total.to(sums.dtype)


def sample(
    models: tuple[Buffer, ...], one: Pass, factors: Factors, *, prefetched: Prefetched
) -> None:
    """The model's value at each nonzero of each part, added to `models`."""
    loose, all_fibers = parts(one)
    for task in in_parallel(loose.tasks.shape[0]):
        for block in blocks_of(loose, task):
            for columns in tiles(factors[0]):
                gather = Gatherer(factors, columns, prefetched)
                head = gather.own_row(one, block)
                for nonzero in loop(*run(loose.ptr, block)):
                    models[0][nonzero] += head.dot(gather.rows(loose.indices, nonzero))
                for fibers, segment in segments(all_fibers, block):
                    above = head * gather.rows(fibers.shared, segment)
                    for nonzero in loop(*run(fibers.segment_ptr, segment)):
                        models[1][nonzero] += above.dot(gather.rows(fibers.indices, nonzero))


def expand_keys(out: Buffer, indices: Mapping[int, Buffer], factors: Factors) -> None:
    """The rows of the Khatri-Rao product that the keys name."""
    for start, stop in in_chunks(lambda: out.shape[0], 2048):
        for key in loop(start, stop):
            for columns in tiles(out):
                out[key, columns] = Gatherer(factors, columns).rows(indices, key)


@dataclasses.dataclass(frozen=True)
class _Terms(Gatherer):
    """The terms of an MTTKRP: a nonzero's rows, times its value or a formula of that."""

    formula: Formula | None = None

    def add(self, total: Row, part: Loose | Fibers, nonzeros: Run, head: Row | None) -> None:
        """Add the terms of a run of nonzeros. `head` is the product of the rows that they share."""
        # With one short row per nonzero, each multiply-add would wait for the one before.
        is_light = len(self.factors) == 1 and len(self.columns.spans) <= 2
        for group in in_groups(*nonzeros, _GROUP if head or is_light else 1):
            terms = map(operator.mul, *self.rows_and_weights(part, group, head))
            total += functools.reduce(operator.add, terms)

    def rows_and_weights(
        self, part: Loose | Fibers, group: list[Value], head: Row | None
    ) -> tuple[list[Row], list[Value]]:
        """The rows and weights of a few nonzeros, which share the formula's code, a lane each."""
        rows, dtype = [self.rows(part.indices, n) for n in group], self.factors[1].dtype
        if self.formula is None:
            return rows, [part.values[nonzero].to(dtype) for nonzero in group]
        values = part.values[Columns(group[0], ((0, len(group), 0),))].to(dtype)
        models = dots(head, rows) if head else values
        (weights,) = values.map(formulas.compiled(self.formula), models).vectors
        if len(part.indices) == 1:  # reading a row again costs less than keeping it on the stack
            rows = [Gatherer(self.factors, self.columns).rows(part.indices, n) for n in group]
        return rows, [lane(weights, j) for j in range(len(group))]
