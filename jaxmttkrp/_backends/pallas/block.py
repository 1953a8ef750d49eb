"""The loops of one program, which sums one block of `Lanes`.

It works on an array with a row per lane and a column per component, held in registers. A lane with
no nonzero is masked, and so reads no factor row.

A step needs its indices before it can load its factor rows, and each load is a long wait. So a
*turn* of a loop takes two steps, and issues all their row loads, and the loads of the next turn's
indices, before it uses any. The interpreter runs these same loops.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.typing import DTypeLike

from jaxmttkrp._backends.pallas import formulas
from jaxmttkrp._backends.pallas.lanes import LANES, Lanes
from jaxmttkrp._backends.pallas.launching import (
    Ref,
    iota,
    load,
    load_ahead,
    load_rows,
    multiply_add,
)
from jaxmttkrp._plumbing.formula import Formula
from jaxmttkrp._util.arrays import Factors

STEPS_PER_TURN = 2
# A step with more factor rows than this per lane, or more bytes of them in all, has a turn to
# itself. It has plenty in flight already, and two such steps would not fit the registers.
_MOST_ROWS, _MOST_BYTES = 7, 32 << 10

Carry = TypeVar("Carry")
# Per mode, an index for each lane.
_Indices = dict[int, Array]


class Operands(NamedTuple):
    """What a program reads. Inside a kernel, each array in these is a ref."""

    part: Lanes
    factors: Factors
    formula: Formula | None


class Sum(NamedTuple):
    """A running sum. With `lost`, the part that rounding has dropped, it is Kahan's."""

    value: Array
    lost: Array | None

    @classmethod
    def zero(cls, shape: tuple[int, int], dtype: DTypeLike, compensated: bool) -> "Sum":
        zeros = jnp.zeros(shape, dtype)
        return cls(zeros, zeros if compensated else None)

    def plus(self, term: Array) -> "Sum":
        return self._with(lambda addend: term + addend)

    def plus_product(self, left: Array, right: Array, interpret: bool) -> "Sum":
        return self._with(lambda addend: multiply_add(left, right, addend, interpret))

    def _with(self, term_plus: Callable[[Array], Array]) -> "Sum":
        if self.lost is None:
            return Sum(term_plus(self.value), None)
        term = term_plus(self.lost)
        value = self.value + term
        lost = term - (value - self.value)
        # An infinite sum has no rounding error to carry, and must not turn into NaN.
        return Sum(value, jnp.where(jnp.abs(lost) < math.inf, lost, jnp.zeros_like(lost)))


class _Step(NamedTuple):
    """A nonzero for each lane, with the indices of the factor rows that it loads for itself."""

    values: Array
    indices: _Indices


class _Loaded(NamedTuple):
    """A step's values, and its factor rows."""

    values: Array
    rows: list[Array]


class _Head(NamedTuple):
    """What a round needs first: its length, and the indices of the rows that its steps share."""

    length: Array
    indices: _Indices


def turns(
    start: Array, stop: Array, stride: int, body: Callable[[Array, Carry], Carry], carry: Carry
) -> Carry:
    """`carry = body(i, carry)` for each i in `range(start, stop, stride)`."""
    count = lax.div(stop - start + (stride - 1), jnp.int32(stride))
    return lax.fori_loop(jnp.int32(0), count, lambda n, now: body(start + n * stride, now), carry)


