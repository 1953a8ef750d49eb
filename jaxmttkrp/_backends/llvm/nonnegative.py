"""Passes of hierarchical ALS over a non-negative factor, a tile of rows at a time."""

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import loop, minimum, select
from jaxmttkrp._backends.llvm.rows import Row, column_tiles
from jaxmttkrp._backends.llvm.threads import in_chunks

_ROWS_PER_TASK = 256


def hals(factor: Buffer, rhs: Buffer, normal: Buffer, passes: Buffer) -> None:
    """Set each column in turn to its best value given the others, in place.

    A column waits for the one before, so the lanes of a vector hold different rows.
    """
    rank, dtype = factor.shape[1], factor.dtype
    height = 256 // dtype.itemsize if rank <= 128 else 16
    columns, wanted = (Buffer.on_stack(dtype, rank, height) for _ in range(2))
    for start, stop in in_chunks(lambda: factor.shape[0], _ROWS_PER_TASK):
        for top in loop(start, stop, height):
            for i in loop(height):
                row = minimum(top + i, stop - 1)  # the last tile repeats the last row
                for r in loop(rank):
                    columns[r, i], wanted[r, i] = factor[row, r], rhs[row, r]
            for _ in loop(passes[0]):
                for r in loop(rank):
                    for rows in column_tiles(height, dtype, 8):
                        columns[r, rows], total = 0, Row.zeros(rows, dtype)
                        for k in loop(rank):
                            total += columns[k, rows] * normal[r, k]
                        best = (wanted[r, rows] - total) * (1 / normal[r, r])
                        columns[r, rows] = best.map(lambda entry: select(entry < 0, 0, entry))
            for i in loop(minimum(stop - top, height)):
                for r in loop(rank):
                    factor[top + i, r] = columns[r, i]
