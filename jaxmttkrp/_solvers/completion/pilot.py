"""The default start: a short run with spare components and a shrinking ridge, reduced to the rank.

At the exact rank, many runs spend a component on a few large entries and never get it back.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmttkrp._dense.rowwise import Algebra, Matrix
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, slices, starts
from jaxmttkrp._solvers.completion import problem, ridge
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

SPARE_COMPONENTS = 12
# The run's sweeps, and its first ridge and the ratio of each ridge to the one before.
_SWEEPS, _FIRST_RIDGE, _DECAY = 24, 0.5, 0.82
_REDUCTION_TRIES, _REDUCTION_SWEEPS = 6, 20
# From this many numbers in a factor, the run halves its memory by taking one step per mode. That
# finds the best optimum a little less often.
_LONG_FACTOR = 1 << 28


class _Mode(NamedTuple):
    """A narrow factor A = W `mix` of a wide one W, with WᵀW, WᵀA and AᵀA."""

    gram: Matrix
    mix: Matrix
    overlap: Matrix
    products: Matrix


def plain_start(s: Schedule, rank: int, words: Array) -> CPModel:
    """The pilot run on the values as they are."""
    return _start(s, rank, words, 0.0, 1.0, one_step=False)


def centred_start(s: Schedule, rank: int, words: Array) -> CPModel:
    """The same, but where the mean is most of the data, it has a component to itself.

    The run's ridge is relative to the values, so it would wipe out what varies around such a mean.
    """
    is_long = max(s.shape) * (rank + SPARE_COMPONENTS) >= _LONG_FACTOR
    return _start(s, rank, words, *problem.mean_and_variance(s), one_step=is_long)


def _start(
    s: Schedule,
    rank: int,
    words: Array,
    mean: Array | float,
    variance: Array | float,
    *,
    one_step: bool,
) -> CPModel:
    xp, counts, order = ops.namespace(s), slices.slice_counts(s), len(s.shape)
    unit, wide = problem.unit(s), rank + SPARE_COMPONENTS
    centre, spread, target = ops.compute(s, _standardising, mean, variance, unit)
    model = ridge.balanced(s, starts.random_start(s, wide, words), counts)

    def sweep(_: int, carry: tuple[ridge.Balanced, Array]) -> tuple[ridge.Balanced, Array]:
        model, reg = carry
        return ridge.swept(s, model, counts, reg, target, problem.Options(), one_step), reg * _DECAY

    first: tuple[ridge.Balanced, Array] = model, np.asarray(_FIRST_RIDGE, s.dtype)
    model, _ = dense.repeat(xp, _SWEEPS, sweep, first)
    grams = [ops.map_rows(s, _gram, (factor,))[1] for factor in model.factors]
    # Each try of the reduction has a random matrix for each mode, and a stream of numbers for each.
    streams = np.arange(order, (_REDUCTION_TRIES + 1) * order, dtype=np.uint32)
    mix = functools.partial(starts.uniform, s, words, shape=(wide, rank))
    mixes = np.stack([*map(mix, streams)]) if xp is np else jax.vmap(mix)(streams)
    scaling = model.sizes, unit, centre, spread, [float(length) for length in s.shape]
    weights, maps = ops.compute(
        s, _reduced, model.weights, grams, mixes.reshape(-1, rank), *scaling
    )
    pairs = zip(model.factors, maps, strict=True)
    return CPModel(weights, [ops.map_rows(s, _mapped, (f,), *map_)[0][0] for f, map_ in pairs])


def _standardising(
    xp: Algebra, mean: Matrix, variance: Matrix, unit: Matrix
) -> tuple[Matrix, Matrix, tuple[Matrix, Matrix]]:
    """The centre and spread that the run takes out of the values, and the `target` that does so."""
    centre = xp.where(is_centred := mean * mean > variance, mean, 0)
    spread = xp.where(is_centred, xp.sqrt(variance + xp.eps**2), 1)
    return centre, spread, (1 / (unit * spread), centre / spread)


def _reduced(
    xp: Algebra,
    weights: Matrix,
    grams: list[Matrix],
    mixes: Matrix,
    sizes: list[Matrix],
    unit: Matrix,
    centre: Matrix,
    spread: Matrix,
    lengths: list[Matrix],
) -> tuple[Matrix, list[tuple[Matrix, Matrix]]]:
    """The start's weights, and per mode the affine map from the run's rows to the start's."""
    largest = xp.maximum(xp.row_maxima(weights), xp.tiny)
    cosines = [gram / size for gram, size in zip(grams, sizes, strict=True)]
    weights, maps = _nearest(xp, xp.transposed(weights / largest), cosines, mixes)
    # The first of the weakest components makes room for the centre.
    places = xp.where(weights <= -xp.row_maxima(-weights), xp.arange(mixes.shape[1]), math.inf)
    replaced = (places <= -xp.row_maxima(-places)) & (abs(centre) > 0)
    roots, full_roots = [*map(xp.sqrt, sizes)], [*map(xp.sqrt, lengths)]
    weights = weights * largest * spread * dense.hadamard(roots)
    weights = xp.where(replaced, centre * dense.hadamard(full_roots), weights) * unit
    return weights, [
        (xp.where(replaced, 0, map_ / root), xp.where(replaced, 1 / full_root, 0))
        for map_, root, full_root in zip(maps, roots, full_roots, strict=True)
    ]


