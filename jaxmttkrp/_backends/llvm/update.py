"""The dense half of an ALS update in one pass: solve, Gram matrix and the fit's inner product.

The factor is written over the right-hand side. Its columns are divided by the weights of the update
before, which leaves them near length 1; only where that guess fails does a second pass scale them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.inverse import inverse_root
from jaxmttkrp._backends.llvm.language import (
    FLAG,
    Number,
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
from jaxmttkrp._backends.llvm.matmul import add_outer, tile_shape, unrolled
from jaxmttkrp._backends.llvm.rows import Columns, Row, column_tiles, has_set_bit
from jaxmttkrp._backends.llvm.threads import in_parallel
from jaxmttkrp._dense.algebra import HEADROOM, damping

# Above this rank a tile of rows would not fit on the stack.
LARGEST_RANK = 1024
_TILE_ROWS, _TILE_BYTES = 72, 1 << 17
# A column whose squares vanish is amplified by this once, before it counts as zero.
_AMPLIFIER = 2.0**40
_MOST_PASSES = 4


def stride(width: int) -> int:
    """The distance between rows. It avoids powers of two, which cause cache conflict misses."""
    return width + 16 if width % 64 == 0 else width


class Scratch(NamedTuple):
    """Room for what the passes share. Rows have `width` columns: the rank in whole vectors."""

    root: Buffer  # (width, width)
    work: Buffer  # (width, width)
    stages: Buffer  # (2, width, stride): a pass multiplies by these in turn
    stage_count: Buffer  # (1,)
    triangular: Buffer  # (1,): whether the first stage is upper triangular, and the second lower
    scales: Buffer  # (width,): before that, it multiplies each column by its scale
    offsets: Buffer  # (width,): and adds its offset
    kept: Buffer  # (width,): afterwards, it adds the old factor's columns times these
    pulled: Buffer  # (width,): and beforehand times these
    sums: Buffer  # (tasks, width + 1, width), float64: Gram matrices above inner products


def least_squares(
    solution: tuple[Buffer, ...],
    scratch: Scratch,
    normal: Buffer,
    guesses: Buffer,
    unit: Buffer,
    beyond: tuple[Buffer, Buffer] | None,
) -> None:
    """See `algebra.least_squares`.

    The solution's columns hold the right-hand side at first. To overshoot they hold the old factor,
    and `beyond` is the right-hand side and beta.
    """
    weights, factor, gram, inner = solution
    rank, beta = factor.shape[1], beyond[1][0] if beyond else 0
    for r in loop(rank):
        weights[r] = minimum(maximum(abs(guesses[r]), 1 / HEADROOM), HEADROOM)
    pull = beta * damping(rank, factor.dtype)
    _prepare_stages(scratch, normal, weights, factor.shape[0], 1 + beta, pull)
    for r in loop(rank):
        scratch.scales[r], scratch.offsets[r] = 1 / unit[0], 0
        scratch.kept[r] = guesses[r] / weights[r] * -beta
        scratch.pulled[r] = guesses[r] * normal[r, r] * pull

    passes, again = Variable(0), Variable(constant(1, FLAG))
    for _ in while_(lambda: again):
        _transform(factor, scratch, beyond[0] if beyond else None)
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
            is_off = (gram[r, r] < 1 / 4) | (gram[r, r] > 4)
            again.set(again | (is_off & ~normal[r, r].equals(0)))
        passes += 1
        again.set(again & (passes < _MOST_PASSES))
        with when(again):
            _prepare_rescaling(scratch, weights, gram, normal, factor.shape[0], passes.equals(1))


def _prepare_stages(
    scratch: Scratch, normal: Buffer, weights: Buffer, rows: Value, gain: Number, pull: Number
) -> None:
    """Write the inverse of `normal`, with its columns divided by the weights, as two stages.

    A pass multiplies by each in turn. They are multiplied into one where that loses no accuracy.
    """
    root, work, stages, stage_count, triangular, scales, *_ = scratch
    rank = normal.shape[0]
    for r in loop(rank):
        scales[r] = select(normal[r, r] > 0, 1 / intrinsic("sqrt", normal[r, r]), 0)
    definite, benign = inverse_root(root, work, normal, scales, pull)
    stages.clear()
    for r in loop(rank):
        over_weight = gain / weights[r]
        for k in loop(rank):
            stages[0, r, k] = entry = root[k, r] * scales[r]
            stages[1, k, r] = entry * over_weight
    # Two triangular stages cost little more than one full one, so forming their product pays only
    # for many rows.
    as_one = benign & (rows > rank * rank // 4)
    stage_count[0], triangular[0] = select(as_one, 1, 2), select(definite & ~as_one, 1, 0)
    with when(as_one):
        for r in loop(rank):
            for columns in column_tiles(work.shape[1], work.dtype, 4):
                total = Row.zeros(columns, work.dtype)
                for k in loop(rank):
                    total += stages[1, k, columns] * stages[0, r, k]
                work[0, columns] = total
            for columns in column_tiles(work.shape[1], work.dtype, 4):
                stages[0, r, columns] = work[0, columns]


def _prepare_rescaling(
    scratch: Scratch, weights: Buffer, gram: Buffer, normal: Buffer, rows: Value, amplify: Value
) -> None:
    """Make the next pass scale each column to length 1, and a zero one constant unless spare."""
    scratch.stage_count[0] = 0
    scratch.kept.clear()
    scratch.pulled.clear()
    for r in loop(gram.shape[0]):
        alive = gram[r, r] > float(np.finfo(gram.dtype).tiny)
        fallback = select(amplify, constant(1 / _AMPLIFIER, type_of(gram.dtype)), 0)
        norm = select(alive, intrinsic("sqrt", gram[r, r]), fallback)
        weights[r] *= norm
        scratch.scales[r] = select(norm > 0, 1 / norm, 0)
        stays = (norm > 0) | normal[r, r].equals(0)
        scratch.offsets[r] = select(stays, 0, 1 / intrinsic("sqrt", rows.to(gram.dtype)))


def _transform(factor: Buffer, scratch: Scratch, rhs: Buffer | None) -> None:
    """A pass over the rows, a tile at a time, which stays in the nearest cache for all its uses."""
    rank, width, sums = factor.shape[1], scratch.work.shape[1], scratch.sums
    height, row_bytes = tile_shape(width, factor.dtype)[0], stride(width) * factor.dtype.itemsize
    tile_rows = min(_TILE_ROWS, _TILE_BYTES // row_bytes) // height * height
    # As read, and after each stage.
    tiles = Buffer.on_stack(factor.dtype, 3, tile_rows, stride(width))
    places = Buffer.on_stack(np.int64, tile_rows)

    for task in in_parallel(sums.shape[0]):
        start, stop = (factor.shape[0] * part // sums.shape[0] for part in (task, task + 1))
        last, unread = scratch.stage_count[0], Variable(start)
        sums.clear(task, task + 1)
        tiles.clear(0, 1)
        for _ in while_(lambda: unread < stop):
            count = _fill_tile(tiles, places, factor, rhs, scratch, unread, stop)
            ahead = functools.partial(_prefetch, [factor] if rhs is None else [factor, rhs], unread)
            for stage in loop(last):
                _multiply(tiles, stage, count, scratch, rank, ahead)
            for columns in column_tiles(rank, factor.dtype, 4):
                kept, pulled = scratch.kept[columns], scratch.pulled[columns]
                for i in loop(count):
                    row, place = tiles[last, i, columns], places[i]
                    if rhs is not None:
                        old = factor[place, columns]
                        # The inner product is with the right-hand side alone.
                        tiles[0, i, columns] -= old * pulled
                        row = row + old * kept
                        tiles[last, i, columns] = row
                    factor[place, columns] = row
            _add_products(sums, task, tiles, last, count, rank)


def _fill_tile(
    tiles: Buffer,
    places: Buffer,
    factor: Buffer,
    rhs: Buffer | None,
    scratch: Scratch,
    unread: Variable,
    stop: Value,
) -> Value:
    """Read and count the next rows, but for those that are zero and stay so: empty slices'."""
    source = factor if rhs is None else rhs.unless(scratch.stage_count[0].equals(0), factor)
    count, rank = Variable(0), factor.shape[1]
    for _ in while_(lambda: (unread < stop) & (count < tiles.shape[1])):
        is_used = Variable(0, FLAG)
        for columns in column_tiles(rank, factor.dtype, 4):
            read = [source[unread, columns], scratch.offsets[columns]]
            row = read[0] * scratch.scales[columns] + read[1]
            if rhs is not None:
                read.append(factor[unread, columns])
                row = row + read[2] * scratch.pulled[columns]
            tiles[0, count, columns] = row
            is_used.set(is_used | has_set_bit(read))
        places[count] = unread
        count += select(is_used, 1, 0)
        unread += 1
    return Value(count.raw)