class Block:
    """This program's block, in these `columns` of the factors.

    It sums its nonzeros' weights times their factor rows or, with `of_weights`, the weights alone.
    """

    def __init__(
        self,
        operands: Operands,
        mode: int,
        columns: Array,
        interpret: bool,
        of_weights: bool = False,
    ) -> None:
        self.of_weights = of_weights
        self.part, self.factors, self.formula = operands
        self.number, self.columns, self.interpret = pl.program_id(0), columns, interpret
        loads = len(self.part.shared) + len(self.part.own)
        size = loads * LANES * len(columns) * self.part.values.dtype.itemsize
        self.steps_per_turn = STEPS_PER_TURN if loads <= _MOST_ROWS and size <= _MOST_BYTES else 1
        if self.formula is not None:
            self.scalars = [load(scalar, iota(1)) for scalar in self.formula.scalars]
            rows = self.rows()
            self.slice_rows = load_rows(self.factors[mode], rows, columns, rows >= 0)

    def rows(self) -> Array:
        """Each lane's output row. It is read where it is used, which spares the loops registers."""
        return load(self.part.rows, self.number, iota(LANES))

    def sums(self) -> Array:
        """Each lane's sum over the block."""
        part = self.part
        first, last = load(part.round_ptr, self.number), load(part.round_ptr, self.number + 1)
        middle, step = load(part.first_single, self.number), load(part.first_step, self.number)
        step, total = self._add_rounds(first, middle, step, self._zero(part.compensated))
        return self._add_singles(middle, last, step, total).value

    def _add_rounds(self, first: Array, last: Array, step: Array, total: Sum) -> tuple[Array, Sum]:
        """Add rounds that begin at `step`. Also return the step after them."""
        part, zero = self.part, self._zero(compensated=False)

        def read(step: Array) -> _Step:
            return _Step(load_ahead(part.values, step, LANES), _read_indices(part.own, step))

        def read_head(number: Array) -> _Head:
            length = load_ahead(part.round_steps, number)
            return _Head(length, _read_indices(part.shared, number))

        def add_round(number: Array, carry: tuple[Array, _Head, Sum]) -> tuple[Array, _Head, Sum]:
            start, head, total = carry
            # The last turn read these ahead, or the steps beside them, so they are in the cache.
            turn, stop = self._read_turn(read, start), start + head.length
            rows = self._load_rows(head.indices, turn[0].values)
            shared = _product(rows) if rows else None
            following = read_head(number + 1)
            sums = self._add_steps(start, stop, read, turn, zero, shared).value
            if self.of_weights or shared is None:
                return stop, following, total.plus(sums)
            return stop, following, total.plus_product(sums, shared, self.interpret)

        step, _, total = lax.fori_loop(first, last, add_round, (step, read_head(first), total))
        return step, total

    def _add_singles(self, first: Array, last: Array, step: Array, total: Sum) -> Sum:
        """Add rounds of one step each, in which every nonzero loads all its factor rows."""
        part, offset = self.part, step - first

        def read(number: Array) -> _Step:
            indices = _read_indices(part.shared, number) | _read_indices(part.own, number + offset)
            return _Step(load_ahead(part.values, number + offset, LANES), indices)

        return self._add_steps(first, last, read, self._read_turn(read, first), total, None)

    def _add_steps(
        self,
        start: Array,
        stop: Array,
        read: Callable[[Array], _Step],
        first_turn: list[_Step],
        total: Sum,
        shared: Array | None,
    ) -> Sum:
        """Add the steps from `start` to `stop`, of which the first turn has been read already."""

        def add(loaded: list[_Loaded], total: Sum) -> Sum:
            for values, rows in loaded:
                product = _product(rows)
                weights = self._weights(values, product, shared)[:, None]
                if self.of_weights:
                    total = total.plus(weights)
                else:
                    total = total.plus_product(weights, product, self.interpret)
            return total

        def issue(first: Array, turn: list[_Step]) -> tuple[list[_Loaded], list[_Step]]:
            loaded = []
            for number, (values, indices) in enumerate(turn):
                if number:  # a step from `stop` on was read ahead, but is not ours
                    values = jnp.where(first + number < stop, values, jnp.full_like(values, -0.0))
                loaded.append(_Loaded(values, self._load_rows(indices, values)))
            return loaded, self._read_turn(read, first + self.steps_per_turn)

        def add_turn(first: Array, carry: tuple[list[_Step], Sum]) -> tuple[list[_Step], Sum]:
            turn, total = carry
            zeros = jnp.zeros((LANES, len(self.columns)), total.value.dtype)
            nothing = [_Loaded(step.values, [zeros] * len(step.indices)) for step in turn], turn
            # This condition always holds. Without a branch around the loads, `ptxas` 12.9 moves
            # the first multiply-adds in among them, and the later loads wait for the first row.
            loaded, ahead = lax.cond(first < stop, lambda: issue(first, turn), lambda: nothing)
            return ahead, add(loaded, total)

        return turns(start, stop, self.steps_per_turn, add_turn, (first_turn, total))[1]

    def _read_turn(self, read: Callable[[Array], _Step], first: Array) -> list[_Step]:
        return [read(first + number) for number in range(self.steps_per_turn)]

    def _zero(self, compensated: bool) -> Sum:
        shape = LANES, 1 if self.of_weights else len(self.columns)
        return Sum.zero(shape, self.part.values.dtype, compensated)

    def _load_rows(self, indices: _Indices, values: Array) -> list[Array]:
        live = _is_live(values)
        return [load_rows(self.factors[m], rows, self.columns, live) for m, rows in indices.items()]

    def _weights(self, values: Array, own: Array, shared: Array | None) -> Array:
        """A step's values, or the formula of those and the model."""
        if self.formula is None:
            return values
        others = self.slice_rows if shared is None else self.slice_rows * shared
        # These products are not fused with their sum, since Triton's reductions can only add.
        model = (own * others).sum(axis=1)
        weights = formulas.evaluate(self.formula, self.scalars, values, model)
        return jnp.where(_is_live(values), weights, jnp.zeros_like(values))


def _read_indices(refs: Mapping[int, Ref], row: Array) -> _Indices:
    return {mode: load_ahead(ref, row, LANES) for mode, ref in refs.items()}


def _is_live(values: Array) -> Array:
    """Which values are not the -0.0 of padding."""
    bits = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return bits != jnp.iinfo(bits.dtype).min


def _product(rows: list[Array]) -> Array:
    return functools.reduce(operator.mul, rows)
