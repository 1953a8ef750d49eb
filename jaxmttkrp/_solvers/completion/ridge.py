"""Completion with a given ridge, by alternating least squares.

A few steps of conjugate gradients solve each mode's rows. A row with n entries has a matrix near
`n * typical + ridge * I`, with `typical` the mean of k kᵀ over the products k of the other modes'
rows, taken as independent. That is the preconditioner.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmttkrp._dense.rowwise import Algebra, Matrix
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.slice_sums import slice_squares
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, slices, stopping
from jaxmttkrp._solvers.completion import problem, rows
from jaxmttkrp._solvers.completion.problem import Options
from jaxmttkrp._solvers.state import State
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

CG_STEPS = 3


class Balanced(NamedTuple):
    """A model in `problem.unit`, whose columns have a mean square of 1 in the rows that are used.

    Attributes:
        products: per mode, the sum of a aᵀ over the stored entries' rows a.
        sizes: per mode, the number of rows that have entries, or of all rows if it is fixed.
    """

    weights: Array
    factors: list[Array]
    products: list[Array]
    sizes: list[Array]


class _Equations(NamedTuple):
    """What all rows' equations share: the ridge, and the diagonal and spectrum of `typical`."""

    ridge: Matrix
    diagonal: Matrix
    values: Matrix
    vectors: Matrix
    vectors_transposed: Matrix

    def solved(self, xp: Algebra, counts: Matrix, residual: Matrix) -> Matrix:
        """The preconditioner, applied to the residuals of rows with these numbers of entries."""
        rotated = xp.ratio(xp.matmul(residual, self.vectors), counts * self.values + self.ridge)
        return xp.matmul(rotated, self.vectors_transposed)


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep. In a free mode, an empty slice gets a row of zeros."""
    xp, counts = ops.namespace(s), slices.slice_counts(s)
    model = _with_unit_columns(s, balanced(s, start, counts, options.fixed_modes))
    worst = xp.asarray(xp.inf, dtype=s.dtype)
    return State(model, {"fit": -worst, "objective": worst}, xp.asarray(False), counts)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep, and its scores."""
    assert options.reg is not None
    model = balanced(s, state.model, state.extra, options.fixed_modes)
    target = 1 / problem.unit(s), np.zeros((), s.dtype)
    model = swept(s, model, state.extra, options.reg, target, options)
    errors = problem.squared_errors(s, [*model.factors[:-1], _weighted(s, model, -1, False)])
    past = state.scores["objective"], options.tol
    scores, settled = ops.compute(
        s, _scores, errors, ops.count(s), model.weights, options.reg, *past
    )
    weights, factors = _with_unit_columns(s, model)
    for mode in options.fixed_modes:
        factors[mode] = state.model.factors[mode]
    return State(CPModel(weights, factors), scores, settled > 0, state.extra)


def balanced(
    s: Schedule, model: CPModel, counts: dict[str, Array], fixed_modes: tuple[int, ...] = ()
) -> Balanced:
    """A model in the form that a sweep takes. A free mode's empty slices get rows of zeros."""
    parts = []
    for mode, factor in enumerate(model.factors):
        own, fixed = counts[f"counts{mode}"], mode in fixed_modes
        _, (squares, size) = ops.map_rows(s, _used_squares, (factor, own), fixed=fixed)
        parts.append((*_rescaled(s, factor, own, squares, size, fixed), size))
    factors, scales, products, sizes = map(list, zip(*parts, strict=True))
    return Balanced(
        dense.hadamard([model.weights / problem.unit(s), *scales]), factors, products, sizes
    )


