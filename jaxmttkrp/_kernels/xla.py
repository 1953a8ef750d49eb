"""Kernels in plain JAX: gathers unrolled over a segment's slots, and a segment sum."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmttkrp._schedule.layout import Blocks, Dense, Keys, Segments

Factors = Sequence[Any]
EXACT = lax.Precision.HIGHEST  # a GPU would otherwise multiply float32 matrices in TF32


def take(array: Array, index: Array) -> Array:
    """Rows of `array`. The host has checked the indices, and XLA fuses only unchecked gathers."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_rows(out: Array, rows: Array, terms: Array) -> Array:
    """`out` plus the segment sum of `terms`, leaving out those whose row is -1."""
    return out.at[rows].add(terms, mode="drop", wrap_negative_indices=False)


def row_product(factors: Factors, indices: Mapping[int, Array], *more: Array) -> Array:
    """The elementwise product of the rows at `indices`, and of `more`."""
    rows = [take(factors[mode], index) for mode, index in indices.items()]
    return functools.reduce(operator.mul, [*more, *rows])


def fold_chunks(
    body: Callable[[Array, Any, Array, Array], Array], out: Array, arrays: Any, most: int
) -> Array:
    """Apply `body(out, chunk, start, fresh)` to equal chunks of `arrays`, of `most` items at most.

    The last chunk ends where the arrays do, so it may overlap the one before; `fresh` is false
    for the items that it repeats.
    """
    count = len(jax.tree.leaves(arrays)[0])
    steps = -(-count // max(most, 1))
    if steps <= 1:
        return body(out, arrays, jnp.int32(0), jnp.ones(count, dtype=bool))
    size = -(-count // steps)

    def step(out: Array, due: Array) -> tuple[Array, None]:
        start = jnp.minimum(due, count - size)
        chunk = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, start, size, allow_negative_indices=False), arrays
        )
        return body(out, chunk, start, jnp.arange(size, dtype=jnp.int32) >= due - start), None

    return lax.scan(step, out, jnp.arange(0, count, size, dtype=jnp.int32))[0]


def add_segments(out: Array, part: Segments, factors: Factors, chunk_bytes: int) -> Array:
    """Add each segment's sum to its row.

    The loop over slots is unrolled in Python. XLA then makes one vectorised loop with the gathers
    inside it, where a sum over an axis of slots would write every gathered row to memory.
    """

    def body(out: Array, chunk: Segments, _: Array, fresh: Array) -> Array:
        assert chunk.values is not None
        slots = [
            row_product(factors, {m: i[:, slot] for m, i in chunk.own.items()}, value[:, None])
            for slot in range(chunk.values.shape[1])
            for value in [chunk.values[:, slot]]
        ]
        sums = row_product(factors, chunk.shared, functools.reduce(operator.add, slots))
        return add_rows(out, jnp.where(fresh, chunk.rows, -1), sums)

    return fold_chunks(body, out, part, chunk_bytes // _row_bytes(out))


def multiply_dense(part: Dense, factor: Array) -> Array:
    """The matrix times `factor`. Where that is not finite, it spoils only the rows that use it."""
    matrix = part.values
    assert matrix is not None

    def product(left: Array, right: Array) -> Array:
        return jnp.matmul(left, _panels(right, matrix), precision=EXACT).sum(axis=0)

    finite = jnp.isfinite(factor)
    result = product(matrix, jnp.where(finite, factor, 0))

    def spoil() -> Array:
        reached = product((matrix != 0).astype(factor.dtype), (~finite).astype(factor.dtype))
        return jnp.where(reached > 0, jnp.nan, result)

    return lax.cond(finite.all(), lambda: result, spoil)


def expand_keys(part: Keys, factors: Factors) -> Array:
    """The rows of the Khatri-Rao product that the keys name."""
    return row_product(factors, part.indices)


def sample_coords(coords: Mapping[int, Array], factors: Factors, chunk_bytes: int) -> Array:
    """The model's value at each coordinate."""
    return _sample(
        lambda chunk: row_product(factors, chunk).sum(axis=-1),
        coords,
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

    def slots(chunk: Segments) -> Array:
        head = row_product(factors, {mode: jnp.maximum(chunk.rows, 0), **chunk.shared})
        return row_product(factors, chunk.own, head[:, None, :]).sum(axis=-1)

    most = chunk_bytes // (_row_bytes(factors[mode]) * values.shape[1])
    return _sample(slots, part, jnp.zeros_like(values), most)


def _sample(function: Callable[[Any], Array], arrays: Any, out: Array, most: int) -> Array:
    def body(out: Array, chunk: Any, start: Array, _: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(out, function(chunk), start, 0)

    return fold_chunks(body, out, arrays, most)


def _owners(counts: Array, total: int) -> Array:
    runs = jnp.arange(len(counts), dtype=jnp.int32)
    return jnp.repeat(runs, counts.astype(jnp.int32), total_repeat_length=total)


def _panels(factor: Array, matrix: Array) -> Array:
    panels, _, width = matrix.shape
    return jnp.pad(factor, ((0, panels * width - len(factor)), (0, 0))).reshape(panels, width, -1)


def _row_bytes(matrix: Array) -> int:
    return matrix.shape[1] * matrix.dtype.itemsize
