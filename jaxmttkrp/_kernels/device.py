"""A core's passes on a JAX device: each part goes to its kernel, and heavy slices are folded."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmttkrp._kernels import xla
from jaxmttkrp._schedule.layout import Blocks, Core, Dense, Keys, filler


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
        return xla.expand_keys(parts[0], factors)

    length, folds = core.shape[mode], core.passes[mode]
    out = jnp.zeros((length + len(folds.piece_bundles), other.shape[1]), other.dtype)
    for part in parts:
        if isinstance(part, Blocks):
            # Imported late, so that all else works on a JAX that has dropped Pallas's Triton.
            from jaxmttkrp._kernels.pallas import add_blocks

            out = add_blocks(out, part, factors, interpret=core.backend == "pallas-interpret")
        else:
            out = xla.add_segments(out, part, factors, core.chunk_bytes)
    if len(folds.piece_bundles) == 0:
        return out
    bundles = jax.ops.segment_sum(out[length:], folds.piece_bundles, len(folds.bundle_rows))
    return xla.add_rows(out[:length], folds.bundle_rows, bundles)


def sample_part(core: Core, part: Any, factors: xla.Factors, mode: int) -> Array:
    """The model's value at each slot of a part."""
    return xla.sample_part(part, factors, mode, core.chunk_bytes)


def _gathered(values: Any, positions: Array) -> Array:
    # A zero that the caller stored must not look like padding, whatever its sign.
    values = jnp.where(values == 0, 0, values)
    return jnp.where(
        positions < 0, filler(values.dtype), xla.take(values, jnp.maximum(positions, 0))
    )
