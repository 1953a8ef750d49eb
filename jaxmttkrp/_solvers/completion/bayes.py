"""Completion that learns its own regularisation, by mean-field variational Bayes.

The entries of each factor column have a Gaussian prior, with a centre and a spread (a variance) of
its own, and the values have Gaussian noise. Each factor entry is known up to a mean, which is the
model, and a variance. A sweep improves all of these in turn, and each update lowers the free
energy, which per stored entry is half of

    log(noise) + Σ over factor entries of 2 KL(entry ‖ its prior) / nnz

plus a constant. The objective is the exponential of that sum: the expected squared error, times a
penalty that grows with the KL divergence. A component that lowers the error by less than it adds to
the penalty shrinks to zero.

With k the product of the other modes' rows at an entry, `known` is a slice's sum of the squared
means of k, and `unknown` that of its variances. The prior is learned from the rows that are
`examples`. The state's weights all stay at `problem.unit`, and its columns are scaled only in the
answer.
"""

from typing import NamedTuple

import numpy as np

from jaxmttkrp._dense.rowwise import Algebra, Matrix
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.slice_sums import slice_moments, slice_squares
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, slices, stopping
from jaxmttkrp._solvers.completion import problem, rows
from jaxmttkrp._solvers.completion.problem import Options
from jaxmttkrp._solvers.state import State
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

# The over-relaxation factor of a row's step. Any value below 2 still lowers a quadratic.
_OVERSHOOT = 1.6
# The most noise to begin with, as a share of the values' variance. More would silence components
# before they have found their signal.
_FIRST_NOISE = 0.1
# It keeps the preconditioner invertible in single precision when components are alike.
_DAMPING = 1e-4


class _Prior(NamedTuple):
    """A mode's prior, as it acts on the rows' equations.

    Attributes:
        spread: each column's variance.
        shrinkage: the noise over that, which is a ridge.
        centre: what that ridge pulls towards.
        has_centre: 1 if that is the examples' mean, and 0 if it is zero.
        examples: the number of those, and `seen` that of the rows with entries.
    """

    spread: Matrix
    shrinkage: Matrix
    centre: Matrix
    has_centre: Matrix
    examples: Matrix
    seen: Matrix


class _Sums(NamedTuple):
    """Per column, the sums over a mode's updated rows that its new prior and the scores need.

    Attributes:
        model_variance: the model's variance at the stored entries.
        log_ratios: log(spread / variance) in the rows with entries, for the spread of `prior`.
        seen_squares: the expected squared distance from the new centre in those rows.
        example_squares: the same in the examples.
    """

    prior: _Prior
    model_variance: Matrix
    log_ratios: Matrix
    seen_squares: Matrix
    example_squares: Matrix


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep: the start taken as certain, under wide priors."""
    free, unit, factors = options.free_modes(s), problem.unit(s), list(start.factors)
    extra, squares = slices.slice_counts(s), []
    for mode, scales in enumerate(_scales(start, unit, (free or [0])[0])):
        if mode not in free:
            factors[mode] = dense.scaled(s, factors[mode], scales)
            continue
        arrays = factors[mode], extra[f"counts{mode}"]
        made, sums = ops.map_rows(s, _first_rows, arrays, scales, overwrite=1, alone=len(free) == 1)
        factors[mode], extra[f"variances{mode}"], extra[f"examples{mode}"] = made
        squares.append(sums)
    errors, variance = problem.squared_errors(s, factors), problem.mean_and_variance(s)[1]
    weights, extra["noise"], extra["variance"], spreads = ops.compute(
        s, _first_priors, start.weights, unit, errors, ops.count(s), variance, squares
    )
    extra |= {f"spread{m}": spread.reshape(1, -1) for m, spread in zip(free, spreads, strict=True)}
    worst: Array = np.asarray(np.inf, s.dtype)
    scores = {"fit": np.asarray(-worst), "objective": worst}
    return State(CPModel(weights, factors), scores, np.asarray(False), extra)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep: each free mode's means and variances, and then the priors and the noise."""
    extra, factors, free = dict(state.extra), list(state.model.factors), options.free_modes(s)
    scale, sums = 1 / problem.unit(s), []
    products: dict[int, Array] = {}
    for mode in free:
        for other in sorted(set(range(len(factors))) - {mode, *products}):
            arrays = factors[other], extra[f"counts{other}"]
            products[other] = ops.map_rows(s, _entry_products, arrays)[1]
        products.pop(mode, None)
        factors[mode], extra[f"variances{mode}"], own = _update(
            s, factors, mode, [products[m] for m in sorted(products)], scale, extra, options
        )
        sums.append(own)
    past = state.scores["objective"], extra["variance"], options.tol
    scores, settled, extra["noise"], spreads = ops.compute(
        s, _priors_and_scores, sums, problem.squared_errors(s, factors), ops.count(s), *past
    )
    extra |= {f"spread{mode}": spread for mode, spread in zip(free, spreads, strict=True)}
    return State(CPModel(state.model.weights, factors), scores, settled > 0, extra)


