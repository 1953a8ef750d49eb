"""Tensor completion: a CP model of the stored entries alone, by alternating least squares.

Each row of a factor has normal equations of its own, and forming them would take rank² numbers
per row or per nonzero. Conjugate gradients only multiply by them, which is an MTTKRP whose values
are a model's, and run for all rows at once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmttkrp._api import as_schedule
from jaxmttkrp._decomp import dense, driver
from jaxmttkrp._decomp.state import Method, State
from jaxmttkrp._interop import as_tensor
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._kernels import ops
from jaxmttkrp._model import CPModel
from jaxmttkrp._schedule.layout import Array, Schedule, static

_CG_STEPS = 3
_PATIENCE = 5
# From a named start the ridge begins this high and shrinks by this ratio per sweep, down to `reg`.
# Without that, early sweeps fit a few entries with huge components, and many runs never recover.
_FIRST_RIDGE, _RIDGE_DECAY = 1.0, 0.7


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `cp_complete`. `validation` is a pair of coordinates and values."""

    tol: Array
    reg: Array
    validation: tuple[Array, Array] | None
    anneal: bool = static()


def cp_complete(
    x: Any,
    rank: int,
    key: Any = 0,
    init: Any = "svd",
    max_iters: int = 100,
    tol: float = 1e-5,
    *,
    reg: float = 1e-3,
    validation: Any = None,
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
    checkpoint: StrPath | None = None,
) -> CompletionResult:
    """Fit the stored entries, zeros too, and take absent ones as unknown.

    With the values scaled to a mean square of 1, it minimises their squared error plus `reg`
    times the squares of all factor entries. The other arguments are those of `cp_als`.

    Args:
        reg: the weight of the ridge term. The default suits exact data; noisy data wants more.
        validation: a tensor of held-out entries. The run then stops once their error has not
            fallen for five sweeps, and returns the model that had the least.
    """
    s = as_schedule(x)
    held_out = None
    if validation is not None:
        if isinstance(validation, Schedule):
            raise TypeError("validation must be a tensor, not a schedule")
        v = as_tensor(validation)
        if v.ndim != len(s.shape) or np.any(np.greater(v.shape, s.shape)):
            raise ValueError(f"validation has shape {v.shape}, which does not fit in {s.shape}")
        held_out = (v.coords.T, v.values.astype(s.dtype))
    amounts = driver.amount(s, "tol", tol), driver.amount(s, "reg", reg)
    options = Options(*amounts, held_out, isinstance(init, str))
    watch = driver.Watch(progress, callback, checkpoint)
    return driver.run(METHOD, s, rank, key, init, max_iters, options, watch)


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep."""
    xp = ops.namespace(s)
    ones = [xp.ones((length, 1), dtype=s.dtype) for length in s.shape]
    extra = {
        f"counts{mode}": ops.reweighted_mttkrp(s, ones, mode, lambda x, _: xp.ones_like(x))
        for mode in range(len(ones))
    }
    extra["ridge"] = xp.maximum(options.reg, _FIRST_RIDGE * options.anneal)
    weights = start.weights
    if options.anneal:
        # A named start has the size of the stored entries, and should have that of all entries.
        cells = xp.exp(xp.asarray(np.log(s.shape).sum() / 2 - np.log(s.nnz) / 2, dtype=s.dtype))
        weights = weights * xp.minimum(cells, xp.finfo(s.dtype).max ** 0.3)
    worst = xp.asarray(xp.inf, dtype=s.dtype)
    scores = {"fit": -worst, "objective": worst}
    if options.validation is not None:
        scores["validation_error"] = worst
        extra |= _as_best(CPModel(weights, start.factors), -worst, worst)
    return State(CPModel(weights, start.factors), scores, xp.asarray(False), extra)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep, from factors of equal column norms, where the ridge term is least."""
    xp, order, extra = ops.namespace(s), len(s.shape), dict(state.extra)
    unit, ridge = ops.scale(s) / s.nnz**0.5, extra["ridge"]
    factors = [f * (state.model.weights / unit) ** (1 / order) for f in state.model.factors]
    counts = [extra[f"counts{mode}"] for mode in range(order)]

    def moments(mode: int) -> Array:
        return ops.matmul((factors[mode] * (counts[mode] / s.nnz)).T, factors[mode])

    means = [moments(mode) for mode in range(order)]
    for mode in range(order):
        typical = dense.hadamard(means[:mode] + means[mode + 1 :])
        factors[mode] = _improved(s, factors, mode, unit, ridge, typical, counts[mode])
        means[mode] = moments(mode)

    pairs = zip(factors, state.model.factors, strict=True)
    norms, columns = zip(*(dense.unit_columns(xp, new, old) for new, old in pairs), strict=True)
    weights = dense.hadamard(norms)
    model = CPModel(weights * unit, list(columns))
    squared = ops.entry_sum(s, factors, lambda x, m: (x / unit - m) ** 2) / s.nnz
    objective = squared + ridge * order * xp.sum(weights ** (2 / order)) / s.nnz
    scores = {"fit": 1 - xp.sqrt(squared), "objective": objective}
    gain = xp.sqrt(state.scores["objective"]) - xp.sqrt(objective)
    converged = dense.settled(xp, gain, options.tol, 16 * xp.finfo(s.dtype).eps)

    if options.validation is not None:
        coords, values = options.validation
        misses = ops.model_at(s, factors, coords) - values / unit
        scores["validation_error"] = error = xp.sqrt(xp.mean(misses**2)) * unit
        extra["waited"] = extra["waited"] + 1
        best = _as_best(model, scores["fit"], error)
        extra |= {k: xp.where(error < extra["best_error"], v, extra[k]) for k, v in best.items()}
        converged = converged | ((extra["waited"] >= _PATIENCE) & (options.tol > 0))
    # While the ridge shrinks, the objective moves, and a lull says nothing about convergence.
    lowest = xp.maximum(options.reg, 1e-4)
    extra["ridge"] = xp.where(ridge * _RIDGE_DECAY > lowest, ridge * _RIDGE_DECAY, options.reg)
    return State(model, scores, converged & (ridge <= options.reg), extra)


def _improved(
    s: Schedule,
    factors: list[Array],
    mode: int,
    unit: Array,
    ridge: Array,
    typical: Array,
    counts: Array,
) -> Array:
    """A factor after a few steps of conjugate gradients, none of which raises the objective.

    A row with n entries has a matrix near `n * typical + ridge * I`, which preconditions it.
    """
    xp = ops.namespace(s)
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
        spread = dense.ratio(xp, ops.matmul(residual, vectors), counts * values + ridge)
        steepest = ops.matmul(spread, vectors.T)
        new_size = dot(residual, steepest)
        return factor, residual, steepest + dense.ratio(xp, new_size, size) * direction, new_size

    factor = xp.where(counts > 0, factors[mode], 0)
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
    name="cp_complete",
    score="fit",
    passes=3 * (_CG_STEPS + 1),
    copies=10,
    init=init,
    step=step,
    answer=_answer,
    result=_result,
)