def _nearest(
    xp: Algebra, weights: Matrix, grams: list[Matrix], mixes: Matrix
) -> tuple[Matrix, list[Matrix]]:
    """The nearest model of a lower rank that a few runs of ALS find.

    Its factors are the wide model's times small matrices, so the Gram matrices are all it needs.
    It is given as weights and those matrices, which make columns of length 1.
    """
    order, wide = len(grams), grams[0].shape[1]

    def update(_: Matrix, carry: tuple) -> tuple:
        # Modes take turns at the front of the list, so that one body of code serves them all.
        turn, _, (own, *others) = carry
        rhs = weights * dense.hadamard(other.overlap for other in others)
        solved = xp.solve(rhs, dense.hadamard(other.products for other in others))
        mix = xp.where(turn < order, own.mix, solved)  # the first round only sets up
        squares = xp.column_sums(mix * (overlap := xp.matmul(own.gram, mix)))
        norms = xp.sqrt(xp.where(alive := squares > xp.tiny, squares, 1))
        mix = xp.where(alive, mix / norms, own.mix)
        overlap = xp.where(alive, overlap / norms, own.overlap)
        own = _Mode(own.gram, mix, overlap, xp.column_products(mix, overlap))
        return turn + 1, xp.where(alive, norms, 0), [*others, own]

    def attempt(number: Matrix, best: tuple) -> tuple:
        firsts = [xp.block(mixes, number * order + mode, wide) - 0.5 for mode in range(order)]
        identity = xp.where(xp.on_diagonal(mixes.shape[1]), xp.full_like(best[0], 1), 0)
        modes = [_Mode(g, mix, mix, identity) for g, mix in zip(grams, firsts, strict=True)]
        carry = xp.full_like(best[0], 0), best[1], modes
        _, norms, modes = xp.repeat((_REDUCTION_SWEEPS + 1) * order, update, carry)
        # A least-squares fit is a projection, so the one of largest norm has the least error.
        length = xp.total(dense.hadamard(m.products for m in modes) * norms * xp.transposed(norms))
        # Of equal fits the first stays, so that rounding does not choose.
        is_better, found = length > best[0] * 1.0001, (length, norms, [m.mix for m in modes])
        return jax.tree.map(lambda new, old: xp.where(is_better, new, old), found, best)

    first = xp.block(mixes, 0, wide)
    nothing = xp.full_like(xp.column_sums(first), 0)
    worst = xp.row_sums(nothing) - 1, nothing, [first] * order
    return xp.repeat(_REDUCTION_TRIES, attempt, worst)[1:]


def _gram(xp: Algebra, factor: Matrix) -> tuple[tuple[()], Matrix]:
    return (), xp.column_products(factor, factor)


def _mapped(
    xp: Algebra, factor: Matrix, matrix: Matrix, offsets: Matrix
) -> tuple[tuple[Matrix], tuple[()]]:
    return (xp.matmul(factor, matrix) + offsets,), ()
