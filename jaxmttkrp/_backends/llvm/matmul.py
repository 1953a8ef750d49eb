"""Dense products, a tile of registers at a time."""

import functools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmttkrp._backends.llvm import formulas
from jaxmttkrp._backends.llvm.buffers import CACHE_LINE, Buffer
from jaxmttkrp._backends.llvm.language import (
    Number,
    Value,
    constant,
    in_groups,
    loop,
    minimum,
    select,
    when,
)
from jaxmttkrp._backends.llvm.rows import Columns, Row, column_tiles
from jaxmttkrp._backends.llvm.targets import target
from jaxmttkrp._backends.llvm.threads import in_chunks, in_parallel
from jaxmttkrp._plumbing.formula import Formula
from jaxmttkrp._schedule.packing import PIECE

_ROWS_PER_TASK = 192
# The outer products in one turn of a loop, which then spends less on counting.
_UNROLL = 2


def tile_shape(width: int, dtype: np.dtype) -> tuple[int, int]:
    """The rows and the vectors per row of a tile of sums, which leaves room for its terms."""
    vectors = min(math.ceil(width / target().lanes(dtype)), target().registers // 8)
    return min((target().registers - vectors - 2) // vectors, 8), vectors


def unrolled(start: Number, stop: Value) -> Iterator[Value]:
    """A loop for the outer products of a tile."""
    for steps in in_groups(start, stop, _UNROLL):
        yield from steps


def add_outer(sums: Sequence[Row], column: Iterable[Number], row: Row) -> None:
    """Add an outer product to a tile of sums."""
    for total, scalar in zip(sums, column, strict=True):
        total += row * scalar


class Entrywise(NamedTuple):
    """What a dense pass needs to put `formula(value, model)` in place of each value."""

    formula: Formula
    own: Any  # the output mode's factor
    transposed: Any  # the other factor, as (panels, rank, PIECE)


def multiply_dense(
    out: Buffer, partial: Buffer, matrix: Buffer, factor: Buffer, entrywise: Entrywise | None
) -> None:
    """A matrix in panels times `factor`. Where that is not finite, only rows that use it spoil."""
    rank, dtype = out.shape[1], out.dtype
    height, vectors = tile_shape(rank, dtype)

    def row_ranges() -> Value:
        return (out.shape[0] + _ROWS_PER_TASK - 1) // _ROWS_PER_TASK

    for task in in_parallel(partial.shape[0] * row_ranges()):
        _, rows, width = matrix.shape
        panel, start = task // row_ranges(), task % row_ranges() * _ROWS_PER_TASK
        depth = minimum(factor.shape[0] - (first := panel * width), width)
        stop = minimum(start + _ROWS_PER_TASK, rows)
        for top in loop(start, stop, height):
            lines = [minimum(top + i, stop - 1) for i in range(height)]  # the last repeats
            stored = [matrix.row(panel, line) for line in lines]
            tile = _reweighted(stored, panel, lines, entrywise) if entrywise else None
            entries = [tile.row(i) for i in range(height)] if tile else stored
            following = height * width  # the next tile's rows follow these in memory
            for columns in column_tiles(rank, dtype, vectors):
                sums = [Row.zeros(columns, dtype) for _ in lines]
                for steps in in_groups(0, depth, _UNROLL):
                    for skip in range(0, len(steps) * height, CACHE_LINE // dtype.itemsize):
                        stored[0].prefetch(following + steps[0] * height + skip)
                    for k in steps:
                        add_outer(sums, [row[k] for row in entries], factor[first + k, columns])
                for line, total in zip(lines, sums, strict=True):
                    partial[panel, line, columns] = total

                # Infinity times an absent entry is NaN, so such a tile is redone without those.
                spoiled = functools.reduce(operator.add, sums) * 0
                with when(~spoiled.dot(spoiled).equals(0)):
                    for i in loop(minimum(stop - top, height)):
                        total = Row.zeros(columns, dtype)
                        for k in loop(depth):
                            entry = tile[i, k] if tile else matrix[panel, top + i, k]
                            with when(~entry.equals(0)):
                                total += factor[first + k, columns] * entry
                        partial[panel, top + i, columns] = total
    _add_panels(out, partial)


def _reweighted(
    stored: Sequence[Buffer], panel: Value, lines: Sequence[Value], entrywise: Entrywise
) -> Buffer:
    """Some rows of a panel, with the formula's values in place of their stored entries."""
    (formula, own, transposed), dtype = entrywise, stored[0].dtype
    weigh, tile = formulas.compiled(formula), Buffer.on_stack(dtype, len(lines), PIECE)
    padding = np.iinfo(f"i{dtype.itemsize}").min  # the bits of -0.0
    lanes = target().lanes(dtype)
    count = min((target().registers - 4) // len(lines), 2)
    heads = [own.row(line) for line in lines]
    for first in loop(0, stored[0].shape[0], count * lanes):
        columns = Columns(first, tuple((i * lanes, lanes, 0) for i in range(count)))
        models = [Row.zeros(columns, dtype) for _ in lines]
        for r in unrolled(0, constant(own.shape[1] if formula.reads_model else 0)):
            add_outer(models, [head[r] for head in heads], transposed[panel, r, columns])
        for i, (row, model) in enumerate(zip(stored, models, strict=True)):
            tile[i, columns] = row[columns].map(
                lambda x, m: select(x.bits.equals(padding), 0, weigh(x, m)), model
            )
    return tile


def _add_panels(out: Buffer, partial: Buffer) -> None:
    """Sum each row's panels, in float64 since there may be many."""
    for start, stop in in_chunks(lambda: out.shape[0], 256):
        for row in loop(start, stop):
            for columns in column_tiles(out.shape[1], out.dtype, 2):
                total = Row.zeros(columns, np.float64)
                for panel in loop(partial.shape[0]):
                    total += partial[panel, row, columns].to(np.float64)
                out[row, columns] = total.to(out.dtype)