def swept(
    s: Schedule,
    model: Balanced,
    counts: dict[str, Array],
    reg: Array,
    target: tuple[Array, Array],
    options: Options,
    one_step: bool = False,
) -> Balanced:
    """The model after an update of each free mode. It fits value · `target[0]` − `target[1]`.

    With `one_step` a mode takes only the first step of conjugate gradients, and has no bound. That
    needs two arrays of its factor's size, where more steps need four.
    """
    zero, one = np.zeros((), s.dtype), np.ones((), s.dtype)
    model = model._replace(factors=list(model.factors), products=list(model.products))
    for mode in options.free_modes(s):
        own, size, bounded = counts[f"counts{mode}"], model.sizes[mode], mode in options.nonnegative
        others = [m for m in range(len(s.shape)) if m != mode]
        products, factors = [model.products[m] for m in others], [model.factors[m] for m in others]
        equations = ops.compute(s, _equations, products, ops.count(s), reg, size)
        factor = _weighted(s, model, mode, True)
        if one_step:
            factor, squares = _descended(s, mode, factor, factors, own, equations, target)
        else:
            # A first step of length 0 finds the residual, with the kernels of the other steps.
            search: tuple[Array, ...] = factor, factor, factor, own
            for first, goal in [(one, target), *[(zero, (zero, zero))] * CG_STEPS]:
                search, squares = _cg_step(
                    s, mode, bounded, search, factors, own, equations, first, goal
                )
            factor = search[0]
        model.factors[mode], weights, model.products[mode] = _rescaled(
            s, factor, own, squares, size, False
        )
        model = model._replace(weights=weights)
    return model


def _descended(
    s: Schedule,
    mode: int,
    factor: Array,
    others: list[Array],
    counts: Array,
    equations: _Equations,
    target: tuple[Array, Array],
) -> tuple[Array, Array]:
    """A factor after one step with an exact line search, and its columns' squared norms."""
    factors = [*others[:mode], factor, *others[mode:]]
    pull = ops.reweighted_mttkrp(s, factors, mode, lambda x, m: x * target[0] - target[1] - m)
    arrays = pull, factor, counts
    (factors[mode], slope), _ = ops.map_rows(s, _steepest_rows, arrays, equations, overwrite=1)
    line = factor, factors[mode], slope, slice_squares(s, factors, mode)
    (factor,), squares = ops.map_rows(s, _searched_rows, line, equations.ridge, overwrite=1)
    return factor, squares


def _steepest_rows(
    xp: Algebra, pull: Matrix, factor: Matrix, counts: Matrix, equations: _Equations
) -> tuple[tuple[Matrix, Matrix], tuple[()]]:
    direction = equations.solved(xp, counts, residual := pull - equations.ridge * factor)
    return (direction, xp.row_sums(residual * direction)), ()


def _searched_rows(
    xp: Algebra, factor: Matrix, direction: Matrix, slope: Matrix, curvature: Matrix, ridge: Matrix
) -> tuple[tuple[Matrix], Matrix]:
    length = xp.ratio(slope, curvature + ridge * xp.row_sums(direction * direction))
    factor = factor + length * direction
    return (factor,), xp.column_sums(factor * factor)


@dense.traced_once(1, 2)
def _cg_step(
    s: Schedule,
    mode: int,
    nonnegative: bool,
    search: tuple[Array, ...],
    others: list[Array],
    counts: Array,
    equations: _Equations,
    first: Array,
    target: tuple[Array, Array],
) -> tuple[tuple[Array, ...], Array]:
    """The next factor, residual, direction and residual's size, and the columns' squared norms."""
    factors = [*others[:mode], search[2], *others[mode:]]
    pull = ops.reweighted_mttkrp(s, factors, mode, lambda x, m: x * target[0] - target[1] - m)
    arrays = *search, pull, counts
    return ops.map_rows(s, _cg_rows, arrays, equations, first, overwrite=4, nonnegative=nonnegative)


