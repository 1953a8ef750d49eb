"""The sum of a function g of a model's values m over a whole tensor, without visiting it.

Sums of m and of m² have closed forms. So g is split into the quadratic b m + c m² / 2 that is
nearest to it, as a control variate, and a remainder, which is estimated by importance sampling. In
a very sparse tensor the model is large on a tiny share of the entries, which uniform samples would
miss, so most are drawn from the components themselves.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmttkrp._dense.rowwise import Algebra, Matrix
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense
from jaxmttkrp._util.arrays import Array

_FEWEST_SAMPLES, _MOST_SAMPLES, _ENTRIES_PER_SAMPLE = 2**13, 2**19, 16
_SHORTEST_TABLE = 1024
# Numbers that belong to samples are held in rows of this many, which kernels take as vectors.
_WIDTH = 8
# About how many arrays of a factor's size go into a proposal.
COPIES = 2


class Proposal(NamedTuple):
    """Distributions over entries, in each of which the modes are independent.

    Both fields have an array per mode, as `ops.lookup_tables` gives them.
    """

    tables: tuple[Array, ...]
    densities: tuple[Array, ...]


class Sample(NamedTuple):
    """Entries by their indices in each mode, and how many each stands for (`None` if itself)."""

    indices: list[Array]
    weights: Array | None

    def model(self, s: Schedule, factors: list[Array]) -> Array:
        """The model's values at the entries, in the shape of `weights`."""
        values = ops.model_at(s, factors, self.indices)
        return values.reshape(-1, 1 if self.weights is None else _WIDTH)


class Quadratic(NamedTuple):
    """b m + c m² / 2. A coefficient that is `None` is zero, and costs nothing."""

    b: Matrix = None
    c: Matrix = None


class Moments(NamedTuple):
    """A factor's column sums and Gram matrix, or `None` for what no `Quadratic` needs."""

    sums: Matrix
    gram: Matrix


def sample_size(nnz: int) -> int:
    """As many samples as cost about what the stored entries do."""
    return min(max(nnz // _ENTRIES_PER_SAMPLE, _FEWEST_SAMPLES), _MOST_SAMPLES)


def proposal(s: Schedule, factors: list[Array], counts: list[Array]) -> Proposal:
    """A distribution like each component, one like the `counts` of entries, and a uniform one."""
    # With a slot for every index in the uniform distribution's table, any entry can be drawn.
    slots = [max(length, _SHORTEST_TABLE) for length in s.shape]
    modes = zip(factors, counts, slots, strict=True)
    return Proposal(*zip(*(ops.lookup_tables(s, *mode) for mode in modes), strict=True))


def draw(s: Schedule, proposal: Proposal, words: Array, number: Array, size: int) -> Sample:
    """About `size` entries, as many from each distribution."""
    count = math.ceil(size / len(proposal.tables[0]) / _WIDTH) * _WIDTH
    indices = ops.draw(s, proposal.tables, words, number, count)
    densities = ops.model_at(s, proposal.densities, indices).reshape(-1, _WIDTH)
    return Sample(indices, ops.compute(s, _weights, densities, float(math.prod(s.shape))))


def every_entry(s: Schedule) -> Sample:
    """All of a tensor that is hardly larger than a sample of it would be."""
    return Sample([index.ravel() for index in ops.namespace(s).indices(s.shape, np.int32)], None)


def moments(s: Schedule, factors: list[Array], linear: bool, square: bool) -> list[Moments]:
    """What the sums of m and of m² over all entries are made of, if they are asked for."""
    if not (linear or square):
        return [Moments(None, None)] * len(factors)
    return [ops.map_rows(s, _moments, (f,), linear=linear, square=square)[1] for f in factors]


def nearest_quadratic(
    xp: Algebra, model: Matrix, slopes: Matrix, weights: Matrix, multiple: Matrix
) -> tuple[Quadratic, Matrix]:
    """The line b + c m nearest to the `slopes` g′(m) at m = `multiple` · `model`, and what is left.

    The line is a regression that weights each sample by its share of the gradient's variance. What
    is left of a slope comes multiplied by the sample's weight.
    """
    model = model * multiple
    shares = abs(weights * model)
    shares = xp.ratio(shares, xp.row_maxima(xp.column_maxima(shares)))
    shares = xp.ratio(shares * shares, xp.total(shares * shares))
    middle, level = xp.total(shares * model), xp.total(shares * slopes)
    offsets = model - middle
    c = xp.ratio(
        xp.total(shares * offsets * (slopes - level)), xp.total(shares * offsets * offsets)
    )
    return Quadratic(level - c * middle, c), weights * (slopes - level - c * offsets)


def estimated_sum(
    xp: Algebra,
    stored: Matrix,
    quadratic: Quadratic,
    modes: list[Moments],
    sampled: tuple[Matrix, Matrix, Matrix | None] | None,
) -> Matrix:
    """`stored` plus an estimate of Σ g(m). `sampled` has m, g(m) and the weights."""
    total = stored + _closed_form(xp, quadratic, modes, 0.5)
    if sampled is None:
        return total
    model, values, weights = sampled
    if weights is not None:
        values = weights * (values - model * (quadratic.b + quadratic.c * 0.5 * model))
    return total + xp.total(values)


def estimated_slope(
    xp: Algebra,
    stored: Matrix,
    quadratic: Quadratic,
    modes: list[Moments],
    sampled: tuple[Matrix, Matrix] | None,
    multiple: Matrix,
) -> Matrix:
    """`stored` plus an estimate of d/dt Σ g(t m) at t = `multiple`.

    `sampled` has m, and the weighted slopes that the quadratic leaves.
    """
    total = stored + _closed_form(xp, quadratic, modes, multiple)
    return total if sampled is None else total + xp.total(sampled[0] * sampled[1])


def plus_quadratics_gradient(
    xp: Algebra, gradient: Matrix, factor: Matrix, quadratic: Quadratic, others: list[Moments]
) -> tuple[tuple[Matrix], tuple[()]]:
    """A factor's `gradient`, plus that of the quadratic's sum over all entries."""
    if quadratic.b is not None:
        gradient = gradient + quadratic.b * dense.hadamard(mode.sums for mode in others)
    if quadratic.c is not None:
        grams = quadratic.c * dense.hadamard(mode.gram for mode in others)
        gradient = gradient + xp.matmul(factor, grams)
    return (gradient,), ()


def _closed_form(xp: Algebra, quadratic: Quadratic, modes: list[Moments], share: Matrix) -> Matrix:
    """b Σ m + `share` · c Σ m², over all entries."""
    total = 0.0
    if quadratic.b is not None:
        total = total + quadratic.b * xp.row_sums(dense.hadamard(mode.sums for mode in modes))
    if quadratic.c is not None:
        total = total + quadratic.c * share * xp.total(dense.hadamard(mode.gram for mode in modes))
    return total


def _moments(xp: Algebra, factor: Matrix, *, linear: bool, square: bool) -> tuple[tuple, Moments]:
    sums = xp.column_sums(factor) if linear else None
    return (), Moments(sums, xp.column_products(factor, factor) if square else None)


def _weights(xp: Algebra, densities: Matrix, entries: Matrix) -> Matrix:
    """Self-normalised importance weights: the inverse densities, scaled to sum to `entries`."""
    weights = xp.ratio(1, densities)
    return weights * (entries / xp.total(weights))
