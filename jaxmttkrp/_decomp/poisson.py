"""Poisson CP for counts, by the alternating multiplicative updates of Chi and Kolda (2012)."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxmttkrp._api import as_schedule
from jaxmttkrp._decomp import dense, driver, starts
from jaxmttkrp._decomp.state import Method, State
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._kernels import ops
from jaxmttkrp._model import CPModel
from jaxmttkrp._schedule.layout import Array, Schedule

_UPDATES_PER_MODE = 10
# A multiplicative update never leaves zero, so no entry falls below this share of its column.
_FLOOR = 1e-12


class PoissonResult(NamedTuple):
    """What `cp_apr` returns. The log-likelihood is Σ x log m − Σ m, without the term in x!."""

    model: CPModel
    log_likelihood: Array
    log_likelihoods: Array
    iterations: Array
    converged: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `cp_apr`."""

    tol: Array


def cp_apr(
    x: Any,
    rank: int,
    key: Any = 0,
    init: Any = "random",
    max_iters: int = 100,
    tol: float = 1e-6,
    *,
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
    checkpoint: StrPath | None = None,
) -> PoissonResult:
    """Maximise the Poisson likelihood of counts over non-negative CP models.

    Absent entries are counts of zero. The run stops when a sweep changes the log-likelihood by
    less than `tol` per count. The other arguments are those of `cp_als`.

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
    watch = driver.Watch(progress, callback, checkpoint)
    options = Options(driver.amount(s, "tol", tol))
    return driver.run(METHOD, s, rank, key, init, max_iters, options, watch)


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep. Columns sum to 1, so weights are expected counts."""
    xp = ops.namespace(s)
    weights, factors = start.weights, []
    for factor in start.factors:
        weights = dense.ratio(xp, weights, xp.max(weights))
        sums, columns = _distributions(xp, xp.abs(factor))
        weights = weights * sums
        factors.append(columns)
    weights = xp.maximum(dense.ratio(xp, weights, xp.sum(weights)), _FLOOR) * ops.scale(s)
    scores = {"log_likelihood": xp.asarray(-xp.inf, dtype=s.dtype)}
    return State(CPModel(weights, factors), scores, xp.asarray(False), {})


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep. An update multiplies a factor by the MTTKRP of counts over rates."""
    xp, scale = ops.namespace(s), ops.scale(s)
    weights, factors = state.model.weights / scale, list(state.model.factors)
    tiny = xp.finfo(s.dtype).tiny

    def rates(counts: Array, model: Array) -> Array:
        return xp.maximum(model, counts / scale * _least_rate(s) + tiny)

    def update(mode: int, _: Any, scaled: Array) -> Array:
        current = [*factors[:mode], scaled, *factors[mode + 1 :]]
        return scaled * ops.reweighted_mttkrp(
            s, current, mode, lambda x, m: x / scale / rates(x, m)
        )

    for mode in range(len(factors)):
        scaled = factors[mode] * xp.maximum(weights, _FLOOR)
        scaled = dense.repeat(xp, _UPDATES_PER_MODE, functools.partial(update, mode), scaled)
        weights, factors[mode] = _distributions(xp, scaled)

    def term(counts: Array, model: Array) -> Array:
        # Values that were traced could not be refused, so a negative one spoils the score.
        return xp.where(counts < 0, xp.nan, counts * (xp.log(rates(counts, model)) + xp.log(scale)))

    total = xp.sum(weights) * scale
    score = ops.entry_sum(s, [factors[0] * weights, *factors[1:]], term) - total
    noise = 16 * xp.finfo(s.dtype).eps * (xp.abs(score) + total)
    gain = score - state.scores["log_likelihood"]
    converged = dense.settled(xp, gain, options.tol * xp.maximum(total, scale), noise)
    return State(CPModel(weights * scale, factors), {"log_likelihood": score}, converged, {})


def _distributions(xp: Any, factor: Array) -> tuple[Array, Array]:
    sums = xp.sum(factor, axis=0)
    columns = xp.maximum(dense.ratio(xp, factor, sums), _FLOOR)
    return sums, columns / xp.sum(columns, axis=0)


def _least_rate(s: Schedule) -> float:
    """The smallest rate per count; counts over rates, and sums of those, then stay finite."""
    return float(ops.namespace(s).finfo(s.dtype).tiny) * 2.0**24


def _answer(s: Schedule, state: State) -> CPModel:
    xp = ops.namespace(s)
    norms, factors = zip(*(dense.unit_columns(xp, f, 0) for f in state.model.factors), strict=True)
    return CPModel(dense.hadamard([state.model.weights, *norms]), list(factors))


METHOD = Method(
    name="cp_apr",
    score="log_likelihood",
    passes=3 * _UPDATES_PER_MODE,
    copies=4,
    starts=starts.STARTS,
    init=init,
    step=step,
    answer=_answer,
    result=lambda model, state, past, *end: PoissonResult(
        model, state.scores["log_likelihood"], past["log_likelihood"], *end
    ),
)