def _prefetch(matrices: list[Buffer], top: Value, row: Value, columns: Columns) -> None:
    """Ask for a piece of the next tile, so that reading it overlaps with this one's arithmetic."""
    for matrix in matrices:
        matrix.prefetch((top + row) * matrix.shape[1] + columns.first)


def _multiply(
    tiles: Buffer,
    stage: Value,
    count: Value,
    scratch: Scratch,
    rank: int,
    meanwhile: Callable[[Value, Columns], None],
) -> None:
    """Multiply a stage's tile by its matrix, into the next stage's tile."""
    stages, triangular = scratch.stages, scratch.triangular[0] > 0
    height, vectors = tile_shape(stages.shape[1], tiles.dtype)
    for columns in column_tiles(stages.shape[1], tiles.dtype, vectors):
        first = select(triangular & (stage > 0), columns.first, 0)
        end = minimum(select(triangular & stage.equals(0), columns.end, rank), rank)
        for top in loop(0, count, height):
            rows = [Row.zeros(columns, tiles.dtype) for _ in range(height)]
            for k in unrolled(first, end):
                add_outer(
                    rows,
                    [tiles[stage, top + i, k] for i in range(height)],
                    stages[stage, k, columns],
                )
            for i, row in enumerate(rows):
                tiles[stage + 1, top + i, columns] = row
                meanwhile(top + i, columns)


