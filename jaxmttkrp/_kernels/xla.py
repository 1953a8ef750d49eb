"""Kernels in plain JAX: gathers unrolled over a segment's slots, and a segment sum."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmttkrp._backends.sums import EXACT, pairwise_sum, row_sums
from jaxmttkrp._kernels.vectors import ballasted
from jaxmttkrp._schedule.layout import Blocks, Core, Dense, Keys, Segments

Factors = Sequence[Any]
Carry = TypeVar("Carry")

_FIRST = np.int32(0)


def take(array: Array, index: Array) -> Array:
    """Rows of `array`. The host has checked the indices, and XLA fuses only unchecked gathers."""
    return _take(array, lax.expand_dims(index, [index.ndim]))


def _take(array: Array, column: Array) -> Array:
    """`take` of indices that have a last axis of length 1."""
    # Indexing would convert the whole index array, which XLA hoists out of a sweep into memory.
    # XLA aborts if it has to gather from a sharded array with fewer than 32 bits.
    if column.dtype.itemsize < 4:
        column = lax.convert_element_type(column, np.uint32)
    offsets = range(column.ndim - 1, column.ndim + array.ndim - 2)
    axes = lax.GatherDimensionNumbers(tuple(offsets), (0,), (0,))
    return lax.gather(array, column, axes, (1, *array.shape[1:]), mode="promise_in_bounds")


def add_rows(out: Array, rows: Array, terms: Array) -> Array:
    """`out` plus the segment sum of `terms`, leaving out those whose row it does not have."""
    return out.at[rows].add(terms, mode="drop", wrap_negative_indices=False)


def row_product(factors: Factors, indices: Mapping[int, Array], *more: Array) -> Array:
    """The elementwise product of the rows at `indices`, and of `more`."""
    rows = [take(factors[mode], index) for mode, index in indices.items()]
    return functools.reduce(operator.mul, [*more, *rows])


class Chunk(NamedTuple):
    """`size` items from `start`, of which those before `due` also belong to the chunk before."""

    start: Any
    due: Any
    size: int

    def of(self, array: Array) -> Array:
        """This chunk of an array."""
        return lax.dynamic_slice_in_dim(array, self.start, self.size, allow_negative_indices=False)

    def of_each(self, arrays: Mapping[int, Array]) -> dict[int, Array]:
        """This chunk of each mode's array."""
        return {mode: self.of(array) for mode, array in arrays.items()}

    def column(self, array: Array, slot: int) -> Array:
        """This chunk of a column, cut from the whole: XLA copies out a chunk that has many uses."""
        corner = self.start, self.start.dtype.type(slot)
        return lax.dynamic_slice(array, corner, (self.size, 1), allow_negative_indices=False)


