"""The launches of the MTTKRP and the entrywise passes: a program per block, and what it stores."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl

from jaxmttkrp._backends.pallas.block import STEPS_PER_TURN, Block, Operands, Sum, turns
from jaxmttkrp._backends.pallas.lanes import LANES, Lanes
from jaxmttkrp._backends.pallas.launching import (
    Ref,
    iota,
    launch,
    load,
    load_rows,
    shaped,
    store_rows,
)
from jaxmttkrp._plumbing.formula import Formula
from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._util.arrays import Factors

_CACHE_LINE = 128


def mttkrp(
    one: Pass, factors: Factors, mode: int, length: int, formula: Formula | None, interpret: bool
) -> Array:
    """The MTTKRP, with a formula of each value and the model in its place if one is given."""
    (part,), pieces = one.parts, len(one.piece_bundles)
    rank, dtype = factors[mode - 1].shape[1], part.values.dtype
    # The model's value at a nonzero takes all components at once.
    width = _tile_width(factors[mode - 1]) if formula is None else pl.next_power_of_2(rank)

    def kernel(_: Ref | None, operands: Operands, out: Ref, *piece_sums: Ref) -> None:
        block = Block(operands, mode, pl.program_id(1) * width + iota(width), interpret)
        sums, target = block.sums(), load(block.part.targets, block.number)
        solo, first = target < 0, iota(LANES) == 0
        sums = lax.cond(solo, lambda: sums, lambda: jnp.broadcast_to(sums.sum(axis=0), sums.shape))
        rows = block.rows()
        whole = (rows >= 0) & (solo | (first & (target < length)))
        store_rows(out, rows, block.columns, whole, sums)
        for ref in piece_sums:
            piece = jnp.full(LANES, target - length)
            store_rows(ref, piece, block.columns, first & (target >= length), sums)

    zeros = None if part.writes_every_row else jnp.zeros((length, rank), dtype)
    out, *piece_sums = launch(
        kernel,
        "mttkrp_blocks",
        _threads(LANES * width, factors[mode - 1]),
        out_shape=[shaped(part.values, n, rank) for n in (length, pieces) if n],
        grid=(len(part.rows), pl.cdiv(rank, width)),
        input_output_aliases={} if zeros is None else {0: 0},
        interpret=interpret,
    )(zeros, _operands(part, factors, formula))
    return _add_pieces(out, piece_sums[0], part, interpret) if pieces else out


def block_totals(part: Lanes, factors: Factors, formula: Formula, interpret: bool) -> Array:
    """A column of each block's sum of a formula of each value and the model, in mode 0's pass."""
    width = pl.next_power_of_2(factors[0].shape[1])

    def kernel(operands: Operands, out: Ref) -> None:
        block = Block(operands, 0, iota(width), interpret, of_weights=True)
        total = block.sums().sum(axis=0, keepdims=True)
        store_rows(out, jnp.full(1, block.number), iota(1), jnp.full(1, True), total)

    return launch(
        kernel,
        "entry_sum_blocks",
        _threads(LANES * width, factors[0]),
        out_shape=shaped(part.values, len(part.rows), 1),
        grid=(len(part.rows),),
        interpret=interpret,
    )(_operands(part, factors, formula))


def _tile_width(matrix: Array) -> int:
    """The columns that a program takes: a cache line at most, and for Triton a power of two."""
    return min(pl.next_power_of_2(matrix.shape[1]), _CACHE_LINE // matrix.dtype.itemsize)


def _threads(elements: int, matrix: Array) -> int:
    """A thread for every two loads, which are of 16 bytes where the matrix's rows are aligned.

    A tile then takes one warp. That needs no barrier, and `ptxas` gains no occupancy by spilling.
    Two warps would take more registers for a tile, so fewer programs would be resident at once.
    """
    return elements // (2 * math.gcd(matrix.shape[1], 16 // matrix.dtype.itemsize))


def _operands(part: Lanes, factors: Factors, formula: Formula | None) -> Operands:
    """What `Block` reads, and no more, since the interpreter cannot take an empty array."""
    unread: dict[str, Any] = {"split_rows": None, "piece_ptr": None}
    if formula is None:
        factors = [f if m in part.shared | part.own else None for m, f in enumerate(factors)]
    else:
        formula = jax.tree.map(lambda scalar: jnp.reshape(scalar, 1), formula)
    return Operands(dataclasses.replace(part, **unread), list(factors), formula)


def _add_pieces(out: Array, piece_sums: Array, part: Lanes, interpret: bool) -> Array:
    """`out` with the sum of each split slice's pieces in its row.

    A step takes a piece in each lane. Most slices have few pieces, so more lanes would stand idle.
    """
    rank, width = out.shape[1], _tile_width(out)

    def kernel(_: Ref, piece_sums: Ref, split_rows: Ref, piece_ptr: Ref, out: Ref) -> None:
        number, columns = pl.program_id(0), pl.program_id(1) * width + iota(width)
        first, last = load(piece_ptr, number), load(piece_ptr, number + 1)

        def add_turn(start: Array, total: Sum) -> Sum:
            steps = [start + step * LANES + iota(LANES) for step in range(STEPS_PER_TURN)]
            for rows in [load_rows(piece_sums, pieces, columns, pieces < last) for pieces in steps]:
                total = total.plus(rows)
            return total

        zero = Sum.zero((LANES, width), out.dtype, compensated=True)
        total = turns(first, last, STEPS_PER_TURN * LANES, add_turn, zero).value
        row = jnp.full(1, load(split_rows, number))
        store_rows(out, row, columns, row >= 0, total.sum(axis=0, keepdims=True))

    return launch(
        kernel,
        "mttkrp_pieces",
        _threads(LANES * width, out),
        out_shape=shaped(out, *out.shape),
        grid=(len(part.split_rows), pl.cdiv(rank, width)),
        input_output_aliases={0: 0},
        interpret=interpret,
    )(out, piece_sums, part.split_rows, part.piece_ptr)