def upgrade(stored: dict[str, np.ndarray], first: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Go on from the model in a checkpoint of version 0.1, whose default was a ridge."""
    if "extra_noise" in stored:
        return stored
    names = [name for name in first if name.startswith("factor")]
    model = CPModel(stored["weights"], [stored[name] for name in names])
    scales = _scales(model, first["weights"][0], 0)
    factors = {name: stored[name] * scale for name, scale in zip(names, scales, strict=True)}
    afresh = {name: first[name] for name in ("weights", "score_objective", "converged")}
    return first | stored | afresh | factors


def _update(
    s: Schedule,
    factors: list[Array],
    mode: int,
    products: list[Array],
    scale: Array,
    extra: dict[str, Array],
    options: Options,
) -> tuple[Array, Array, _Sums]:
    """A mode's new means and variances. The means take one preconditioned step of descent."""
    old, noise, bound = factors[mode], extra["noise"], mode in options.nonnegative
    flags, spread = (extra[f"counts{mode}"], extra[f"examples{mode}"]), extra[f"spread{mode}"]
    uncertain = [extra.get(f"variances{m}") for m in range(len(factors))]
    pull, known, unknown = slice_moments(s, factors, uncertain, mode, scale)

    _, totals = ops.map_rows(s, _totals, (old, known, unknown, *flags))
    alone = len(options.free_modes(s)) == 1
    prior, inverse = ops.compute(
        s, _prior_and_preconditioner, totals, products, noise, spread, ops.count(s), alone=alone
    )
    (direction, slope), _ = ops.map_rows(
        s, _direction, (pull, old, known, unknown), prior, inverse, overwrite=1, nonnegative=bound
    )
    curvature = slice_squares(s, [*factors[:mode], direction, *factors[mode + 1 :]], mode)
    arrays = old, known, unknown, direction, slope, curvature, *flags
    (means, variances), (total, *sums) = ops.map_rows(
        s, _posterior, arrays, prior, noise, overwrite=2, nonnegative=bound
    )
    (means,), squares = ops.map_rows(
        s, _deviations, (means, variances, *flags), prior, total, overwrite=1
    )
    return means, variances, _Sums(prior, *sums, *squares)


def _entry_products(xp: Algebra, means: Matrix, counts: Matrix) -> tuple[tuple[()], Matrix]:
    """The sum of a aᵀ over the stored entries' rows a."""
    return (), xp.column_products(means * counts, means)


def _totals(
    xp: Algebra, means: Matrix, known: Matrix, unknown: Matrix, counts: Matrix, examples: Matrix
) -> tuple[tuple[()], list[Matrix]]:
    terms = means * examples, examples, known + unknown, xp.where(counts > 0, 1.0, 0.0)
    return (), [xp.column_sums(term) for term in terms]


def _prior_and_preconditioner(
    xp: Algebra,
    totals: list[Matrix],
    products: list[Matrix],
    noise: Matrix,
    spread: Matrix,
    count: Matrix,
    *,
    alone: bool,
) -> tuple[_Prior, Matrix]:
    """The preconditioner is the inverse of the correlations in a typical row's equations."""
    total, examples, squares, seen = totals
    # If only one row is fitted, the prior's mean would be that row, and would not regularise it.
    has_centre = xp.where(examples > (1 if alone else 0), 1.0, 0.0)
    prior = _Prior(
        spread, noise / spread, has_centre * total / examples, has_centre, examples, seen
    )

    # This estimates the mean of k kᵀ as if the modes' indices were independent. Where they are
    # not, its diagonal may exceed the true one.
    typical = dense.hadamard(product / count for product in products)
    diagonal = xp.maximum((squares + seen * prior.shrinkage) / count, xp.diagonal(typical))
    scales = 1 / xp.sqrt(diagonal * (1 + _DAMPING))
    correlations = typical * scales * xp.transposed(scales)
    return prior, xp.inverse(xp.where(xp.on_diagonal(spread.shape[1]), 1, correlations))


def _direction(
    xp: Algebra,
    pull: Matrix,
    means: Matrix,
    known: Matrix,
    unknown: Matrix,
    prior: _Prior,
    inverse: Matrix,
    *,
    nonnegative: bool,
) -> tuple[tuple[Matrix, Matrix], tuple[()]]:
    """Each row's direction, and the rate at which its objective falls that way."""
    residual = pull - unknown * means - prior.shrinkage * (means - prior.centre)
    diagonal = known + unknown + prior.shrinkage
    scales = 1 / xp.sqrt(diagonal)

    def precondition(residual: Matrix) -> Matrix:
        return xp.matmul(residual * scales, inverse) * scales

    direction, _ = rows.search_direction(xp, means, residual, diagonal, precondition, nonnegative)
    return (direction, xp.row_sums(residual * direction)), ()


def _posterior(
    xp: Algebra,
    means: Matrix,
    known: Matrix,
    unknown: Matrix,
    direction: Matrix,
    slope: Matrix,
    curvature: Matrix,
    counts: Matrix,
    examples: Matrix,
    prior: _Prior,
    noise: Matrix,
    *,
    nonnegative: bool,
) -> tuple[tuple[Matrix, Matrix], list[Matrix]]:
    """The means after an exact line search, and the variances. A row without entries stays."""
    curvature = curvature + xp.row_sums((unknown + prior.shrinkage) * direction * direction)
    length = xp.where(counts > 0, _OVERSHOOT * xp.ratio(slope, curvature), 0)
    means, _ = rows.moved(xp, means, direction, length, nonnegative)
    variances = noise / (known + unknown + prior.shrinkage)
    model_variance = (known + unknown) * variances + unknown * means * means
    log_ratios = xp.where(counts > 0, xp.log(prior.spread / variances), 0)
    terms = means * examples, model_variance, log_ratios
    return (means, variances), [xp.column_sums(term) for term in terms]


def _deviations(
    xp: Algebra,
    means: Matrix,
    variances: Matrix,
    counts: Matrix,
    examples: Matrix,
    prior: _Prior,
    total: Matrix,
) -> tuple[tuple[Matrix], list[Matrix]]:
    """The means with the typical row wherever there is no example, and the sums of squares."""
    typical = total / prior.examples
    offsets = means - prior.has_centre * typical
    squares = offsets * offsets + xp.where(counts > 0, variances, 0)
    terms = xp.where(counts > 0, squares, 0), squares * examples
    return (xp.where(examples > 0, means, typical),), [xp.column_sums(term) for term in terms]


def _priors_and_scores(
    xp: Algebra,
    modes: list[_Sums],
    errors: Matrix,
    count: Matrix,
    earlier: Matrix,
    variance: Matrix,
    tol: Matrix,
) -> tuple[dict[str, Matrix], Matrix, Matrix, list[Matrix]]:
    """The scores, whether they have settled, the noise, and each free mode's spreads."""
    divergence, spreads = xp.full_like(count, 0), []
    for prior, _, log_ratios, seen_squares, example_squares in modes:
        spread = xp.full_like(prior.spread, xp.tiny**0.5) + example_squares / prior.examples
        # Twice the KL divergence of an entry is log(spread / variance) + square / spread − 1.
        logs = log_ratios + prior.seen * xp.log(spread / prior.spread)
        divergence = divergence + xp.total(logs + (seen_squares / spread - prior.seen))
        spreads.append(spread)
    # The noise is the expected squared error. Only the last mode's sum has all the new variances.
    expected = errors + xp.row_sums(modes[-1].model_variance) if modes else errors
    noise = expected / count + _least_noise(xp)
    objective = noise * xp.exp(xp.minimum(divergence / count, 40))
    # Gains are relative to the values' spread, since a large mean is no sign of a good fit.
    gain = xp.sqrt(earlier) - xp.sqrt(objective)
    settled = stopping.settled_at_once(xp, gain, tol * xp.sqrt(variance), 16 * xp.eps)
    return {"fit": 1 - xp.sqrt(errors / count), "objective": objective}, settled, noise, spreads


def _scales(model: CPModel, unit: Array, carrier: int) -> list[Array]:
    """What turns unit columns into entries near 1, with the model's sizes in the mode `carrier`."""
    roots: list[Array] = [
        np.full(model.rank, length**0.5, model.weights.dtype) for length in model.shape
    ]
    roots[carrier] = model.weights / unit * float(roots[carrier][0] / np.prod(np.sqrt(model.shape)))
    return roots


def _first_rows(
    xp: Algebra, factor: Matrix, counts: Matrix, scales: Matrix, *, alone: bool
) -> tuple[tuple[Matrix, ...], tuple[Matrix, Matrix]]:
    """The first means, variances and examples, and the examples' sum of squares and number."""
    means, is_example = factor * scales, counts > 0
    if alone:
        # New rows are being added to a model, and its own rows show what to expect of them.
        is_example = is_example | (xp.row_maxima(abs(means)) > 0)
    examples = xp.where(is_example, 1.0, 0.0)
    sums = xp.column_sums(means * means * examples), xp.column_sums(examples)
    return (means, xp.full_like(means, 0), examples), sums


def _first_priors(
    xp: Algebra,
    weights: Matrix,
    unit: Matrix,
    errors: Matrix,
    count: Matrix,
    variance: Matrix,
    squares: list[tuple[Matrix, Matrix]],
) -> tuple[Matrix, Matrix, Matrix, list[Matrix]]:
    """The state's weights, the first noise, the values' variance, and the first spreads."""
    variance = variance + _least_noise(xp)
    noise = xp.minimum(errors / count, _FIRST_NOISE * variance) + _least_noise(xp)
    spreads = [total / examples + variance / total.shape[-1] for total, examples in squares]
    return xp.full_like(weights, 1) * unit, noise, variance, spreads


def _least_noise(xp: Algebra) -> float:
    """The variance that rounding adds."""
    return xp.eps**2
