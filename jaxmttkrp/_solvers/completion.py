"""Tensor completion: a CP model of the stored entries alone, by alternating least squares.

Each row of a factor has normal equations of its own, and forming them would take rank² numbers
per row or per nonzero. Conjugate gradients only multiply by them, which is an MTTKRP whose values
are a model's, and run for all rows at once.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmttkrp._backends import sums
from jaxmttkrp._interop import as_tensor
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._schedule.layout import Array, Schedule
from jaxmttkrp._solvers import dense, driver, starts
from jaxmttkrp._solvers.state import Method, SharedOptions, State
from jaxmttkrp._tensor.model import CPModel

_CG_STEPS = 3
_PATIENCE = 5
# The pilot run: its extra components, its sweeps, and its first ridge and ratio per sweep.
_PILOT_EXTRA, _PILOT_SWEEPS, _PILOT_RIDGE, _PILOT_DECAY = 12, 24, 0.5, 0.82


class CompletionResult(NamedTuple):
    """What `cp_complete` returns, with histories in `[:iterations]`.

    Attributes:
        fit: 1 − ‖X − M‖ / ‖X‖ over the stored entries.
        objectives: the squared error plus the ridge term, over ‖X‖².
        validation_errors: the root mean square error of the held-out entries, or `None`.
    """

    model: CPModel
    fit: Array
    fits: Array
    objectives: Array
    validation_errors: Array | None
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

    @property
    def merit(self) -> Array:
        """What `best_of` maximises: minus the least held-out error, or else the fit."""
        return self.fit if self.validation_errors is None else -self.validation_errors.min()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `cp_complete`. `validation` is a pair of coordinates and values."""

    reg: Array | None = None
    validation: tuple[Array, Array] | None = None


