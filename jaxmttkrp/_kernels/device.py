"""A core's passes on a JAX device: each part goes to its kernel, and heavy slices are folded."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmttkrp._kernels import xla
from jaxmttkrp._kernels.vectors import whole_vectors
from jaxmttkrp._schedule.layout import Blocks, Core, Dense, Keys, Segments, filler


def filled_parts(core: Core, mode: int) -> list[Any]:
    """The parts of a pass, with variable values gathered into their slots."""
    return [
        part
        if isinstance(part, Keys) or part.positions is None
        else dataclasses.replace(
            part, values=_gathered(core.values, part.positions), positions=None
        )
        for part in core.passes[mode].parts
    ]


def mttkrp(core: Core, factors: xla.Factors, mode: int) -> Array:
    """The MTTKRP of a core."""
    parts, other = filled_parts(core, mode), factors[mode - 1]
    if isinstance(parts[0], Dense):
        return xla.multiply_dense(parts[0], other)
    if isinstance(parts[0], Keys):
        return xla.expand_keys(parts[0], factors, core.vector_bytes)

    rank = other.shape[1]
    width = _width(core, mode, other)
    if width == rank:
        return _add_parts(core, parts, factors, mode)
    padding = ((0, 0), (0, width - rank))
    widened = [None if factor is None else jnp.pad(factor, padding) for factor in factors]
    # The barriers keep the padding and the cut out of the kernels' loops.
    out = _add_parts(core, parts, lax.optimization_barrier(widened), mode)
    return lax.optimization_barrier(out)[:, :rank]


def _width(core: Core, mode: int, factor: Array) -> int:
    """The rank to compute at: whole vectors, if there are more gathers than rows to pad."""
    rank = factor.shape[1]
    parts = [part for part in core.passes[mode].parts if isinstance(part, Segments)]
    gathers = sum(index.size for part in parts for index in part.own.values())
    if gathers < sum(core.shape):
        return rank
    return whole_vectors(rank, factor.dtype.itemsize, core.vector_bytes)


def _add_parts(core: Core, parts: list[Any], factors: xla.Factors, mode: int) -> Array:
    length, folds, other = core.shape[mode], core.passes[mode], factors[mode - 1]
    # With a constant, XLA would fill one array at the start of a sweep and copy it for each mode.
    zero = (other[0, 0] < -jnp.inf).astype(other.dtype)
    out = jnp.full((length + len(folds.piece_bundles), other.shape[1]), zero)
    if isinstance(parts[0], Blocks):
        # Imported late, so that all else works on a JAX that has dropped Pallas's Triton.
        from jaxmttkrp._kernels.pallas import add_blocks

        out = add_blocks(out, parts[0], factors, interpret=core.backend == "pallas-interpret")
        parts = parts[1:]
    # Cutting the pieces off copies the output, and keeping them apart takes a second scatter.
    apart = any(part.aligned for part in parts) or sum(len(p.rows) for p in parts) < 12 * length
    sums = xla.Sums(out[:length], out[length:]) if apart else xla.Sums(out, out[:0])
    for part in parts:
        sums = xla.add_segments(sums, part, factors, core)
    out, pieces = sums if apart else (sums.rows[:length], sums.rows[length:])
    if len(pieces) == 0:
        return out
    bundles = jax.ops.segment_sum(pieces, folds.piece_bundles, len(folds.bundle_rows))
    return xla.add_rows(out, folds.bundle_rows, bundles)


def sample_part(core: Core, part: Any, factors: xla.Factors, mode: int) -> Array:
    """The model's value at each slot of a part."""
    return xla.sample_part(part, factors, mode, core.chunk_bytes)


def _gathered(values: Any, positions: Array) -> Array:
    # A zero that the caller stored must not look like padding, whatever its sign.
    values = jnp.where(values == 0, 0, values)
    return jnp.where(
        positions < 0, filler(values.dtype), xla.take(values, jnp.maximum(positions, 0))
    )
