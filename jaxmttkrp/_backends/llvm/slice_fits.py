"""The two passes over the nonzeros that fit each slice's row to that slice's own entries."""

import functools
from typing import NamedTuple

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import Value, in_groups, lane, loop
from jaxmttkrp._backends.llvm.layout import Fibers, Loose
from jaxmttkrp._backends.llvm.rows import Row, all_columns, dots
from jaxmttkrp._backends.llvm.traversal import (
    Factors,
    Gatherer,
    Output,
    Prefetched,
    Run,
    parts,
    run,
    segments,
)
from jaxmttkrp._schedule.layout import Pass

# The inner products that share their last additions.
_GROUP = 4


class _Product(NamedTuple):
    """A product of independent rows, or a sum of such: its mean, squared mean and variance."""

    mean: Row
    square: Row
    variance: Row

    def times(self, other: "_Product") -> "_Product":
        """No term is subtracted, so a tiny variance keeps its digits."""
        variance = self.variance * (other.square + other.variance) + self.square * other.variance
        return _Product(self.mean * other.mean, self.square * other.square, variance)

    def add(self, other: "_Product") -> None:
        for total, term in zip(self, other, strict=True):
            total += term


class _Together(tuple[Buffer, ...]):
    """Matrices of one shape, which `Output.blocks` clears and chooses between as if one."""

    @property
    def shape(self) -> object:
        return self[0].shape

    def clear(self, start: Value, stop: Value) -> None:
        for matrix in self:
            matrix.clear(start, stop)

    def unless(self, flag: Value, others: "_Together") -> "_Together":
        return _Together(a.unless(flag, b) for a, b in zip(self, others, strict=True))


def slice_moments(
    outs: tuple[Output, ...],
    one: Pass,
    means: Factors,
    variances: Factors,
    scale: Buffer,
    *,
    prefetched: Prefetched,
) -> None:
    """See `Backend.slice_moments`. A mode that `variances` lacks has a variance of zero."""
    loose, all_fibers = parts(one)
    dtype, columns = means[0].dtype, all_columns(means[0].shape[1], means[0].dtype)
    of_means = Gatherer(means, columns, prefetched)
    of_variances = Gatherer(variances, columns, prefetched)

    def gathered(indices: dict[int, Buffer], place: Value) -> _Product:
        def of_mode(mode: int) -> _Product:
            mean = of_means.rows(index := {mode: indices[mode]}, place)
            if mode in variances:
                return _Product(mean, mean * mean, of_variances.rows(index, place))
            return _Product(mean, mean * mean, Row.zeros(columns, dtype))

        return functools.reduce(_Product.times, map(of_mode, indices))

    def summed(part: Loose | Fibers, nonzeros: Run, head: Row) -> _Product:
        total, size = _Product(*(Row.zeros(columns, dtype) for _ in outs)), scale[0]
        for nonzero in loop(*nonzeros):
            term = gathered(part.indices, nonzero)
            residual = part.values[nonzero].to(dtype) * size - head.dot(term.mean)
            total.add(term._replace(mean=term.mean * residual))
        return total

    for out in outs:
        out.rows.ask_for_huge_pages()
    for block in Output(*map(_Together, zip(*outs, strict=True))).blocks(loose):
        head = of_means.own_row(one, block.number)
        total = summed(loose, block.loose, head)
        for fibers, segment in segments(all_fibers, block.number):
            above = head * Gatherer(means, columns).rows(fibers.shared, segment)
            fiber = summed(fibers, run(fibers.segment_ptr, segment), above)
            # Reading the shared rows again costs less than keeping them on the stack.
            total.add(fiber.times(gathered(fibers.shared, segment)))
        for sums, row in zip(block.sums, total, strict=True):  # type: ignore[call-overload]
            sums[block.place, columns] = row
    for out in outs:
        out.add_pieces(loose)


def slice_squares(out: Output, one: Pass, factors: Factors, *, prefetched: Prefetched) -> None:
    """See `Backend.slice_squares`."""
    loose, all_fibers = parts(one)
    dtype, only_column = factors[0].dtype, all_columns(1, factors[0].dtype)
    gather = Gatherer(factors, all_columns(factors[0].shape[1], dtype), prefetched)
    for block in out.blocks(loose):
        total = Row.zeros(only_column, dtype)

        def add(part: Loose | Fibers, nonzeros: Run, head: Row, total: Row = total) -> None:
            for group in in_groups(*nonzeros, _GROUP):
                models = dots(head, [gather.rows(part.indices, nonzero) for nonzero in group])
                (squares,) = (models * models).vectors
                first, *rest = (lane(squares, j) for j in range(len(group)))
                total += sum(rest, first)

        head = gather.own_row(one, block.number)
        add(loose, block.loose, head)
        for fibers, segment in segments(all_fibers, block.number):
            above = head * gather.rows(fibers.shared, segment)
            add(fibers, run(fibers.segment_ptr, segment), above)
        block.store(only_column, total)
    out.add_pieces(loose)
