"""Poisson CP for counts: the multiplicative updates of Chi and Kolda (2012), with momentum.

Those updates converge slowly, so each is carried further in the direction that it last moved. A
step that this makes worse is thrown away, and the next one runs without momentum and cannot lose.
"""

import dataclasses
import math
import operator
from collections.abc import Callable

import jax

from jaxmttkrp._dense import algebra
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._methods.results import PoissonResult
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, driver, starts, stopping
from jaxmttkrp._solvers.cp import CP
from jaxmttkrp._solvers.state import Method, SharedOptions, State
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

_ROUNDS_PER_STEP = 10
_MOMENTUM = 0.97
_LARGEST_CHANGE = 4.0
# A multiplicative update never leaves zero and is slow to leave its neighbourhood. So no entry
# falls below a share of its column's mean, and that share shrinks from step to step.
_FIRST_FLOOR, _FLOOR_DECAY, _LAST_FLOOR = 1e-2, 0.4, 1e-9

# The weights, and each factor with its column sums: after the momentum is applied, and before.
_Round = tuple[Array, list[tuple[Array, Array]], list[tuple[Array, Array]]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `cp_apr`."""


def cp_apr(
    x: object,
    rank: int,
    key: starts.Key = 0,
    init: object = "random",
    max_iters: int = 100,
    tol: float = 1e-6,
    *,
    fixed_modes: driver.Modes = (),
    sort: bool = True,
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
    checkpoint: StrPath | None = None,
) -> PoissonResult:
    """Maximise the Poisson likelihood of counts over non-negative CP models.

    Absent entries are counts of zero. An iteration is ten rounds over the modes, and the run stops
    when one changes the log-likelihood by less than `tol` per count. The other arguments are those
    of `cp_als`.

    >>> from jaxmttkrp import predict
    >>> round(float(predict(cp_apr([[1, 1], [1, 0]], 1).model, [[1, 1]])[0]), 3)
    0.333
    """
    s = as_schedule(x)
    if ops.has_negative_values(s):
        raise ValueError("cp_apr models counts, but the tensor has negative values")
    if math.prod(s.shape) > 1 / _least_rate(s):
        raise ValueError(
            f"the rates of a tensor of shape {s.shape} are too small for {s.dtype}; "
            "use float64, or drop its empty slices"
        )
    fixed_modes = driver.modes(s, "fixed_modes", fixed_modes)
    driver.check_nonnegative_fixed(s, init, fixed_modes)
    shared = driver.Shared(
        rank, key, init, max_iters, tol, fixed_modes, sort, progress, callback, checkpoint
    )
    return driver.run(METHOD, s, Options(), shared)


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first step. Columns sum to 1, so weights are expected counts."""
    xp = ops.namespace(s)
    weights, factors = xp.abs(start.weights), []
    for factor in start.factors:
        weights = algebra.ratio(xp, weights, xp.max(weights))
        totals, columns = _distributions(s, xp.abs(factor))
        weights = weights * totals
        factors.append(columns)
    total = ops.entry_sum(s, factors, lambda counts, _: counts)
    model = CPModel(_distributions(s, weights[:, None])[1][:, 0] * total, factors)
    first = {"momentum": _MOMENTUM, "floor": _FIRST_FLOOR}
    extra = {name: xp.asarray(value, dtype=s.dtype) for name, value in first.items()}
    extra["window"] = stopping.empty_window(xp, s.dtype)
    return State(model, {"log_likelihood": _log_likelihood(s, model)}, xp.asarray(False), extra)


def step(s: Schedule, state: State, options: Options) -> State:
    """Rounds over the modes, each multiplying a factor by the MTTKRP of counts over rates."""
    xp, scale = ops.namespace(s), ops.scale(s)
    momentum, floor = state.extra["momentum"], state.extra["floor"]

    def count_over_rate(counts: Array, model: Array) -> Array:
        return counts * (1 / scale) / _rates(s, counts, model)

    # Each factor is kept unnormalised, with its column sums. Only the shortest is rescaled.
    # That spares the others a pass to normalise them and another to weight them.
    shortest = s.shape.index(min(s.shape))

    def one_round(number: int, carry: _Round) -> _Round:
        weights, ahead, plain = carry[0], list(carry[1]), list(carry[2])
        power = momentum * xp.asarray(number < _ROUNDS_PER_STEP - 1).astype(s.dtype)

        def extrapolated(new: Array, old: Array, rescaling: Array) -> Array:
            change = xp.clip(new / old * rescaling, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            return new * xp.exp(power * xp.log(change))

        for mode in options.free_modes(s):
            factors = [factor for factor, _ in ahead]
            scaling = xp.maximum(weights, _LAST_FLOOR) / dense.hadamard(t for _, t in ahead)
            factors[shortest] = factors[shortest] * scaling[None, :]
            ratios = ops.reweighted_mttkrp(s, factors, mode, count_over_rate)
            weights, columns, totals = _floored(s, factors[mode], ratios, floor)
            before, totals_before = plain[mode]
            ahead[mode] = ops.map_columns(s, extrapolated, columns, before, totals_before / totals)
            plain[mode] = columns, totals
        return weights, ahead, plain

    first = [(factor, xp.ones_like(state.model.weights)) for factor in state.model.factors]
    carry = state.model.weights / scale, first, first
    weights, ahead, _ = dense.repeat(xp, _ROUNDS_PER_STEP, one_round, carry)
    factors = [factor / totals[None, :] for factor, totals in ahead]
    model, earlier = CPModel(weights * scale, factors), state.scores["log_likelihood"]
    score = _log_likelihood(s, model)
    total = xp.maximum(xp.sum(model.weights), scale)
    noise = 4 * xp.finfo(s.dtype).eps * (xp.abs(score) + total)
    kept = score >= earlier - noise
    model, score = jax.tree.map(
        lambda new, old: xp.where(kept, new, old), (model, score), (state.model, earlier)
    )
    # The floor lowers the log-likelihood per count by about its own size, so the run may converge
    # only once the floor is low.
    final = floor <= xp.maximum(options.tol, _LAST_FLOOR)
    converged, window = stopping.settled(
        xp, state.extra["window"], score - earlier, options.tol * total, noise
    )
    converged = converged & final & (kept | (momentum == 0))
    extra = {
        "window": window,
        "momentum": xp.asarray(kept).astype(s.dtype) * _MOMENTUM,
        "floor": xp.maximum(floor * xp.where(kept, _FLOOR_DECAY, _FLOOR_DECAY**4), _LAST_FLOOR),
    }
    return State(model, {"log_likelihood": score}, converged, extra)


def _log_likelihood(s: Schedule, model: CPModel) -> Array:
    xp, scale, (weights, factors) = ops.namespace(s), ops.scale(s), model

    def term(counts: Array, model: Array) -> Array:
        logs = xp.log(_rates(s, counts, model)) + xp.log(scale)
        # Values that were traced could not be refused, so a negative one spoils the score.
        return xp.where(counts < 0, xp.nan, counts * logs)

    scaled = [factors[0] * (weights / scale)[None, :], *factors[1:]]
    return ops.entry_sum(s, scaled, term) - xp.sum(weights)


def _distributions(s: Schedule, factor: Array) -> tuple[Array, Array]:
    """The columns' sums, and the columns scaled to sum to 1."""
    ones = ops.namespace(s).ones_like(factor[0])
    totals, columns, new_totals = _floored(s, factor, ones, _LAST_FLOOR)
    return totals, columns / new_totals[None, :]


def _floored(
    s: Schedule, factor: Array, ratios: Array, floor: Array | float
) -> tuple[Array, Array, Array]:
    """The column sums of `factor * ratios`, its columns over those, and their sums.

    No entry stays below `floor` times its column's mean.
    """
    xp, least = ops.namespace(s), floor / len(factor)
    update, totals = ops.map_columns(s, operator.mul, factor, ratios)
    scales = algebra.ratio(xp, 1, totals)
    return totals, *ops.map_columns(s, lambda a, b: xp.maximum(a * b, least), update, scales)


def _rates(s: Schedule, counts: Array, model: Array) -> Array:
    """The model's values in units of the tensor's norm, kept clear of zero."""
    xp = ops.namespace(s)
    return xp.maximum(model, counts * (1 / ops.scale(s)) * _least_rate(s) + xp.finfo(s.dtype).tiny)


def _least_rate(s: Schedule) -> float:
    """The smallest rate per count; counts over rates, and sums of those, then stay finite."""
    return float(ops.namespace(s).finfo(s.dtype).tiny) * 2.0**24


METHOD = Method(
    result=PoissonResult,
    family=CP(),
    passes=3 * _ROUNDS_PER_STEP,
    copies=2,
    kept=3,
    starts=starts.STARTS,
    init=init,
    step=step,
    upgrade=stopping.with_window,
)
