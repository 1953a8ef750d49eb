"""The dense half of an ALS update in one pass: solve, Gram matrix and the fit's inner product.

The factor is written over the right-hand side. Its columns are divided by the weights of the update
before, which leaves them near length 1; only where that guess fails does a second pass scale them.
"""

from typing import NamedTuple

import numpy as np

from jaxmttkrp._backends.algebra import HEADROOM
from jaxmttkrp._backends.llvm.buffers import Buffer, Row, column_tiles
from jaxmttkrp._backends.llvm.inverse import inverse_root
from jaxmttkrp._backends.llvm.language import (
    FLAG,
    Value,
    Variable,
    constant,
    intrinsic,
    loop,
    maximum,
    minimum,
    select,
    type_of,
    when,
    while_,
)
from jaxmttkrp._backends.llvm.matmul import tile_product, tile_shape
from jaxmttkrp._backends.llvm.threads import in_parallel

# Above this rank a tile of rows would not fit on the stack.
LARGEST_RANK = 1024
# A column whose squares vanish is amplified by this once, before it counts as zero.
_AMPLIFIER = 2.0**40
_MOST_PASSES = 4


class Scratch(NamedTuple):
    """Room for what the passes share. Rows have `width` columns: the rank in whole vectors."""

    root: Buffer  # (width, width)
    work: Buffer  # (width, width)
    stages: Buffer  # (2, width, width): a pass multiplies by these in turn
    stage_count: Buffer  # (1,)
    scales: Buffer  # (width,): before that, it multiplies each column by its scale
    offsets: Buffer  # (width,): and adds its offset
    sums: Buffer  # (tasks, width + 1, width), float64: Gram matrices above inner products


def least_squares(
    solution: tuple[Buffer, ...], scratch: Scratch, normal: Buffer, guesses: Buffer, unit: Buffer
) -> None:
    """See `algebra.least_squares`. The solution's columns hold the right-hand side at first."""
    weights, factor, gram, inner = solution
    rank = factor.shape[1]
    for r in loop(rank):
        weights[r] = minimum(maximum(abs(guesses[r]), 1 / HEADROOM), HEADROOM)
    _prepare_stages(scratch, normal, weights)
    for r in loop(rank):
        scratch.scales[r], scratch.offsets[r] = 1 / unit[0], 0

    passes, again = Variable(0), Variable(constant(1, FLAG))
    for _ in while_(lambda: again):
        _transform(factor, scratch)
        _add_tasks(scratch.sums)
        with when(passes.equals(0)):
            product = Variable(0, type_of(np.float64))
            for r in loop(rank):
                product += scratch.sums[0, scratch.sums.shape[2], r] * weights[r].to(np.float64)
            inner[0] = product.to(inner.dtype)
        again.set(0)
        for r in loop(rank):
            for c in loop(r, rank):
                gram[r, c] = gram[c, r] = scratch.sums[0, r, c].to(gram.dtype)
            again.set(again | (gram[r, r] < 1 / 4) | (gram[r, r] > 4))
        passes += 1
        again.set(again & (passes < _MOST_PASSES))
        with when(again):
            _prepare_rescaling(scratch, weights, gram, factor.shape[0], amplify=passes.equals(1))


def _prepare_stages(scratch: Scratch, normal: Buffer, weights: Buffer) -> None:
    """Split the inverse, over the weights, into two matrices; or one, where that is as exact."""
    root, work, stages, stage_count, scales, *_ = scratch
    rank = normal.shape[0]
    for r in loop(rank):
        scales[r] = select(normal[r, r] > 0, 1 / intrinsic("sqrt", normal[r, r]), 0)
    benign = inverse_root(root, work, normal, scales)
    stages.clear()
    for r in loop(rank):
        over_weight = 1 / weights[r]
        for k in loop(rank):
            stages[0, r, k] = entry = root[k, r] * scales[r]
            stages[1, k, r] = entry * over_weight
    stage_count[0] = select(benign, 1, 2)
    with when(benign):
        for r in loop(rank):
            for columns in column_tiles(work.shape[1], work.dtype, 4):
                sums = [Row.zeros(columns, work.dtype)]
                tile_product(
                    lambda k: [stages[0, r, k]], lambda k: stages[1, k, columns], rank, sums
                )
                work[0, columns] = sums[0]
            for columns in column_tiles(work.shape[1], work.dtype, 4):
                stages[0, r, columns] = work[0, columns]


