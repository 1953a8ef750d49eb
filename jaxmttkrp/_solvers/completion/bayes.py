"""Completion that learns its own regularisation, by mean-field variational Bayes.

The entries of each factor column have a Gaussian prior, with a centre and a spread (a variance) of
its own, and the values have Gaussian noise. Each factor entry is known up to a mean, which is the
model, and a variance. A sweep improves all of these in turn, and each update lowers the free
energy, which per stored entry is half of

    log(noise) + Σ over factor entries of 2 KL(entry ‖ its prior) / nnz

plus a constant. The objective is the exponential of that sum: the expected squared error, times a
penalty that grows with the KL divergence. A component that lowers the error by less than it adds to
the penalty shrinks to zero.

The state's weights all stay at `problem.unit`, and its columns are scaled only in the answer.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from jaxmttkrp._dense import algebra, sums
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, slices, stopping
from jaxmttkrp._solvers.completion import problem, ridge, rows
from jaxmttkrp._solvers.completion.problem import Options
from jaxmttkrp._solvers.state import State
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

_CG_STEPS = 2
# A row goes this many times as far as its update says. Below 2 that still lowers a quadratic.
_OVERSHOOT = 1.6
# The most noise to begin with, as a share of the values' variance. More would silence components
# before they have found their signal.
_FIRST_NOISE = 0.1
# It keeps the preconditioner invertible in single precision when components are alike.
_DAMPING = 1e-4


def pilot_start(s: Schedule, rank: int, words: Array) -> CPModel:
    """The ridge's pilot run. Where the mean is most of the data, it has a component to itself.

    That run's ridge is relative to the values, so it would wipe out what varies around such a mean.
    """
    xp = ops.namespace(s)
    mean, variance = problem.mean_and_variance(s)
    centred = mean**2 > variance
    spread = xp.where(centred, xp.sqrt(variance + _least_noise(s)), 1)
    weights, factors = ridge.pilot_start(s, rank, words, xp.where(centred, mean, 0), spread)
    replaced = centred & (xp.arange(rank, dtype=xp.int32) == xp.argmin(weights).astype(xp.int32))
    level = mean * problem.unit(s) * float(np.prod(np.sqrt(s.shape)))
    factors = [xp.where(replaced[None, :], len(f) ** -0.5, f) for f in factors]
    return CPModel(xp.where(replaced, level, weights * spread), factors)


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep: the start taken as certain, under wide priors."""
    xp, free = ops.namespace(s), options.free_modes(s)
    weights, factors = _spread_out(xp, start, problem.unit(s), free[0] if free else 0)
    variance = problem.mean_and_variance(s)[1] + _least_noise(s)
    noise = xp.minimum(problem.squared_error(s, factors), _FIRST_NOISE * variance)
    extra = slices.slice_counts(s) | {"noise": noise + _least_noise(s), "variance": variance}
    for mode in free:
        factor, examples = factors[mode], extra[f"counts{mode}"] > 0
        if len(free) == 1:
            # New rows are being added to a model, and its own rows show what to expect of them.
            examples = examples | xp.any(factor != 0, axis=1, keepdims=True)
        extra[f"examples{mode}"] = examples = examples.astype(s.dtype)
        extra[f"variances{mode}"] = xp.zeros_like(factor)
        extra[f"spread{mode}"] = _average(factor**2, examples) + variance / start.rank
    worst = xp.asarray(xp.inf, dtype=s.dtype)
    scores = {"fit": -worst, "objective": worst}
    return State(CPModel(weights, factors), scores, xp.asarray(False), extra)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep: each free mode's means, variances and prior, and then the noise."""
    xp, extra, factors = ops.namespace(s), dict(state.extra), list(state.model.factors)
    model_variance = divergence = xp.zeros((), s.dtype)
    for mode in options.free_modes(s):
        factors[mode], model_variance, own_divergence = _update(s, factors, mode, extra, options)
        divergence = divergence + own_divergence
    squared = problem.squared_error(s, factors)
    extra["noise"] = squared + model_variance / ops.count(s) + _least_noise(s)
    objective = extra["noise"] * xp.exp(xp.minimum(divergence / ops.count(s), 40))
    # Gains count against the values' spread, since a large mean is no sign of a good fit.
    gain = xp.sqrt(state.scores["objective"]) - xp.sqrt(objective)
    tol = options.tol * xp.sqrt(extra["variance"])
    converged = stopping.settled_at_once(xp, gain, tol, 16 * xp.finfo(s.dtype).eps)
    scores = {"fit": 1 - xp.sqrt(squared), "objective": objective}
    return State(CPModel(state.model.weights, factors), scores, converged, extra)


def upgrade(stored: dict[str, Any], first: dict[str, Any]) -> dict[str, Any]:
    """Go on from the model in a checkpoint of version 0.1, whose default was a ridge."""
    if "extra_noise" in stored:
        return stored
    names = [name for name in first if name.startswith("factor")]
    model = CPModel(stored["weights"], [stored[name] for name in names])
    weights, factors = _spread_out(np, model, first["weights"][0], 0)
    afresh = {name: first[name] for name in ("score_objective", "converged")}
    return first | stored | afresh | dict(zip(names, factors, strict=True), weights=weights)


