"""How `cp_gcp` lowers its loss: its options, its first state and its sweep.

Adam takes the steps, each relative to the size of what it moves, so one rate suits all data. A
non-negative entry is multiplied, and so needs no projection. The rate halves whenever a sweep of
steps stops gaining, and a sweep that loses is thrown away.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxmttkrp._dense import sums
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, starts
from jaxmttkrp._solvers.gcp.objective import Objective, compiled
from jaxmttkrp._solvers.gcp.zeros import Sample
from jaxmttkrp._solvers.slices import slice_counts
from jaxmttkrp._solvers.state import SharedOptions, State, static
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

STEPS_PER_SWEEP = 25
_ADAM = optax.scale_by_adam(b1=0.9, b2=0.9, eps=1e-18)
# The first rate, as a share of a non-negative entry and of a signed one, and the share of it that
# is left at convergence.
_FIRST_RATE, _FIRST_SIGNED_RATE, _LAST_RATE = 0.5, 0.2, 2.0**-7
# A multiplied entry never leaves zero and is slow to leave its neighbourhood. So none falls below a
# share of its column's mean, and that share shrinks from sweep to sweep.
_FIRST_FLOOR, _FLOOR_DECAY, _LAST_FLOOR = 0.03, 0.6, 1e-7
# The start's size is sought between e to minus and plus this power.
_SEARCH_RANGE, _SEARCH_STEPS = 60.0, 14
# Every sweep is judged with the same random numbers, so that two losses compare well.
_JUDGING_DRAW = np.int32(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `cp_gcp`. `key` has the words that samples are drawn with."""

    key: Any = None
    loss: str | Callable[[Array, Array], Array] = static("gaussian")
    loss_parameter: float | None = static(None)
    absent: str = static("zero")
    nonnegative: tuple[int, ...] = static(())

    def objective(self, s: Schedule) -> Objective:
        """What these options minimise on a tensor."""
        has_zeros = self.absent == "zero" and ops.rough_count(s) < math.prod(s.shape)
        positive = len(self.nonnegative) == len(s.shape)
        return Objective(self.loss, self.loss_parameter, positive, has_zeros)


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep: the start at its best size, which is held in one factor."""
    xp, objective, free = ops.namespace(s), options.objective(s), options.free_modes(s)
    start = starts.with_signs_allowed(s, start, options.nonnegative, free)
    carrier, factors, extra = (free or [0])[0], list(start.factors), slice_counts(s)
    weights = xp.where(start.weights == 0, _LAST_FLOOR * ops.scale(s), start.weights)
    factors[carrier] = factors[carrier] * weights[None, :]
    for mode in set(free) & set(options.nonnegative):
        floor = _LAST_FLOOR * _column_sizes(xp, factors[mode])
        factors[mode] = xp.where(factors[mode] == 0, floor, factors[mode])
    sample = objective.sampler(s, factors, list(extra.values()), options.key)(_JUDGING_DRAW)
    if free:
        signed = carrier not in options.nonnegative
        factors[carrier] = factors[carrier] * _best_multiple(s, objective, factors, sample, signed)
    loss = objective.total(s, factors, sample)
    for mode in free:
        extra[f"mean{mode}"] = xp.zeros_like(factors[mode])
        extra[f"square{mode}"] = xp.zeros_like(factors[mode])
    extra |= {name: xp.zeros((), xp.int32) for name in ("adam_steps", "sweeps")}
    one = xp.ones((), s.dtype)
    extra |= {"rate": one, "floor": one * _FIRST_FLOOR, "first_loss": loss}
    return State(CPModel(xp.ones_like(weights), factors), {"loss": loss}, xp.asarray(False), extra)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep of steps, each on all free modes at once."""
    xp, objective, free = ops.namespace(s), options.objective(s), options.free_modes(s)
    extra, earlier = state.extra, state.scores["loss"]
    counts = [extra[f"counts{mode}"] for mode in range(len(s.shape))]
    sampler = objective.sampler(s, state.model.factors, counts, options.key)
    bounded = tuple(mode in options.nonnegative for mode in free)
    # Adam is blind to the gradient's unit, but its squares must stay in range.
    unit = xp.where(extra["first_loss"] == 0, 1, xp.abs(extra["first_loss"]))

    def one_step(number: int, carry: Any) -> Any:
        factors, adam = list(carry[0]), carry[1]
        draw = extra["sweeps"] * STEPS_PER_SWEEP + xp.asarray(number).astype(xp.int32) + 1
        slopes = objective.gradient(s, factors, free, sampler(draw))
        moving = [factors[mode] for mode in free]
        moved, adam = compiled(s, _moved)(
            bounded, moving, slopes, adam, extra["rate"], extra["floor"], unit
        )
        for mode, factor in zip(free, moved, strict=True):
            factors[mode] = factor
        return factors, adam

    means, squares = ([extra[f"{name}{mode}"] for mode in free] for name in ("mean", "square"))
    old = list(state.model.factors), optax.ScaleByAdamState(extra["adam_steps"], means, squares)
    new = dense.repeat(xp, STEPS_PER_SWEEP, one_step, old)
    for mode in free if options.absent == "unknown" else ():
        # Nothing is known of an empty slice, so it takes the mean of the other rows.
        factor, seen = new[0][mode], (counts[mode] > 0).astype(s.dtype)
        typical = sums.column_sums(factor * seen)[None, :] / sums.total(seen)
        new[0][mode] = xp.where(seen > 0, factor, typical)
    sample = objective.sampler(s, new[0], counts, options.key)(_JUDGING_DRAW)
    loss = objective.total(s, new[0], sample)
    lost = ops.on_any_shard(s, ~(loss < earlier))
    stalled = ops.on_any_shard(
        s, lost | (earlier - loss < options.tol * (extra["first_loss"] - loss))
    )

    # After a loss Adam starts afresh, since its momentum would lead the same way again.
    old = old[0], jax.tree.map(xp.zeros_like, old[1])
    factors, adam = jax.tree.map(lambda a, b: xp.where(lost, a, b), old, new)
    extra = extra | {"adam_steps": adam.count, "sweeps": extra["sweeps"] + 1}
    extra["rate"] = xp.where(stalled, extra["rate"] / 2, extra["rate"])
    floor = extra["floor"] * xp.where(stalled, _FLOOR_DECAY**4, _FLOOR_DECAY)
    extra["floor"] = xp.maximum(floor, _LAST_FLOOR)
    for mode, mean, square in zip(free, adam.mu, adam.nu, strict=True):
        extra |= {f"mean{mode}": mean, f"square{mode}": square}
    ended = extra["rate"] < _LAST_RATE
    # If even the smallest steps lead to NaN, the run has failed and its score must show that.
    scores = {"loss": xp.where(lost & ~(ended & xp.isnan(loss)), earlier, loss)}
    converged = ended & (options.tol > 0)
    return State(CPModel(state.model.weights, factors), scores, converged, extra)