def cp_complete(
    x: Any,
    rank: int,
    key: Any = 0,
    init: Any = "pilot",
    max_iters: int = 100,
    tol: float = 1e-5,
    *,
    reg: float | None = None,
    validation: Any = None,
    fixed_modes: driver.Modes = (),
    sort: bool = True,
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
    checkpoint: StrPath | None = None,
) -> CompletionResult:
    """Fit the stored entries, zeros too, and take absent ones as unknown.

    It minimises the squared error of the stored entries plus `reg * density * ‖weights‖²`, where
    the density leaves out empty slices. The other arguments are those of `cp_als`.

    Args:
        init: as for `cp_als`, or `"pilot"`: a short run at a higher rank, reduced to `rank`.
        reg: the weight of the ridge term. By default it follows the error down, so it ends near
            zero for exact data and stays high for noisy data with few entries per parameter.
        validation: a tensor of held-out entries. The run then stops once their error has not
            fallen for five sweeps, and returns the model that had the least.
    """
    s = as_schedule(x)
    if math.prod(s.shape) > float(np.finfo(s.dtype).max):
        raise ValueError(
            f"the weights of a full tensor of shape {s.shape} are too large for {s.dtype}; "
            "use float64, or drop its empty slices"
        )
    held_out = None
    if validation is not None:
        if isinstance(validation, Schedule):
            raise TypeError("validation must be a tensor, not a schedule")
        v = as_tensor(validation)
        if v.ndim != len(s.shape) or np.any(np.greater(v.shape, s.shape)):
            raise ValueError(f"validation has shape {v.shape}, which does not fit in {s.shape}")
        held_out = (v.coords.T, v.values.astype(s.dtype))
    ridge = None if reg is None else driver.amount(s, "reg", reg)
    shared = driver.Shared(
        rank, key, init, max_iters, tol, fixed_modes, sort, progress, callback, checkpoint
    )
    return driver.run(METHOD, s, Options(ridge, held_out), shared)


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep. A slice with no entry gets a row of zeros."""
    xp, unit = ops.namespace(s), _unit(s)
    ones = [xp.ones((length, 1), dtype=s.dtype) for length in s.shape]
    extra = {
        f"counts{mode}": ops.reweighted_mttkrp(s, ones, mode, lambda x, _: xp.ones_like(x))
        for mode in range(len(ones))
    }
    seen = [(counts > 0).astype(s.dtype) for counts in extra.values()]
    seen = [ones[m] if m in options.fixed_modes else rows for m, rows in enumerate(seen)]
    pairs = zip(start.factors, seen, strict=True)
    norms, factors = zip(
        *(dense.unit_columns(xp, f * rows, rows / xp.sqrt(xp.sum(rows))) for f, rows in pairs),
        strict=True,
    )
    model = CPModel(dense.hadamard([start.weights, *norms]), list(factors))
    state = State(model, {}, xp.asarray(False), extra)

    worst = xp.asarray(xp.inf, dtype=s.dtype)
    scores = {"fit": -worst, "objective": worst}
    if options.reg is None:
        squared = _squared_error(s, [factors[0] * (model.weights / unit), *factors[1:]])
        extra["ridge"] = _suited_ridge(s, state, xp.minimum(squared, 1))
    else:
        extra["ridge"] = xp.asarray(options.reg)
    if options.validation is not None:
        scores["validation_error"] = worst
        extra |= _as_best(model, -worst, worst)
    return state._replace(scores=scores)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep. It works with values and factor entries whose mean squares are 1."""
    xp, unit, extra = ops.namespace(s), _unit(s), dict(state.extra)
    counts, sizes = _counts(s, state)
    roots = [xp.sqrt(size) for size in sizes]
    weights = state.model.weights / unit / dense.hadamard(roots)
    factors = [factor * root for factor, root in zip(state.model.factors, roots, strict=True)]

    def moments(mode: int) -> Array:
        return sums.matmul((factors[mode] * (counts[mode] / float(s.nnz))).T, factors[mode])

    means = [moments(mode) for mode in range(len(factors))]
    columns = list(state.model.factors)
    for mode in options.free_modes(s):
        root = roots[mode]
        typical = dense.hadamard(means[:mode] + means[mode + 1 :])
        ridge = extra["ridge"] * float(s.nnz) / sizes[mode]
        factors[mode] = factors[mode] * weights
        update = _improved(s, factors, mode, ridge, typical, counts[mode])
        norms, columns[mode] = dense.unit_columns(xp, update, columns[mode])
        weights, factors[mode] = norms / root, columns[mode] * root
        means[mode] = moments(mode)
    factors[-1] = factors[-1] * weights

    model = CPModel(weights * dense.hadamard(roots) * unit, columns)
    squared = _squared_error(s, factors)
    objective = squared + extra["ridge"] * xp.sum(weights**2)
    scores = {"fit": 1 - xp.sqrt(squared), "objective": objective}
    gain = xp.sqrt(state.scores["objective"]) - xp.sqrt(objective)
    converged = dense.settled(xp, gain, options.tol, 16 * xp.finfo(s.dtype).eps)
    if options.reg is None:
        # It never rises, and so neither does the objective.
        extra["ridge"] = xp.minimum(extra["ridge"], _suited_ridge(s, state, squared))
    if options.validation is not None:
        coords, values = options.validation
        misses = ops.model_at(s, factors, coords) - values / unit
        scores["validation_error"] = error = xp.sqrt(xp.mean(misses**2)) * unit
        extra["waited"] = extra["waited"] + 1
        best = _as_best(model, scores["fit"], error)
        extra |= {k: xp.where(error < extra["best_error"], v, extra[k]) for k, v in best.items()}
        converged = converged | ((extra["waited"] >= _PATIENCE) & (options.tol > 0))
    return State(model, scores, converged, extra)


def pilot_start(s: Schedule, rank: int, words: Array) -> CPModel:
    """A short run with spare components and a shrinking ridge, reduced to `rank`.

    At the exact rank, many runs spend a component on a few large entries and never get it back.
    """
    xp = ops.namespace(s)
    options = Options(xp.asarray(_PILOT_RIDGE, dtype=s.dtype))

    def sweep(_: Any, state: State) -> State:
        state = step(s, state, options)
        return state._replace(extra=state.extra | {"ridge": state.extra["ridge"] * _PILOT_DECAY})

    first = init(s, starts.random_start(s, rank + _PILOT_EXTRA, words), options)
    wide = dense.repeat(xp, _PILOT_SWEEPS, sweep, first).model
    return starts.reduced(s, wide, rank, words)