def _update(
    s: Schedule, factors: list[Array], mode: int, extra: dict[str, Array], options: Options
) -> tuple[Array, Array, Array]:
    """A mode's new means. Its new variances and prior go into `extra`.

    With them come the model's variance summed over the stored entries, and twice the mode's KL.
    """
    xp, unit, noise = ops.namespace(s), problem.unit(s), extra["noise"]
    old, seen, examples = factors[mode], extra[f"counts{mode}"] > 0, extra[f"examples{mode}"]
    nonnegative = mode in options.nonnegative
    # If one row is all there is to fit, it would be its own centre, and be held back by nothing.
    has_centre = ((sums.total(examples) > 1) | (len(options.free_modes(s)) > 1)).astype(s.dtype)
    known, unknown = _slice_moments(s, factors, mode, extra)
    shrinkage = noise / extra[f"spread{mode}"]
    diagonal = known + unknown + shrinkage
    precondition = _preconditioner(s, factors, mode, extra, diagonal)
    anchor = shrinkage * has_centre * _average(old, examples)
    equations = rows.RowProblem(
        lambda x: x / unit, unknown + shrinkage, anchor, diagonal, precondition, nonnegative
    )
    change = rows.improved(s, factors, mode, equations, _CG_STEPS) - old
    means = xp.where(seen, old + (1 if nonnegative else _OVERSHOOT) * change, old)
    variances = noise / diagonal

    typical = _average(means, examples)
    squares = (means - has_centre * typical) ** 2 + xp.where(seen, variances, 0)
    spread = _average(squares, examples) + xp.finfo(s.dtype).tiny ** 0.5
    extra[f"variances{mode}"], extra[f"spread{mode}"] = variances, spread
    divergence = xp.where(seen, xp.log(spread / variances) + (squares / spread - 1), 0)
    model_variance = (known + unknown) * variances + unknown * means**2
    means = xp.where(examples > 0, means, typical)
    return means, sums.total(model_variance), sums.total(divergence)


def _slice_moments(
    s: Schedule, factors: list[Array], mode: int, extra: dict[str, Array]
) -> tuple[Array, Array]:
    """Each slice's sums of k̄² and of the variance of k, the product of the other modes' rows.

    That variance is Π (a² + v) − Π a², which cancels when the variances are small. So it is
    added up from a term per mode: v there, times a² in the modes before and a² + v in those after.
    """
    xp, order, rank = ops.namespace(s), len(factors), factors[0].shape[1]
    uncertain = [m for m in range(order) if m != mode and f"variances{m}" in extra]

    def terms(m: int) -> Array:
        squares, variances = factors[m] ** 2, extra[f"variances{m}"] if m in uncertain else 0
        parts = [variances if m == k else squares + variances * float(m > k) for k in uncertain]
        return xp.concatenate([squares, *parts], axis=1)

    both = slices.slice_sums(s, [terms(m) for m in range(order)], mode)
    known, *parts = (both[:, k : k + rank] for k in range(0, both.shape[1], rank))
    return known, sum(parts, xp.zeros_like(known))


def _preconditioner(
    s: Schedule, factors: list[Array], mode: int, extra: dict[str, Array], diagonal: Array
) -> Callable[[Array], Array]:
    """A solver for rows that have their own `diagonal`, and the correlations of a typical row."""
    xp, others = ops.namespace(s), [m for m in range(len(factors)) if m != mode]
    shares = {m: extra[f"counts{m}"] / ops.count(s) for m in others}
    typical = dense.hadamard(
        sums.column_products(factors[m] * shares[m], factors[m]) for m in others
    )
    # The diagonal that `typical` itself implies may be larger, where the entries are not at random.
    seen = (extra[f"counts{mode}"] > 0).astype(s.dtype)
    sizes = sums.column_sums(diagonal * seen) / ops.count(s)
    scales = (xp.maximum(sizes, xp.diagonal(typical)) * (1 + _DAMPING)) ** -0.5
    unit = xp.eye(len(typical), dtype=bool)
    inverse = algebra.definite_inverse(
        xp, xp.where(unit, 1, typical * scales[:, None] * scales[None, :])
    )
    roots = 1 / xp.sqrt(diagonal)
    return lambda residual: sums.matmul(residual * roots, inverse) * roots


def _spread_out(xp: ModuleType, model: CPModel, unit: Array, carrier: int) -> CPModel:
    """A model of unit columns as one with entries near 1, and its sizes in the mode `carrier`."""
    factors = [factor * len(factor) ** 0.5 for factor in model.factors]
    sizes = model.weights / unit / float(np.prod(np.sqrt(model.shape)))
    factors[carrier] = factors[carrier] * sizes[None, :]
    return CPModel(xp.ones_like(sizes) * unit, factors)


def _average(matrix: Array, examples: Array) -> Array:
    """The mean of the rows for which `examples` is 1, as a matrix of one row."""
    return sums.column_sums(matrix * examples)[None, :] / sums.total(examples)


def _least_noise(s: Schedule) -> float:
    """The variance that rounding adds."""
    return float(np.finfo(s.dtype).eps) ** 2
