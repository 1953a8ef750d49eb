"""The MTTKRP and the entrywise passes in Pallas.

A program takes one block of `Lanes`. It works on an array with a row per lane and a column per
component, held in registers. A lane with no nonzero is masked, and so reads no factor row.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl

from jaxmttkrp._backends.pallas import formulas
from jaxmttkrp._backends.pallas.lanes import LANES, Lanes
from jaxmttkrp._backends.pallas.launching import iota, launch, load, load_rows, shaped, store_rows
from jaxmttkrp._plumbing.formula import Formula
from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._util.arrays import Factors

_CACHE_LINE = 128
_PIECES_SIDE_BY_SIDE = 32
_Operands = tuple[Lanes, Factors, Formula | None]


def mttkrp(
    one: Pass, factors: Factors, mode: int, length: int, formula: Formula | None, interpret: bool
) -> Array:
    """The MTTKRP, with a formula of each value and the model in its place if one is given."""
    (part,), pieces = one.parts, len(one.piece_bundles)
    rank, dtype = factors[mode - 1].shape[1], part.values.dtype
    # The model's value at a nonzero takes all components at once.
    width = _tile_width(factors[mode - 1]) if formula is None else pl.next_power_of_2(rank)

    def kernel(_: Any, operands: Any, out: Any, *piece_sums: Any) -> None:
        block = _Block(operands, mode, pl.program_id(1) * width + iota(width))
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

    def kernel(operands: Any, out: Any) -> None:
        block = _Block(operands, 0, iota(width))
        total = block.sums(of_weights=True).sum(axis=0, keepdims=True)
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
    """
    return elements // (2 * math.gcd(matrix.shape[1], 16 // matrix.dtype.itemsize))


def _operands(part: Lanes, factors: Factors, formula: Formula | None) -> _Operands:
    """What `_Block` reads, and no more, since the interpreter cannot take an empty array."""
    unread: dict[str, Any] = {"split_rows": None, "piece_ptr": None}
    if formula is None:
        factors = [f if m in part.shared | part.own else None for m, f in enumerate(factors)]
    else:
        formula = jax.tree.map(lambda scalar: jnp.reshape(scalar, 1), formula)
    return dataclasses.replace(part, **unread), list(factors), formula


class _Block:
    """This program's block. `part`, `factors` and the formula's scalars are refs."""

    def __init__(self, operands: _Operands, mode: int, columns: Array) -> None:
        (self.part, self.factors, self.formula), self.columns = operands, columns
        self.number = pl.program_id(0)
        if self.formula is not None:
            self.scalars = [load(scalar, iota(1)) for scalar in self.formula.scalars]
            rows = self.rows()
            self.slice_rows = load_rows(self.factors[mode], rows, columns, rows >= 0)

    def rows(self) -> Array:
        """Each lane's output row. It is read where it is used, which spares the loops registers."""
        return load(self.part.rows, self.number, iota(LANES))

    def sums(self, of_weights: bool = False) -> Array:
        """Each lane's sum of its nonzeros' weights, times their factor rows or alone."""
        part = self.part
        zeros = jnp.zeros((LANES, 1 if of_weights else len(self.columns)), part.values.dtype)
        add = _compensated_add if part.compensated else lambda sums, term: [sums[0] + term]

        def term(step: Array, own: Callable[[Array], Array], shared: Array | None = None) -> Array:
            values, live = self._values(step)
            rows = own(live)
            if self.formula is not None:
                others = self.slice_rows if shared is None else self.slice_rows * shared
                model = (rows * others).sum(axis=1)
                weights = formulas.evaluate(self.formula, self.scalars, values, model)
                values = jnp.where(live, weights, jnp.zeros_like(values))
            return values[:, None] if of_weights else values[:, None] * rows

        def add_round(number: Array, carry: Any) -> Any:
            start, total = carry
            stop = start + load(part.round_steps, number)
            shared = self._product(self._values(start)[1], (part.shared, number))

            def add_step(step: Array, sums: Array) -> Array:
                return sums + term(step, lambda live: self._product(live, (part.own, step)), shared)

            sums = lax.fori_loop(start, stop, add_step, zeros)
            return stop, add(total, sums if of_weights or shared is None else sums * shared)

        def add_single(number: Array, carry: Any) -> Any:
            step, total = carry
            places = (part.shared, number), (part.own, step)
            return step + 1, add(total, term(step, lambda live: self._product(live, *places)))

        first, last = load(part.round_ptr, self.number), load(part.round_ptr, self.number + 1)
        middle = load(part.first_single, self.number)
        carry = load(part.first_step, self.number), [zeros] * (1 + part.compensated)
        carry = lax.fori_loop(first, middle, add_round, carry)
        return lax.fori_loop(middle, last, add_single, carry)[1][0]

    def _values(self, step: Array) -> tuple[Array, Array]:
        """A step's values, and which of them are not the -0.0 of padding."""
        values = load(self.part.values, step, iota(LANES))
        bits = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
        return values, bits != jnp.iinfo(bits.dtype).min

    def _product(self, live: Array, *places: tuple[dict[int, Any], Array]) -> Any:
        """The product of the factor rows that these rows of index arrays name, or `None`."""
        rows = [
            load_rows(self.factors[mode], load(ref, at, iota(LANES)), self.columns, live)
            for indices, at in places
            for mode, ref in indices.items()
        ]
        return functools.reduce(operator.mul, rows) if rows else None


def _add_pieces(out: Array, piece_sums: Array, part: Lanes, interpret: bool) -> Array:
    """`out` with the sum of each split slice's pieces in its row."""
    rank, size = out.shape[1], _PIECES_SIDE_BY_SIDE
    width = _tile_width(out)

    def kernel(_: Any, piece_sums: Any, split_rows: Any, piece_ptr: Any, out: Any) -> None:
        number, columns = pl.program_id(0), pl.program_id(1) * width + iota(width)
        first, last = load(piece_ptr, number), load(piece_ptr, number + 1)

        def add(turn: Array, total: Any) -> Any:
            pieces = first + turn * size + iota(size)
            return _compensated_add(total, load_rows(piece_sums, pieces, columns, pieces < last))

        turns = lax.div(last - first + (size - 1), jnp.int32(size))
        total, _ = lax.fori_loop(
            jnp.int32(0), turns, add, [jnp.zeros((size, width), out.dtype)] * 2
        )
        row = jnp.full(1, load(split_rows, number))
        store_rows(out, row, columns, row >= 0, total.sum(axis=0, keepdims=True))

    return launch(
        kernel,
        "mttkrp_pieces",
        _threads(size * width, out),
        out_shape=shaped(out, *out.shape),
        grid=(len(part.split_rows), pl.cdiv(rank, width)),
        input_output_aliases={0: 0},
        interpret=interpret,
    )(out, piece_sums, part.split_rows, part.piece_ptr)


def _compensated_add(running: list[Array], term: Array) -> list[Array]:
    """A step of Kahan's sum, for sums that may have millions of terms."""
    total, excess = running
    term -= excess
    new = total + term
    excess = (new - total) - term
    # An infinite sum has no rounding error to carry, and must not turn into NaN.
    return [new, jnp.where(jnp.abs(excess) < math.inf, excess, jnp.zeros_like(excess))]
