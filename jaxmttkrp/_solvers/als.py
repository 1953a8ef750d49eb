"""CP by alternating least squares."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxmttkrp._backends import sums
from jaxmttkrp._backends.algebra import HEADROOM, unit_columns_and_gram
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._schedule.layout import Array, Schedule
from jaxmttkrp._solvers import dense, driver, nonnegative, starts
from jaxmttkrp._solvers.state import Method, SharedOptions, State, static
from jaxmttkrp._tensor.model import CPModel


class CPResult(NamedTuple):
    """What `cp_als` returns. The fit is 1 − ‖X − M‖ / ‖X‖; `fits[:iterations]` is its history."""

    model: CPModel
    fit: Array
    fits: Array
    iterations: Array
    converged: Array

    @property
    def score(self) -> Array:
        """`fit`, under the name that every solver's result has."""
        return self.fit

    @property
    def history(self) -> Array:
        """`fits`, under the name that every solver's result has."""
        return self.fits


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `cp_als`."""

    reg: Array = 0.0
    nonnegative: tuple[int, ...] = static(())


def cp_als(
    x: Any,
    rank: int,
    key: Any = 0,
    init: Any = "random",
    max_iters: int = 50,
    tol: float = 1e-5,
    *,
    nonnegative: bool | driver.Modes = False,
    reg: float = 0.0,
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
        driver.amount(s, "reg", reg), driver.all_or_some_modes(s, "nonnegative", nonnegative)
    )
    shared = driver.Shared(
        rank, key, init, max_iters, tol, fixed_modes, sort, progress, callback, checkpoint
    )
    return driver.run(METHOD, s, options, shared)


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep."""
    xp = ops.namespace(s)
    clipped = set(options.nonnegative) - set(options.fixed_modes)
    given = (xp.abs(f) if mode in clipped else f for mode, f in enumerate(start.factors))
    norms, factors, grams = zip(*(unit_columns_and_gram(xp, f) for f in given), strict=True)
    model = CPModel(dense.hadamard([start.weights, *norms]), list(factors))
    fit = xp.asarray(-xp.inf, dtype=s.dtype)
    return State(model, {"fit": fit}, xp.asarray(False), {"grams": xp.stack(grams)})


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep: each free factor in turn solves `A @ (⊛ other Grams + reg I) = MTTKRP`.

    The state's columns have lengths near 1, which the Gram matrices tell and `answer` removes.
    """
    xp, sweep, scale = ops.namespace(s), ops.Sweep(s), ops.scale(s)
    factors, grams = list(state.model.factors), list(state.extra["grams"])
    weights = state.model.weights / scale
    ridge = 1 + options.reg * xp.eye(len(weights), dtype=s.dtype)
    free = options.free_modes(s)

    for mode in free:
        rhs = sweep.mttkrp(factors, mode)
        normal = dense.hadamard([*grams[:mode], *grams[mode + 1 :], ridge])
        if mode not in options.nonnegative:
            weights, factors[mode], grams[mode], inner = ops.least_squares(s, rhs, normal, weights)
            continue
        guess = factors[mode] * (weights * HEADROOM)[None, :]
        update = nonnegative.improve(xp, guess, rhs * (HEADROOM / scale), normal, s.nnz)
        norms, factors[mode], grams[mode] = unit_columns_and_gram(xp, update)
        weights = norms / HEADROOM
    if not free:
        mode, rhs = 0, sweep.mttkrp(factors, 0)
    if not free or mode in options.nonnegative:
        inner = sums.total(rhs * (1 / scale) * factors[mode] * weights[None, :])

    # ‖X − M‖² = ‖X‖² − 2 <X, M> + ‖M‖², and the last MTTKRP gives <X, M>.
    terms = dense.hadamard(grams) * weights[:, None] * weights[None, :]
    squared = (ops.norm(s) / scale) ** 2 - 2 * inner + xp.sum(terms)
    eps = xp.finfo(s.dtype).eps
    error = xp.where(squared <= 0, 0, xp.sqrt(xp.maximum(squared, eps**2)))
    rounding = 16 * eps * (1 + xp.sum(xp.abs(terms)))
    noise = rounding / xp.sqrt(xp.maximum(squared, rounding))
    converged = dense.settled(xp, 1 - error - state.scores["fit"], options.tol, noise)
    model = CPModel(weights * scale, factors)
    return State(model, {"fit": 1 - error}, converged, {"grams": xp.stack(grams)})


def answer(s: Schedule, state: State) -> CPModel:
    """The state's model with columns of length 1."""
    xp = ops.namespace(s)
    norms = [xp.sqrt(xp.diagonal(gram)) for gram in state.extra["grams"]]
    factors = [f * (1 / n)[None, :] for f, n in zip(state.model.factors, norms, strict=True)]
    return CPModel(dense.hadamard([state.model.weights, *norms]), factors)


METHOD = Method(
    name="als",
    passes=1,
    copies=3,
    starts=starts.STARTS,
    init=init,
    step=step,
    answer=answer,
    result=lambda model, state, past, *end: CPResult(model, state.scores["fit"], past["fit"], *end),
)
