"""Dense products, a tile of registers at a time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer, Columns, Row, column_tiles, target
from jaxmttkrp._backends.llvm.language import Value, Variable, loop, minimum, when
from jaxmttkrp._backends.llvm.threads import in_chunks, in_parallel

_ROWS_PER_TASK = 192


def tile_shape(width: int, dtype: Any) -> tuple[int, int]:
    """The rows and the vectors per row of a tile of sums that fills half of the registers."""
    vectors = min(math.ceil(width * np.dtype(dtype).itemsize / target().vector_bytes), 2)
    return min(target().registers // 2 // vectors, 8), vectors


def add_outer(sums: Sequence[Row], column: Sequence[Value], row: Row) -> None:
    """Add an outer product to a tile of sums."""
    for total, scalar in zip(sums, column, strict=True):
        total += row * scalar


def multiply_dense(out: Buffer, partial: Buffer, matrix: Buffer, factor: Buffer) -> None:
    """A matrix in panels times `factor`. Where that is not finite, only rows that use it spoil."""
    rank, dtype = out.shape[1], out.dtype
    height, vectors = tile_shape(rank, dtype)

    def row_ranges() -> Value:
        return (out.shape[0] + _ROWS_PER_TASK - 1) // _ROWS_PER_TASK

    for task in in_parallel(partial.shape[0] * row_ranges()):
        _, rows, width = matrix.shape
        panel, start = task // row_ranges(), task % row_ranges() * _ROWS_PER_TASK
        depth, stop = (
            minimum(factor.shape[0] - panel * width, width),
            minimum(start + _ROWS_PER_TASK, rows),
        )
        for top in loop(start, stop, height):
            lines = [minimum(top + i, stop - 1) for i in range(height)]  # the last repeats
            for columns in column_tiles(rank, dtype, vectors):
                sums = [Row.zeros(columns, dtype) for _ in lines]
                for k in loop(depth):
                    # The next tile's rows follow these in memory.
                    matrix.prefetch((panel * rows + top + height) * width + k * height)
                    add_outer(
                        sums,
                        [matrix[panel, line, k] for line in lines],
                        factor[panel * width + k, columns],
                    )
                for line, total in zip(lines, sums, strict=True):
                    partial[panel, line, columns] = total

    for start, stop in in_chunks(lambda: out.shape[0], 256):
        for row in loop(start, stop):
            for columns in column_tiles(rank, dtype, 2):
                out[row, columns] = _row_sum(partial, matrix, factor, row, columns).to(dtype)


def _row_sum(partial: Buffer, matrix: Buffer, factor: Buffer, row: Value, columns: Columns) -> Row:
    """The sum of a row's panels, in float64 since there may be many."""
    total, width = Row.zeros(columns, np.float64), matrix.shape[2]
    for panel in loop(partial.shape[0]):
        total += partial[panel, row, columns].to(np.float64)
    # Infinity times an absent entry is NaN, so a row that shows one is redone without those.
    with when(~(total * 0).dot(total).equals(0)):
        total.map(Variable.set, 0)
        for column in loop(factor.shape[0]):
            with when(~(entry := matrix[column // width, row, column % width]).equals(0)):
                total += (factor[column, columns] * entry).to(np.float64)
    return total