def _unit(s: Schedule) -> Array:
    return ops.scale(s) / s.nnz**0.5


def _counts(s: Schedule, state: State) -> tuple[list[Array], list[Array]]:
    """Per mode, the entries in each slice, and the number of slices that have any."""
    counts = [state.extra[f"counts{mode}"] for mode in range(len(s.shape))]
    return counts, [(c > 0).sum().astype(s.dtype) for c in counts]


def _squared_error(s: Schedule, factors: list[Array]) -> Array:
    unit = _unit(s)
    return ops.entry_sum(s, factors, lambda x, m: (x / unit - m) ** 2) / float(s.nnz)


def _suited_ridge(s: Schedule, state: State, squared: Array) -> Array:
    """The noise times the parameters per entry, as a Gaussian prior on the factors suggests."""
    parameters = state.model.rank * sum(_counts(s, state)[1])
    return squared * ops.namespace(s).minimum(parameters / float(s.nnz), 1) / 2


def _improved(
    s: Schedule,
    factors: list[Array],
    mode: int,
    ridge: Array,
    typical: Array,
    counts: Array,
) -> Array:
    """A factor after a few steps of conjugate gradients, none of which raises the objective.

    A row with n entries has a matrix near `n * typical + ridge * I`, which preconditions it.
    """
    xp, unit = ops.namespace(s), _unit(s)
    values, vectors = xp.linalg.eigh(typical)
    values = xp.maximum(values, 64 * xp.finfo(s.dtype).eps * values[-1])

    def dot(a: Array, b: Array) -> Array:
        return xp.sum(a * b, axis=1, keepdims=True)

    def advance(number: Any, carry: Any) -> Any:
        # Step 0 finds the residual with the kernel that later steps use for their products.
        factor, residual, direction, size = carry
        first = xp.asarray(number == 0).astype(s.dtype)
        current = [*factors[:mode], direction, *factors[mode + 1 :]]
        pull = ops.reweighted_mttkrp(s, current, mode, lambda x, m: first * x / unit - m)
        pull = pull - ridge * direction
        length = (1 - first) * dense.ratio(xp, dot(residual, direction), -dot(direction, pull))
        factor, residual = factor + length * direction, residual + (first + length) * pull
        spread = dense.ratio(xp, sums.matmul(residual, vectors), counts * values + ridge)
        steepest = sums.matmul(spread, vectors.T)
        new_size = dot(residual, steepest)
        return factor, residual, steepest + dense.ratio(xp, new_size, size) * direction, new_size

    factor = factors[mode]
    carry = (factor, xp.zeros_like(factor), factor, xp.zeros_like(counts))
    return dense.repeat(xp, _CG_STEPS + 1, advance, carry)[0]


def _as_best(model: CPModel, fit: Array, error: Array) -> dict[str, Array]:
    factors = {f"best_factor{mode}": factor for mode, factor in enumerate(model.factors)}
    waited = error.__array_namespace__().zeros_like(error)
    scalars = {"best_fit": fit, "best_error": error, "waited": waited}
    return {"best_weights": model.weights, **factors, **scalars}


def _answer(s: Schedule, state: State) -> CPModel:
    if "best_weights" not in state.extra:
        return state.model
    factors = [state.extra[f"best_factor{mode}"] for mode in range(len(s.shape))]
    return CPModel(state.extra["best_weights"], factors)


def _result(model: CPModel, state: State, past: dict[str, Array], *end: Array) -> CompletionResult:
    fit = state.extra.get("best_fit", state.scores["fit"])
    histories = past["fit"], past["objective"], past.get("validation_error")
    return CompletionResult(model, fit, *histories, *end)


METHOD = Method(
    name="complete",
    passes=3 * (_CG_STEPS + 1),
    copies=10,
    starts=(*starts.STARTS, ("pilot", pilot_start)),
    init=init,
    step=step,
    answer=_answer,
    result=_result,
)