def _cg_rows(
    xp: Algebra,
    factor: Matrix,
    residual: Matrix,
    direction: Matrix,
    size: Matrix,
    pull: Matrix,
    counts: Matrix,
    equations: _Equations,
    first: Matrix,
    *,
    nonnegative: bool,
) -> tuple[tuple[Matrix, ...], Matrix]:
    """`pull` is minus the Gram matrix times the direction, plus at first the right-hand side."""
    ridge, diagonal = equations.ridge, equations.diagonal
    precondition = functools.partial(equations.solved, xp, counts)
    residual, size = (xp.where(first > 0, 0, earlier) for earlier in (residual, size))
    pull = pull - ridge * direction
    length = xp.ratio(xp.row_sums(residual * direction), -xp.row_sums(direction * pull))
    factor, length = rows.moved(xp, factor, direction, length, nonnegative)
    residual, diagonal = residual + (first + length) * pull, counts * diagonal + ridge
    search = rows.search_direction(
        xp, factor, residual, diagonal, precondition, nonnegative, (direction, size)
    )
    return (factor, residual, *search), xp.column_sums(factor * factor)


def _equations(
    xp: Algebra, products: list[Matrix], count: Matrix, reg: Matrix, size: Matrix
) -> _Equations:
    typical = dense.hadamard(product / count for product in products)
    values, vectors = xp.eigh(typical)
    values = xp.maximum(values, 64 * xp.eps * xp.row_maxima(values))
    ridge = reg * count / size
    return _Equations(ridge, xp.diagonal(typical), values, vectors, xp.transposed(vectors))


def _scores(
    xp: Algebra,
    errors: Matrix,
    count: Matrix,
    weights: Matrix,
    reg: Matrix,
    earlier: Matrix,
    tol: Matrix,
) -> tuple[dict[str, Matrix], Matrix]:
    objective = errors / count + reg * xp.row_sums(weights * weights)
    settled = stopping.settled_at_once(xp, xp.sqrt(earlier) - xp.sqrt(objective), tol, 16 * xp.eps)
    return {"fit": 1 - xp.sqrt(errors / count), "objective": objective}, settled


def _used_squares(
    xp: Algebra, factor: Matrix, counts: Matrix, *, fixed: bool
) -> tuple[tuple[()], tuple[Matrix, Matrix]]:
    used = xp.full_like(counts, 1) if fixed else xp.where(counts > 0, 1.0, 0.0)
    return (), (xp.column_sums(factor * factor * used), xp.column_sums(used))


def _rescaled(
    s: Schedule, factor: Array, counts: Array, squares: Array, size: Array, fixed: bool
) -> tuple[Array, Array, Array]:
    """A factor as `Balanced` has it, what its columns were divided by, and its `products`."""
    arrays = factor, counts
    (factor,), (scales, products) = ops.map_rows(
        s, _rescaled_rows, arrays, squares, size, overwrite=1, fixed=fixed
    )
    return factor, scales, products


def _rescaled_rows(
    xp: Algebra, factor: Matrix, counts: Matrix, squares: Matrix, size: Matrix, *, fixed: bool
) -> tuple[tuple[Matrix], tuple[Matrix, Matrix]]:
    """A zero column becomes constant, so that its component can come back."""
    scales = xp.sqrt(xp.where(alive := squares > xp.tiny, squares, 1)) / xp.sqrt(size)
    factor = xp.where(alive, factor * (1 / scales), 1)
    factor = factor if fixed else xp.where(counts > 0, factor, 0)
    return (factor,), (xp.where(alive, scales, 0), xp.column_products(factor * counts, factor))


def _weighted(s: Schedule, model: Balanced, mode: int, in_place: bool) -> Array:
    return dense.scaled(s, model.factors[mode], model.weights, in_place)


def _with_unit_columns(s: Schedule, model: Balanced) -> CPModel:
    weights, scales = ops.compute(s, _unit_scales, model.weights, model.sizes, problem.unit(s))
    return CPModel(
        weights, [dense.scaled(s, *pair) for pair in zip(model.factors, scales, strict=True)]
    )


def _unit_scales(
    xp: Algebra, weights: Matrix, sizes: list[Matrix], unit: Matrix
) -> tuple[Matrix, list[Matrix]]:
    roots = [xp.sqrt(size) for size in sizes]
    return weights * dense.hadamard(roots) * unit, [xp.full_like(weights, 1) / r for r in roots]