def _prepare_rescaling(
    scratch: Scratch, weights: Buffer, gram: Buffer, rows: Value, amplify: Value
) -> None:
    """Make the next pass scale each column to length 1, and make a zero column constant."""
    scratch.stage_count[0] = 0
    for r in loop(gram.shape[0]):
        alive = gram[r, r] > float(np.finfo(gram.dtype).tiny)
        fallback = select(amplify, constant(1 / _AMPLIFIER, type_of(gram.dtype)), 0)
        norm = select(alive, intrinsic("sqrt", gram[r, r]), fallback)
        weights[r] *= norm
        scratch.scales[r] = select(norm > 0, 1 / norm, 0)
        scratch.offsets[r] = select(norm > 0, 0, 1 / intrinsic("sqrt", rows.to(gram.dtype)))


def _transform(factor: Buffer, scratch: Scratch) -> None:
    """A pass over the rows, a tile at a time, which stays in the nearest cache for all its uses."""
    rank, width, dtype, sums = factor.shape[1], scratch.work.shape[1], factor.dtype, scratch.sums
    height, vectors = tile_shape(width, dtype)
    tile_rows = 64 if width <= 128 else 16
    # The rows as they are read, and after each stage.
    tiles = Buffer.on_stack(dtype, 3, tile_rows, width)

    for task in in_parallel(sums.shape[0]):
        start, stop = (factor.shape[0] * part // sums.shape[0] for part in (task, task + 1))
        stage_count = scratch.stage_count[0]
        sums.clear(task, task + 1)
        tiles.clear(0, 1)
        for top in loop(start, stop, tile_rows):
            count = minimum(stop - top, tile_rows)
            for columns in column_tiles(rank, dtype, 4):
                scales, offsets = scratch.scales[columns], scratch.offsets[columns]
                for i in loop(count):
                    tiles[0, i, columns] = factor[top + i, columns] * scales + offsets

            for stage in loop(stage_count):
                for i in loop(0, count, height):
                    for columns in column_tiles(width, dtype, vectors):
                        rows = tile_product(
                            lambda k: [tiles[stage, i + j, k] for j in range(height)],
                            lambda k: scratch.stages[stage, k, columns],
                            rank,
                            [Row.zeros(columns, dtype) for _ in range(height)],
                        )
                        for j, row in enumerate(rows):
                            tiles[stage + 1, i + j, columns] = row

            for columns in column_tiles(rank, dtype, 4):
                for i in loop(count):
                    factor[top + i, columns] = tiles[stage_count, i, columns]
            for columns in column_tiles(width, dtype, vectors):
                inner = Row.zeros(columns, dtype)
                for i in loop(count):
                    inner += tiles[0, i, columns] * tiles[stage_count, i, columns]
                sums[task, width, columns] += inner.to(np.float64)
                # The Gram matrix is symmetric, so only tiles that reach its upper half are summed.
                end = columns.first + sum(span[1] for span in columns.spans)
                for r in loop(0, minimum(constant(rank), end), min(height, width)):
                    rows = tile_product(
                        lambda i: [tiles[stage_count, i, r + j] for j in range(min(height, width))],
                        lambda i: tiles[stage_count, i, columns],
                        count,
                        [Row.zeros(columns, dtype) for _ in range(min(height, width))],
                    )
                    for j, row in enumerate(rows):
                        sums[task, r + j, columns] += row.to(np.float64)


def _add_tasks(sums: Buffer) -> None:
    """Add every task's sums to the first's, in an order that no thread has a say in."""
    for task in loop(1, sums.shape[0]):
        for r in loop(sums.shape[1]):
            for columns in column_tiles(sums.shape[2], sums.dtype, 2):
                sums[0, r, columns] += sums[task, r, columns]
