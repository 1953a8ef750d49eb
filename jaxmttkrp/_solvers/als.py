"""CP by alternating least squares."""

import dataclasses
from collections.abc import Callable

import jax

from jaxmttkrp._dense import sums
from jaxmttkrp._dense.algebra import HEADROOM, Overshoot, Solution
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._methods.results import CPResult
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, driver, lasso, nonnegative, starts, stopping
from jaxmttkrp._solvers.cp import CP
from jaxmttkrp._solvers.state import Method, SharedOptions, State, static
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.checks import checked_switch

# An accelerated sweep k, from 0, goes past each update by k / (k + _RAMP) of its change, up to a
# limit. Overshooting by b speeds up a slow run (1 + b) / (1 − b) times, but no error can then
# shrink by more than the factor b per sweep.
_RAMP, _MOST_OVERSHOOT = 3, 0.8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `cp_als`."""

    reg: Array | float = 0.0
    nonnegative: tuple[int, ...] = static(())
    l1: dict[int, Array] | None = None
    accelerate: bool = static(False)


def cp_als(
    x: object,
    rank: int,
    key: starts.Key = 0,
    init: object = "random",
    max_iters: int = 50,
    tol: float = 1e-5,
    *,
    nonnegative: bool | driver.Modes = False,
    reg: float = 0.0,
    l1: lasso.Amounts = 0.0,
    accelerate: bool = False,
    fixed_modes: driver.Modes = (),
    sort: bool = True,
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
    checkpoint: StrPath | None = None,
) -> CPResult:
    """Minimise ‖X − M‖² + reg ‖weights‖² over CP models M, taking absent entries as zeros.

    Args:
        x: a schedule, or a tensor to schedule.
        rank: the number of components. Static under `jit`, like `max_iters` and the modes.
        key: an int or a JAX key, for a named `init`.
        init: `"random"`, `"svd"`, a list of factors or a model.
        max_iters: the most sweeps. A sweep updates modes 0, 1, … in turn.
        tol: stop when the fit changes by less. 0 runs exactly `max_iters` sweeps.
        nonnegative: `True`, or the modes whose factors must have no negative entry.
        reg: the weight of the ridge term.
        l1: makes factors sparse: loadings shrink by about this times their column's mean size,
            and smaller ones become exactly zero. One number, one per mode, or `{mode: number}`.
        accelerate: whether to go past each update, which most often saves two sweeps in three.
        fixed_modes: modes that keep the columns of `init`, scaled and sorted like the others.
            Here and elsewhere, a mode is its number or its name.
        sort: whether the heaviest component comes first. If not, they keep the order of `init`.
        progress: whether to show a progress bar.
        callback: called with the number and the fit of each sweep, a few sweeps at a time.
        checkpoint: a file that keeps the run's state, and that the same call resumes from.

    >>> result = cp_als([[1, 2], [2, 4]], 1)
    >>> round(float(result.model.weights[0]), 3), round(float(result.fit), 2)
    (5.0, 1.0)
    """
    s = as_schedule(x)
    options = Options(
        driver.amount(s, "reg", reg),
        driver.all_or_some_modes(s, "nonnegative", nonnegative),
        lasso.checked_amounts(s, l1) or None,
        checked_switch("accelerate", accelerate),
    )
    shared = driver.Shared(
        rank, key, init, max_iters, tol, fixed_modes, sort, progress, callback, checkpoint
    )
    return driver.run(METHOD, s, options, shared)


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep."""
    xp = ops.namespace(s)
    start = starts.with_signs_allowed(s, start, options.nonnegative, options.free_modes(s))
    ones = xp.ones_like(start.weights)
    norms, columns, grams = zip(*(ops.normalised(s, f, ones) for f in start.factors), strict=True)
    model = CPModel(dense.hadamard([start.weights, *norms]), list(columns))
    fit = xp.asarray(-xp.inf, dtype=s.dtype)
    extra = {"grams": xp.stack(grams), "window": stopping.empty_window(xp, s.dtype)}
    if options.accelerate:
        extra["sweeps"] = xp.zeros((), s.dtype)
    return State(model, {"fit": fit}, xp.asarray(False), extra)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep: each free factor in turn solves `A @ (⊛ other Grams + reg I) = MTTKRP`.

    The state's columns have lengths only near 1. The Gram matrices hold the exact lengths, and the
    driver normalises the answer.
    """
    xp, sweep, scale = ops.namespace(s), ops.Sweep(s), ops.scale(s)
    factors, grams = list(state.model.factors), list(state.extra["grams"])
    weights = state.model.weights / scale
    free, l1, extra = options.free_modes(s), options.l1 or {}, dict(state.extra)
    beta = None
    if options.accelerate and len(free) > 1:  # a single free mode has nothing to hasten
        # An update minimises a quadratic, so overshooting it by less than 1 still gains.
        beta = xp.minimum(extra["sweeps"] / (extra["sweeps"] + _RAMP), _MOST_OVERSHOOT)
        extra["sweeps"] = extra["sweeps"] + 1

    for mode in free:
        # The threshold of an l1 term depends on all of a column.
        rows = ops.rows_to_update(s, mode, independent=mode not in l1)
        rhs, (old, old_weights) = (
            sweep.mttkrp(factors, mode, rows),
            rows.own(factors[mode], weights),
        )
        others = (lasso.as_ridge(xp, l1[m], factors[m], grams[m]) for m in l1 if m != mode)
        ridge = sum(others, options.reg)
        diagonal = 1 + xp.eye(len(weights), dtype=s.dtype) * xp.reshape(ridge, (1, -1))
        normal = dense.hadamard([diagonal, *grams[:mode], *grams[mode + 1 :]])
        if mode in options.nonnegative or mode in l1:
            # The ridge has lengthened the diagonal, which the threshold is relative to.
            own_l1 = l1[mode] / xp.diagonal(diagonal) if mode in l1 else None
            positive, passes = mode in options.nonnegative, nonnegative.passes(s, factors[mode])
            solution = _constrained(
                s, old, old_weights, rhs, normal, positive, own_l1, beta, passes
            )
        else:
            overshoot = None if beta is None else Overshoot(old, beta)
            solution = ops.least_squares(s, rhs, normal, old_weights, overshoot)
        weights, factors[mode], grams[mode], inner = rows.joined(solution)
    if not free:
        inner = _inner(s, sweep.mttkrp(factors, 0), factors[0], weights)

    # ‖X − M‖² = ‖X‖² − 2 <X, M> + ‖M‖², and the last MTTKRP gives <X, M>.
    terms = dense.hadamard(grams) * weights[:, None] * weights[None, :]
    squared = (ops.norm(s) / scale) ** 2 - 2 * inner + sums.total(terms)
    eps = xp.finfo(s.dtype).eps
    fit = 1 - xp.where(squared <= 0, 0, xp.sqrt(xp.maximum(squared, eps**2)))
    rounding = 16 * eps * (1 + sums.total(xp.abs(terms)))
    noise = rounding / xp.sqrt(xp.maximum(squared, rounding))
    gain, exact = fit - state.scores["fit"], 4 * squared <= rounding
    converged, window = stopping.settled(xp, extra["window"], gain, options.tol, noise, exact)
    extra |= {"grams": xp.stack(grams), "window": window}
    return State(CPModel(weights * scale, factors), {"fit": fit}, converged, extra)


def _constrained(
    s: Schedule,
    columns: Array,
    weights: Array,
    rhs: Array,
    normal: Array,
    positive: bool,
    l1: Array | None,
    beta: Array | None,
    passes: int,
) -> Solution:
    """`ops.least_squares` for a factor that is non-negative, sparse or both."""
    xp, target = ops.namespace(s), rhs * (HEADROOM / ops.scale(s))
    old = columns * (weights * HEADROOM)[None, :]
    if l1 is None:
        update = ops.hals(s, old, target, normal, passes)
    else:
        update = lasso.update(xp, old, target, normal, l1, positive, passes)
    if beta is not None:
        # Zeros stay, and no entry overshoots through zero.
        beyond = update + beta * (update - old)
        update = xp.where(beyond * xp.sign(update) > 0, beyond, 0)
    norms, columns, gram = ops.normalised(s, update, weights * HEADROOM)
    return Solution(norms / HEADROOM, columns, gram, _inner(s, rhs, columns, norms / HEADROOM))


def _inner(s: Schedule, rhs: Array, columns: Array, weights: Array) -> Array:
    return sums.total(rhs * (1 / ops.scale(s)) * columns * weights[None, :])


METHOD = Method(
    result=CPResult,
    family=CP(grams=lambda state: state.extra["grams"]),
    passes=1,
    copies=0,
    kept=1,
    starts=starts.STARTS,
    init=init,
    step=step,
    upgrade=stopping.with_window,
    # The passes of a constrained update depend on the rank, and their cost on every column.
    pads=lambda options: not (options.nonnegative or options.l1 or options.fixed_modes),
    loops_in_xla=lambda options: bool(options.l1),
)
