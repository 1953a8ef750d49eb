"""Tensor completion: a CP model of the stored entries alone.

`bayes` learns how much to regularise, and `ridge` takes that from the caller. This file adds
held-out entries to both.
"""

import math
from collections.abc import Callable
from types import ModuleType

import numpy as np

from jaxmttkrp._dense import sums
from jaxmttkrp._interop import as_tensor
from jaxmttkrp._interop.missing import without_missing
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._methods.results import CompletionResult
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import driver, slices, starts
from jaxmttkrp._solvers.completion import bayes, pilot, problem, ridge
from jaxmttkrp._solvers.completion.problem import Options
from jaxmttkrp._solvers.cp import CP, norm_if_full
from jaxmttkrp._solvers.state import Histories, Method, State
from jaxmttkrp._tensor.matching import Axes, reindexed
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._tensor.origin import warn_of_summed_repeats
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.errors import warn

_PATIENCE = 5


def cp_complete(
    x: object,
    rank: int,
    key: starts.Key = 0,
    init: object = "pilot",
    max_iters: int = 100,
    tol: float = 1e-5,
    *,
    reg: float | None = None,
    validation: object = None,
    mask: object = None,
    nonnegative: bool | driver.Modes = False,
    fixed_modes: driver.Modes = (),
    sort: bool = True,
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
    checkpoint: StrPath | None = None,
) -> CompletionResult:
    """Fit the stored entries, zeros too, and take absent ones as unknown.

    By default the noise, and how far each factor column may vary, are learned from the data. Spare
    components then fade, and a slice with no entry gets a typical row. The other arguments are
    those of `cp_als`.

    Args:
        x: a schedule or a tensor. In a dense array, NaN or a NumPy mask marks what is missing.
        init: as for `cp_als`, or `"pilot"`: a short run at a higher rank, reduced to `rank`.
        reg: minimise the squared error plus `reg * density * ‖weights‖²` instead, where the
            density leaves out empty slices. Those get rows of zeros.
        validation: a tensor of held-out entries, matched by label. The run then stops once their
            error has not fallen for five sweeps, and returns the model that had the least.
        mask: for a dense `x`, an array of its shape that is true where the entry is known.
        fixed_modes: as for `cp_als`. If only one mode is free and there is no `reg`, its rows
            without entries keep their values in `init`, and the other rows are drawn towards them.

    >>> from jaxmttkrp import predict
    >>> table = np.outer([1, 2, 3, 4], [1.0, 2, 3, 4])
    >>> table[3, 3] = np.nan
    >>> round(float(predict(cp_complete(table, 1), [[3, 3]])[0]), 1)
    16.0
    """
    warn_of_summed_repeats(x)
    s = as_schedule(without_missing(x, mask))
    if math.prod(s.shape) > float(np.finfo(s.dtype).max):
        raise ValueError(
            f"the weights of a full tensor of shape {s.shape} are too large for {s.dtype}; "
            "use float64, or drop its empty slices"
        )
    options = Options(
        None if reg is None else driver.amount(s, "reg", reg),
        None if validation is None else _held_out(s, validation),
        driver.all_or_some_modes(s, "nonnegative", nonnegative),
    )
    if not (fixed_modes := driver.modes(s, "fixed_modes", fixed_modes)):
        slices.warn_if_all_ones(s)
    shared = driver.Shared(
        rank, key, init, max_iters, tol, fixed_modes, sort, progress, callback, checkpoint
    )
    return driver.run(METHOD if reg is None else _WITH_RIDGE, s, options, shared)


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep."""
    start = starts.with_signs_allowed(s, start, options.nonnegative, options.free_modes(s))
    state = _way(options).init(s, start, options)
    if options.validation is None:
        return state
    worst = state.scores["objective"]
    extra = state.extra | _as_best(state.model, -worst, worst)
    return state._replace(scores=state.scores | {"validation_error": worst}, extra=extra)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep. With held-out entries, it also keeps the model that has predicted them best."""
    state = _way(options).step(s, state, options)
    if options.validation is None:
        return state
    xp, unit, (coords, values) = ops.namespace(s), problem.unit(s), options.validation
    weights, factors = state.model
    scaled = [factors[0] * (weights / unit)[None, :], *factors[1:]]
    squares = (ops.model_at(s, scaled, coords) - values / unit) ** 2
    error = xp.sqrt(sums.summed(squares) / len(squares)) * unit
    extra = state.extra | {"waited": state.extra["waited"] + 1}
    best = _as_best(state.model, state.scores["fit"], error)
    extra |= {k: xp.where(error < extra["best_error"], v, extra[k]) for k, v in best.items()}
    converged = state.converged | ((extra["waited"] >= _PATIENCE) & (options.tol > 0))
    return State(state.model, state.scores | {"validation_error": error}, converged, extra)


def _way(options: Options) -> ModuleType:
    return bayes if options.reg is None else ridge


def _held_out(s: Schedule, validation: object) -> tuple[Array, Array]:
    if isinstance(validation, Schedule):
        raise TypeError("validation must be a tensor, not a schedule")
    v = as_tensor(without_missing(validation))
    axes = Axes(s.mode_names, s._labels or [None] * len(s.shape))
    coords = reindexed(v, "validation", axes, s.shape)
    if not (is_known := (coords >= 0).all(axis=1)).any():
        raise ValueError("every entry of validation has a label that the tensor lacks")
    if unknown := np.count_nonzero(~is_known):
        warn(
            f"{unknown:,} of validation's {v.nnz:,} entries are left out, as the tensor lacks "
            "their labels"
        )
    return coords[is_known].T, v.values[is_known].astype(s.dtype)


def _as_best(model: CPModel, fit: Array, error: Array) -> dict[str, Array]:
    factors = {f"best_factor{mode}": factor for mode, factor in enumerate(model.factors)}
    waited = error.__array_namespace__().zeros_like(error)
    scalars = {"best_fit": fit, "best_error": error, "waited": waited}
    return {"best_weights": model.weights, **factors, **scalars}


def _best_model(state: State) -> CPModel:
    if "best_weights" not in state.extra:
        return state.model
    modes = range(len(state.model.factors))
    return CPModel(state.extra["best_weights"], [state.extra[f"best_factor{m}"] for m in modes])


def _scores(state: State, past: Histories) -> tuple[Array | None, ...]:
    fit = state.extra.get("best_fit", state.scores["fit"])
    return fit, past["fit"], past["objective"], past.get("validation_error")


METHOD = Method(
    result=CompletionResult,
    family=CP(chosen=_best_model, typical_norm=norm_if_full),
    passes=3 * (ridge.CG_STEPS + 1),
    copies=3,
    kept=2,
    starts=(*starts.STARTS, ("pilot", pilot.centred_start)),
    init=init,
    step=step,
    scores=_scores,
    upgrade=bayes.upgrade,
)
_WITH_RIDGE = METHOD._replace(
    copies=5,
    starts=(*starts.STARTS, ("pilot", pilot.plain_start)),
    upgrade=lambda stored, _: stored,
)