def fold_chunks(body: Callable[[Carry, Chunk], Carry], out: Carry, count: int, most: int) -> Carry:
    """`out = body(out, chunk)` for equal chunks of `count` items, of `most` items at most."""
    steps = -(-count // max(most, 1))
    if steps <= 1:
        return body(out, Chunk(_FIRST, _FIRST, count))
    size = -(-count // steps)

    def step(number: Array, out: Carry) -> Carry:
        return body(out, Chunk(jnp.minimum(number * size, count - size), number * size, size))

    return lax.fori_loop(np.int32(0), np.int32(-(-count // size)), step, out)


class Sums(NamedTuple):
    """A pass's first rows, and any later ones that sum pieces of heavy slices in another array."""

    rows: Array
    pieces: Array

    def add(self, rows: Array, terms: Array) -> "Sums":
        """These sums plus the segment sum of `terms`."""
        if len(self.pieces) == 0:
            return Sums(add_rows(self.rows, rows, terms), self.pieces)
        pieces = add_rows(self.pieces, rows - len(self.rows), terms)
        return Sums(add_rows(self.rows, rows, terms), pieces)


def add_segments(sums: Sums, part: Segments, factors: Factors, core: Core) -> Sums:
    """Add each segment's sum to its row. An aligned part comes first, and replaces the output."""
    if part.aligned:
        whole = Chunk(_FIRST, _FIRST, len(part.rows))
        terms = _segment_sums(part, factors, whole, core.vector_bytes)
        return sums._replace(rows=jnp.where(part.rows[:, None] < 0, 0, terms))

    def body(sums: Sums, chunk: Chunk) -> Sums:
        rows = chunk.of(part.rows)
        if chunk.size < len(part.rows):
            repeated = jnp.arange(chunk.size, dtype=jnp.int32) < chunk.due - chunk.start
            rows = jnp.where(repeated, -1, rows)
        return sums.add(rows, _segment_sums(part, factors, chunk, core.vector_bytes))

    return fold_chunks(body, sums, len(part.rows), core.chunk_bytes // _row_bytes(sums.rows))


def _segment_sums(part: Segments, factors: Factors, chunk: Chunk, vector_bytes: int) -> Array:
    """The loop over slots is unrolled in Python.

    XLA then makes one vectorised loop with the gathers inside it, where a sum over an axis of
    slots would write every gathered row to memory.
    """
    assert part.values is not None
    slots = []
    for slot in range(part.values.shape[1]):
        rows = [_take(factors[m], chunk.column(index, slot)) for m, index in part.own.items()]
        slots.append(functools.reduce(lax.mul, rows, chunk.column(part.values, slot)))
    gathers = len(slots) * len(part.own) + len(part.shared)
    slots = ballasted(slots, factors[min(part.own)], gathers, vector_bytes)
    return row_product(factors, chunk.of_each(part.shared), functools.reduce(lax.add, slots))


def multiply_dense(part: Dense, factor: Array) -> Array:
    """The matrix times `factor`. Where that is not finite, it spoils only the rows that use it."""
    matrix = part.values
    assert matrix is not None
    panels = _panels(factor, matrix)

    def add_column(column: Array, sums: Array) -> Array:
        entries = lax.dynamic_slice_in_dim(matrix, column, 1, 2, allow_negative_indices=False)
        rows = lax.dynamic_slice_in_dim(panels, column, 1, 1, allow_negative_indices=False)
        return sums + jnp.where(entries == 0, 0, entries * rows)

    sums = jnp.matmul(matrix, panels, precision=EXACT)
    # Even times a zero, such an entry spoils its whole column, so one row shows if there is any.
    sums = lax.cond(
        jnp.isfinite(sums[:, 0]).all(),
        lambda: sums,
        lambda: lax.fori_loop(0, matrix.shape[2], add_column, jnp.zeros_like(sums)),
    )
    return pairwise_sum(sums)


def expand_keys(part: Keys, factors: Factors, vector_bytes: int) -> Array:
    """The rows of the Khatri-Rao product that the keys name."""
    rows = row_product(factors, part.indices)
    return ballasted([rows], factors[0], len(part.indices), vector_bytes)[0]


def sample_coords(coords: Mapping[int, Array], factors: Factors, chunk_bytes: int) -> Array:
    """The model's value at each coordinate."""
    return _sample(
        lambda chunk: row_sums(row_product(factors, chunk.of_each(coords))),
        jnp.zeros(len(coords[0]), factors[0].dtype),
        chunk_bytes // _row_bytes(factors[0]),
    )


def sample_part(
    part: Segments | Blocks | Dense, factors: Factors, mode: int, chunk_bytes: int
) -> Array:
    """The model's value at each slot. `factors[mode]` has a row for every row of the part."""
    values = part.values
    assert values is not None
    if isinstance(part, Dense):
        columns = _panels(factors[1 - mode], values)
        return jnp.einsum("ir,pjr->pij", factors[mode], columns, precision=EXACT)
    if isinstance(part, Blocks):
        blocks = _owners(part.segment_count, len(part.first_nonzero))
        segments = _owners(part.nonzero_count, len(values))
        coords = {m: index[segments] for m, index in part.shared.items()}
        coords[mode] = jnp.maximum(part.rows, 0)[blocks][segments]
        return sample_coords(coords | part.own, factors, chunk_bytes)

    def slots(chunk: Chunk) -> Array:
        rows = jnp.maximum(chunk.of(part.rows), 0)
        head = row_product(factors, {mode: rows, **chunk.of_each(part.shared)})
        return row_sums(row_product(factors, chunk.of_each(part.own), head[:, None, :]))

    most = chunk_bytes // (_row_bytes(factors[mode]) * values.shape[1])
    return _sample(slots, jnp.zeros_like(values), most)


def _sample(function: Callable[[Chunk], Array], out: Array, most: int) -> Array:
    def body(out: Array, chunk: Chunk) -> Array:
        return lax.dynamic_update_slice_in_dim(out, function(chunk), chunk.start, 0)

    return fold_chunks(body, out, len(out), most)


def _owners(counts: Array, total: int) -> Array:
    runs = jnp.arange(len(counts), dtype=jnp.int32)
    return jnp.repeat(runs, counts.astype(jnp.int32), total_repeat_length=total)


def _panels(factor: Array, matrix: Array) -> Array:
    panels, _, width = matrix.shape
    return jnp.pad(factor, ((0, panels * width - len(factor)), (0, 0))).reshape(panels, width, -1)


def _row_bytes(matrix: Array) -> int:
    return matrix.shape[1] * matrix.dtype.itemsize
