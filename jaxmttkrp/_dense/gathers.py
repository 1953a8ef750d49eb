"""Gathers and scatters of factor rows in plain JAX, a chunk at a time."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmttkrp._dense.sums import row_sums
from jaxmttkrp._plumbing.opaque import varying_like
from jaxmttkrp._util.arrays import Factors

Carry = TypeVar("Carry")

_FIRST = np.int32(0)


def take(array: Any, index: np.ndarray | Array) -> Array:
    """Rows of `array`. The host has checked the indices, and XLA fuses only unchecked gathers."""
    return take_column(array, lax.expand_dims(index, [index.ndim]))


def take_column(array: Array, column: Array) -> Array:
    """`take` of indices that have a last axis of length 1."""
    # Indexing would convert the whole index array, which XLA hoists out of a sweep into memory.
    # XLA aborts if it has to gather from a sharded array whose type has fewer than 32 bits.
    if column.dtype.itemsize < 4:
        column = lax.convert_element_type(column, np.uint32)
    offsets = range(column.ndim - 1, column.ndim + array.ndim - 2)
    axes = lax.GatherDimensionNumbers(tuple(offsets), (0,), (0,))
    return lax.gather(array, column, axes, (1, *array.shape[1:]), mode="promise_in_bounds")


def add_rows(out: Array, rows: np.ndarray | Array, terms: Array) -> Array:
    """`out` plus the segment sum of `terms`, leaving out those whose row it does not have."""
    return out.at[rows].add(terms, mode="drop", wrap_negative_indices=False)


def row_product(factors: Factors, indices: Mapping[int, np.ndarray | Array], *more: Array) -> Array:
    """The elementwise product of the rows at `indices`, and of `more`."""
    rows = [take(factors[mode], index) for mode, index in indices.items()]
    return functools.reduce(operator.mul, [*more, *rows])


class Chunk(NamedTuple):
    """`size` items from `start`. Those before `first_new` overlap the previous chunk."""

    start: Any
    first_new: Any
    size: int

    @classmethod
    def whole(cls, count: int) -> "Chunk":
        """The only chunk of `count` items."""
        return cls(_FIRST, _FIRST, count)

    def new_rows(self, rows: Any) -> Array:
        """This chunk of output rows, with -1 for those that the chunk before has added to."""
        if self.size == len(rows):
            return rows
        repeated = jnp.arange(self.size, dtype=jnp.int32) < self.first_new - self.start
        return jnp.where(repeated, -1, self.of(rows))

    def of(self, array: np.ndarray | Array) -> Array:
        """This chunk of an array."""
        return lax.dynamic_slice_in_dim(array, self.start, self.size, allow_negative_indices=False)

    def of_each(self, arrays: Mapping[int, np.ndarray | Array]) -> dict[int, Array]:
        """This chunk of each mode's array."""
        return {mode: self.of(array) for mode, array in arrays.items()}

    def column(self, array: np.ndarray | Array, slot: int) -> Array:
        """This chunk of a column, cut from the whole: XLA copies out a chunk that has many uses."""
        corner = self.start, self.start.dtype.type(slot)
        return lax.dynamic_slice(array, corner, (self.size, 1), allow_negative_indices=False)


def fold_chunks(body: Callable[[Carry, Chunk], Carry], out: Carry, count: int, most: int) -> Carry:
    """`out = body(out, chunk)` for equal chunks of `count` items, of `most` items at most."""
    steps = -(-count // max(most, 1))
    if steps <= 1:
        return body(out, Chunk.whole(count))
    size = -(-count // steps)

    def step(number: Array, out: Carry) -> Carry:
        return body(out, Chunk(jnp.minimum(number * size, count - size), number * size, size))

    return lax.fori_loop(np.int32(0), np.int32(-(-count // size)), step, out)


def row_bytes(matrix: Array) -> int:
    """The size of one row."""
    return matrix.shape[1] * matrix.dtype.itemsize


def sample(factors: Factors, coords: Mapping[int, np.ndarray | Array], chunk_bytes: int) -> Array:
    """The model's value at coordinates in bounds, given as arrays that broadcast together."""
    # Indices that several entries share come first, so that their rows are multiplied once.
    coords = dict(sorted(coords.items(), key=lambda item: item[1].size))
    shape = np.broadcast_shapes(*(index.shape for index in coords.values()))

    def body(out: Array, chunk: Chunk) -> Array:
        values = row_sums(row_product(factors, chunk.of_each(coords)))
        return lax.dynamic_update_slice_in_dim(out, values, chunk.start, 0)

    out = varying_like(jnp.zeros(shape, factors[0].dtype), factors, coords)
    most = chunk_bytes // (row_bytes(factors[0]) * int(np.prod(shape[1:])))
    return fold_chunks(body, out, len(out), most)
