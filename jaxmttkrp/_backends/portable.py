"""Every kernel in plain JAX, for any part that can say where its nonzeros are.

These run on every platform and have derivatives, so they stand in wherever a back end's own
kernels cannot go.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmttkrp._dense.gathers import Chunk, add_rows, fold_chunks, row_bytes, row_product, sample
from jaxmttkrp._dense.kronecker import ColumnBlocks, Window
from jaxmttkrp._dense.sums import EXACT, column_sums, pairwise_sum
from jaxmttkrp._plumbing.formula import EntryFunction
from jaxmttkrp._plumbing.opaque import varying_like
from jaxmttkrp._schedule.layout import Core, Dense, Keys, Part, Pass
from jaxmttkrp._util.arrays import Factors, is_padding


def mttkrp(core: Core, factors: Factors, mode: int, function: EntryFunction | None = None) -> Array:
    """The MTTKRP, with `function(value, model)` in place of each value if one is given."""
    one, other = core.passes[mode], factors[mode - 1]
    if isinstance(first := one.parts[0], Keys):
        return row_product(factors, first.indices)
    one = one.in_floats(other.dtype)
    mapped = one.parts if function is None else reweighted(core, factors, mode, function).parts
    if isinstance(first, Dense):
        return _multiply_dense(mapped[0].values, other)
    length = core.shape[mode]
    out = jnp.zeros((length + len(one.piece_bundles), other.shape[1]), other.dtype)
    out = varying_like(out, other)
    for part, new in zip(one.parts, mapped, strict=True):
        out = _add_part(out, part, new.values, factors, mode, core.costs.chunk_bytes)
    return add_pieces(out[:length], out[length:], one)


def ttmc(core: Core, factors: Factors, mode: int, window: Window) -> Array:
    """See `Backend.ttmc`."""
    return window.of(ColumnBlocks(lambda f: mttkrp(core, f, mode), factors, mode).joined())


def entry_sum(core: Core, factors: Factors, function: EntryFunction) -> Array:
    """The sum of `function(value, model)` over the stored entries."""
    return sum_of_values(reweighted(core, factors, 0, function))


def sum_of_values(one: Pass) -> Array:
    """The sum of what a pass's slots hold."""
    return jnp.sum(jnp.stack([column_sums(p.values.reshape(-1, 1))[0] for p in one.parts]))


def reweighted(core: Core, factors: Factors, mode: int, function: EntryFunction) -> Pass:
    """A pass with `function(value, model)` in place of each value, and 0 in its padding."""
    one, factors = core.passes[mode].in_floats(factors[mode].dtype), list(factors)
    if len(one.piece_bundles):
        factors[mode] = jnp.concatenate([factors[mode], factors[mode][one.piece_rows]])

    def mapped(part: Part) -> Part:
        if isinstance(part, Dense):
            columns = in_panels(factors[1 - mode], part.values)
            model = jnp.einsum("ir,pjr->pij", factors[mode], columns, precision=EXACT)
        else:
            coords = part.coordinates(mode)
            coords[mode] = jnp.maximum(coords[mode], 0)
            model = sample(factors, coords, core.costs.chunk_bytes)
        # Padding gets harmless arguments, or its derivative could be NaN.
        padding = is_padding(part.values)
        values = function(jnp.where(padding, 1, part.values), jnp.where(padding, 1, model))
        return dataclasses.replace(part, values=jnp.where(padding, 0, values))

    return dataclasses.replace(one, parts=tuple(map(mapped, one.parts)))


def map_columns(arrays: Sequence[Any], function: Callable[..., Any]) -> tuple[Any, Any]:
    """See `Backend.map_columns`. It serves NumPy too."""
    xp = arrays[0].__array_namespace__()
    out = function(*(xp.broadcast_to(array, arrays[0].shape) for array in arrays))
    return out, column_sums(out)


def add_pieces(out: Array, pieces: Array, one: Pass) -> Array:
    """Add the pieces of a pass's heavy slices to their rows."""
    if len(pieces) == 0:
        return out
    bundles = jax.ops.segment_sum(pieces, one.piece_bundles, len(one.bundle_rows))
    return add_rows(out, one.bundle_rows, bundles)


def _add_part(
    out: Array, part: Part, values: Array, factors: Factors, mode: int, chunk_bytes: int
) -> Array:
    """`out` plus a part's terms, with these values in its slots."""
    coords = {
        m: jnp.broadcast_to(i, values.shape).ravel() for m, i in part.coordinates(mode).items()
    }
    rows, values = jnp.where(is_padding(part.values).ravel(), -1, coords.pop(mode)), values.ravel()

    def body(out: Array, chunk: Chunk) -> Array:
        terms = row_product(factors, chunk.of_each(coords), chunk.of(values)[:, None])
        return add_rows(out, chunk.new_rows(rows), terms)

    return fold_chunks(body, out, len(rows), chunk_bytes // row_bytes(out))


def _multiply_dense(matrix: Array, factor: Array) -> Array:
    """The matrix times `factor`. Where that is not finite, it spoils only the rows that use it."""
    panels = in_panels(factor, matrix)

    def add_column(column: Array, sums: Array) -> Array:
        entries = lax.dynamic_slice_in_dim(matrix, column, 1, 2, allow_negative_indices=False)
        rows = lax.dynamic_slice_in_dim(panels, column, 1, 1, allow_negative_indices=False)
        return sums + jnp.where(entries == 0, 0, entries * rows)

    sums = jnp.matmul(matrix, panels, precision=EXACT)
    # Infinity or NaN times zero is NaN, so such an entry spoils its whole column of the product.
    # Checking one row is therefore enough.
    sums = lax.cond(
        jnp.isfinite(sums[:, 0]).all(),
        lambda: sums,
        lambda: lax.fori_loop(0, matrix.shape[2], add_column, jnp.zeros_like(sums)),
    )
    return jnp.asarray(pairwise_sum(sums))


def in_panels(factor: Array, matrix: Array) -> Array:
    """A factor's rows, cut like the columns of a dense matrix."""
    panels, _, width = matrix.shape
    return jnp.pad(factor, ((0, panels * width - len(factor)), (0, 0))).reshape(panels, width, -1)