def _add_products(
    sums: Buffer, task: Value, tiles: Buffer, last: Value, count: Value, rank: int
) -> None:
    """Add the last tile's Gram matrix to a task's sums, and its inner products with the first."""
    width = sums.shape[2]
    height, vectors = tile_shape(width, tiles.dtype)
    height = 1 << height.bit_length() - 1  # so that it divides the width
    for columns in column_tiles(width, tiles.dtype, vectors):
        inner = Row.zeros(columns, tiles.dtype)
        for i in loop(count):
            inner += tiles[0, i, columns] * tiles[last, i, columns]
        sums[task, width, columns] += inner.to(np.float64)
        # The Gram matrix is symmetric, so only tiles that reach its upper half are summed.
        for top in loop(0, minimum(constant(rank), columns.end), height):
            rows = [Row.zeros(columns, tiles.dtype) for _ in range(height)]
            for i in unrolled(0, count):
                add_outer(
                    rows, [tiles[last, i, top + r] for r in range(height)], tiles[last, i, columns]
                )
            for r, row in enumerate(rows):
                sums[task, top + r, columns] += row.to(np.float64)


def _add_tasks(sums: Buffer) -> None:
    """Add every task's sums to the first's, in an order independent of the threads."""
    for task in loop(1, sums.shape[0]):
        for r in loop(sums.shape[1]):
            for columns in column_tiles(sums.shape[2], sums.dtype, 2):
                sums[0, r, columns] += sums[task, r, columns]