def _moved(
    bounded: tuple[bool, ...],
    factors: list[Array],
    slopes: list[Array],
    adam: optax.OptState,
    rate: Array,
    floor: Array,
    unit: Array,
) -> tuple[list[Array], optax.OptState]:
    """The factors after one step of Adam, in coordinates in which a step is a relative change."""
    sizes = [_column_sizes(jnp, factor) for factor in factors]
    # Other columns' sizes count too, or a signed component that has shrunk could not turn round.
    scales = [
        factor if is_bounded else jnp.sqrt(factor**2 + size * size.mean())
        for factor, size, is_bounded in zip(factors, sizes, bounded, strict=True)
    ]
    slopes = [slope * scale / unit for slope, scale in zip(slopes, scales, strict=True)]
    with jax.numpy_dtype_promotion("standard"):  # optax raises a float to an integer power
        steps, adam = _ADAM.update(slopes, adam)
    moved = [
        jnp.maximum(factor * jnp.exp(-_FIRST_RATE * rate * step), floor * size)
        if is_bounded
        else factor - _FIRST_SIGNED_RATE * rate * step * scale
        for factor, step, scale, size, is_bounded in zip(
            factors, steps, scales, sizes, bounded, strict=True
        )
    ]
    return moved, adam


def _column_sizes(xp: ModuleType, factor: Array) -> Array:
    return sums.column_sums(xp.abs(factor))[None, :] / len(factor)


def _best_multiple(
    s: Schedule, objective: Objective, factors: list[Array], sample: Sample | None, signed: bool
) -> Array:
    """The number to multiply a model by for the least loss, by bisection on its logarithm."""
    xp, slope = ops.namespace(s), functools.partial(objective.slope_along, s, factors, sample)
    one = xp.ones_like(ops.norm(s))  # in a caller's `shard_map` it then varies as the data do
    sign = xp.where(slope(0 * one) > 0, -one, one) if signed else one

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        falls = sign * slope(sign * xp.exp(middle)) < 0
        return xp.where(falls, middle, low), xp.where(falls, high, middle)

    # A start with signs may explain next to nothing, and must still be large enough to grow.
    bounds = (-_SEARCH_RANGE / (5 if signed else 1) * one, _SEARCH_RANGE * one)
    return sign * xp.exp(sum(dense.repeat(xp, _SEARCH_STEPS, halve, bounds)) / 2)
