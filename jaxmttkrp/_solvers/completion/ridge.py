"""Completion with a given ridge, by alternating least squares, and the pilot run built on it."""

from collections.abc import Callable
from types import ModuleType

from jaxmttkrp._dense import algebra, sums
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, slices, starts, stopping
from jaxmttkrp._solvers.completion import problem, rows
from jaxmttkrp._solvers.completion.problem import Options
from jaxmttkrp._solvers.state import State
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

CG_STEPS = 3
# The pilot run: its extra components, its sweeps, and its first ridge and ratio per sweep.
_PILOT_EXTRA, _PILOT_SWEEPS, _PILOT_RIDGE, _PILOT_DECAY = 12, 24, 0.5, 0.82


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep. In a free mode, an empty slice gets a row of zeros."""
    xp, counts = ops.namespace(s), slices.slice_counts(s)
    weights, factors = start.weights, list(start.factors)
    for mode, used in enumerate(_used_rows(s, counts, options)):
        constant = used / xp.sqrt(xp.sum(used))
        norms, factors[mode] = dense.unit_columns(xp, factors[mode] * used, constant)
        weights = weights * norms
    worst = xp.asarray(xp.inf, dtype=s.dtype)
    scores = {"fit": -worst, "objective": worst}
    return State(CPModel(weights, factors), scores, xp.asarray(False), counts)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep, and its scores."""
    xp, unit = ops.namespace(s), problem.unit(s)
    model = _swept(s, state, options, lambda x: x / unit)
    weights, factors = _unit_mean_squares(s, model, _sizes(s, state.extra, options))
    squared = problem.squared_error(s, [*factors[:-1], factors[-1] * weights[None, :]])
    objective = squared + options.reg * xp.sum(weights**2)
    gain = xp.sqrt(state.scores["objective"]) - xp.sqrt(objective)
    converged = stopping.settled_at_once(xp, gain, options.tol, 16 * xp.finfo(s.dtype).eps)
    return State(
        model, {"fit": 1 - xp.sqrt(squared), "objective": objective}, converged, state.extra
    )


def pilot_start(
    s: Schedule, rank: int, words: Array, centre: Array | float = 0, spread: Array | float = 1
) -> CPModel:
    """A short run with spare components and a shrinking ridge, reduced to `rank`.

    At the exact rank, many runs spend a component on a few large entries and never get it back.
    The run fits (value − centre) / spread, for these two given in `problem.unit`.
    """
    xp, unit = ops.namespace(s), problem.unit(s)
    first = init(s, starts.random_start(s, rank + _PILOT_EXTRA, words), Options())

    def sweep(_: int, carry: tuple[CPModel, Array]) -> tuple[CPModel, Array]:
        model, reg = carry
        state = first._replace(model=model)
        swept = _swept(s, state, Options(reg), lambda x: (x / unit - centre) / spread)
        return swept, reg * _PILOT_DECAY

    carry = first.model, xp.asarray(_PILOT_RIDGE, dtype=s.dtype)
    return starts.reduced(s, dense.repeat(xp, _PILOT_SWEEPS, sweep, carry)[0], rank, words)


def _swept(
    s: Schedule, state: State, options: Options, target: Callable[[Array], Array]
) -> CPModel:
    """The model after an update of each free mode."""
    assert options.reg is not None
    xp, sizes = ops.namespace(s), _sizes(s, state.extra, options)
    weights, factors = _unit_mean_squares(s, state.model, sizes)
    counts = [state.extra[f"counts{mode}"] for mode in range(len(factors))]

    def moments(mode: int) -> Array:
        return sums.column_products(factors[mode] * (counts[mode] / ops.count(s)), factors[mode])

    means = [moments(mode) for mode in range(len(factors))]
    columns = list(state.model.factors)
    for mode in options.free_modes(s):
        typical = dense.hadamard(means[:mode] + means[mode + 1 :])
        ridge = options.reg * ops.count(s) / sizes[mode]
        diagonal = counts[mode] * xp.diagonal(typical)[None, :] + ridge
        precondition = _preconditioner(xp, typical, counts[mode], ridge)
        bounded = mode in options.nonnegative
        equations = rows.RowProblem(target, ridge, 0, diagonal, precondition, bounded)
        factors[mode] = factors[mode] * weights[None, :]
        update = rows.improved(s, factors, mode, equations, CG_STEPS)
        norms, columns[mode] = dense.unit_columns(xp, update, columns[mode])
        root = xp.sqrt(sizes[mode])
        weights, factors[mode] = norms / root, columns[mode] * root
        means[mode] = moments(mode)
    return CPModel(weights * dense.hadamard(map(xp.sqrt, sizes)) * problem.unit(s), columns)


def _preconditioner(
    xp: ModuleType, typical: Array, counts: Array, ridge: Array
) -> Callable[[Array], Array]:
    """A row with n entries has a matrix near `n * typical + ridge * I`. This solves with that."""
    values, vectors = xp.linalg.eigh(typical)
    values = xp.maximum(values, 64 * xp.finfo(typical.dtype).eps * values[-1])

    def solve(residual: Array) -> Array:
        spread = algebra.ratio(xp, sums.matmul(residual, vectors), counts * values[None, :] + ridge)
        return sums.matmul(spread, vectors.T)

    return solve


def _unit_mean_squares(s: Schedule, model: CPModel, sizes: list[Array]) -> CPModel:
    """The model in `problem.unit`, with columns whose used entries have a mean square of 1."""
    roots = [ops.namespace(s).sqrt(size) for size in sizes]
    weights = model.weights / problem.unit(s) / dense.hadamard(roots)
    return CPModel(weights, [f * root for f, root in zip(model.factors, roots, strict=True)])


def _used_rows(s: Schedule, extra: dict[str, Array], options: Options) -> list[Array]:
    """Per mode, a column with 1 for each row that has entries or is fixed, and else 0."""
    return [
        ((extra[f"counts{mode}"] > 0) | (mode in options.fixed_modes)).astype(s.dtype)
        for mode in range(len(s.shape))
    ]


def _sizes(s: Schedule, extra: dict[str, Array], options: Options) -> list[Array]:
    return [sums.total(used) for used in _used_rows(s, extra, options)]
