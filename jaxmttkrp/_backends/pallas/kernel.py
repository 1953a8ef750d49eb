"""The paper's B-CSF kernel in Pallas, for its Triton back end.

A program takes one block, which is a piece of one slice, and one tile of the rank. It works on an
array with a row per fiber segment and a column per component, held in registers, and ends with one
atomic add. A row with nothing left to do is masked: it points at element 0 and reads zeros.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import triton as plt

from jaxmttkrp._backends.blocks import Blocks
from jaxmttkrp._schedule.layout import Factors

_SIDE_BY_SIDE = 8
_WARP = 32
_WIDEST_TILE = 128
_PER_THREAD = 4  # one 128-bit load in float32
# The most nonzeros in a plain running sum. A segment at the paper's threshold is one stretch.
_STRETCH = 128


def add_blocks(out: Array, part: Blocks, factors: Factors, *, interpret: bool) -> Array:
    """Add each block's sum to its row."""
    rank = out.shape[1]
    # Triton's arrays have power-of-two sizes. Whole tiles also keep the loads of rows aligned.
    width = rank + -rank % min(pl.next_power_of_2(rank), _WARP)
    lanes = math.gcd(width, _WIDEST_TILE)

    def widened(matrix: Array) -> Array:
        return jnp.pad(matrix, ((0, 0), (0, width - rank)))

    def kernel(_: Any, part: Blocks, factors: dict[int, Any], out: Any) -> None:
        block = pl.program_id(0)
        columns = pl.program_id(1) * lanes + jnp.arange(lanes, dtype=jnp.int32)
        row = plt.load(part.rows.at[block])

        @pl.when(row >= 0)
        def add() -> None:
            plt.atomic_add(out, (row, columns), _block_sum(part, factors, block, columns))

    warps = max(_SIDE_BY_SIDE * lanes // (_WARP * _PER_THREAD), 1)
    # Refs are indexed by row and column, never flat, so Pallas widens offsets past 4 GiB.
    return pl.pallas_call(
        kernel,
        out_shape=jax.ShapeDtypeStruct(
            (len(out), width), out.dtype, manual_axis_type=jax.typeof(out).manual_axis_type
        ),
        grid=(len(part.rows), width // lanes),
        input_output_aliases={0: 0},
        compiler_params=plt.CompilerParams(num_warps=warps, num_stages=1),
        interpret=interpret,
        name="mttkrp_blocks",
    )(widened(out), part, {m: widened(factors[m]) for m in part.shared | part.own})[:, :rank]


def _block_sum(part: Blocks, factors: dict[int, Any], block: Array, columns: Array) -> Array:
    """One block's contribution to `columns` of its row. `part` and `factors` hold refs."""
    ((leaf, leaves),) = part.own.items()
    zeros = jnp.zeros((_SIDE_BY_SIDE, len(columns)), factors[leaf].dtype)
    first_segment = plt.load(part.first_segment.at[block]).astype(jnp.int32)
    segment_count = plt.load(part.segment_count.at[block]).astype(jnp.int32)

    def factor_rows(mode: int, indices: Any, at: Array, live: Array) -> Array:
        index = _gather(indices, at, live).astype(jnp.int32)
        view = factors[mode].at[index[:, None], columns[None, :]]
        return plt.load(view, mask=jnp.broadcast_to(live[:, None], zeros.shape), other=0.0)

    def add_segments(start: Array, _: Array, total: Any) -> Any:
        ordinals = start + jnp.arange(_SIDE_BY_SIDE, dtype=jnp.int32)
        segments, present = first_segment + ordinals, ordinals < segment_count
        firsts = _gather(part.first_nonzero, segments, present).astype(jnp.int32)
        counts = _gather(part.nonzero_count, segments, present).astype(jnp.int32)

        def add_nonzeros(step: Array, sums: Array) -> Array:
            at, live = firsts + step, step < counts
            values = _gather(part.values, at, live)
            return sums + values[:, None] * factor_rows(leaf, leaves, at, live)

        def add_stretch(start: Array, stop: Array, total: Any) -> Any:
            sums = lax.fori_loop(start, stop, add_nonzeros, zeros)
            for mode, indices in part.shared.items():
                sums *= factor_rows(mode, indices, segments, start < counts)
            return _compensated_add(total, sums)

        return _fold_ranges(add_stretch, total, jnp.max(counts), _STRETCH)

    total, _ = _fold_ranges(add_segments, (zeros, zeros), segment_count, _SIDE_BY_SIDE)
    return total.sum(axis=0)


def _gather(ref: Any, at: Array, live: Array) -> Array:
    return plt.load(ref.at[jnp.where(live, at, jnp.int32(0))], mask=live, other=0)


def _fold_ranges(body: Any, carry: Any, count: Array, size: int) -> Any:
    """Apply `body(start, stop, carry)` to the ranges of `size` that cover a positive `count`."""

    def step(number: Array, carry: Any) -> Any:
        start = number * size
        return body(start, start + jnp.minimum(count - start, size), carry)

    return lax.fori_loop(jnp.int32(0), lax.div(count - 1, jnp.int32(size)) + 1, step, carry)


def _compensated_add(running: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """A step of Kahan's sum, since without splitting a block may hold millions of nonzeros."""
    total, excess = running
    term -= excess
    new = total + term
    excess = (new - total) - term
    # An infinite sum has no rounding error to carry, and must not turn into NaN.
    return new, jnp.where(jnp.abs(excess) < math.inf, excess, jnp.zeros_like(excess))
