"""Where a Tucker run starts: random factors, or the best subspaces of a rough CP model.

From a random start, orthogonal iteration keeps the dense blocks that it happens to meet first. A CP
model of a higher rank meets more of them, and its sweeps cost a small part of Tucker's.
"""

import math
from collections.abc import Sequence

import numpy as np
from jax import lax

from jaxmttkrp._dense.sums import gram, matmul
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import als, dense, starts
from jaxmttkrp._solvers.state import State
from jaxmttkrp._solvers.tucker.singular import leading_eigenvectors
from jaxmttkrp._tensor.model import CPModel, TuckerModel
from jaxmttkrp._util.arrays import Array

# The CP model's rank is this multiple of the largest Tucker rank, or a smaller multiple if its
# factors would exceed this size.
_WIDER, _CP_BYTES = 4, 1 << 28
# Its sweeps end early once one gains less than this share of the fit.
_CP_SWEEPS, _LEAST_GAIN = 4, 0.1
_COMPRESSION_SWEEPS = 2


def random_start(s: Schedule, ranks: tuple[int, ...], words: Array) -> TuckerModel:
    """Uniform factors of both signs."""
    return _without_core(s, _signed_factors(s, ranks, words))


def cp_start(s: Schedule, ranks: tuple[int, ...], words: Array) -> TuckerModel:
    """The Tucker decomposition of the CP model that a few sweeps of ALS give."""
    xp, options = ops.namespace(s), als.Options(tol=s.dtype.type(0), reg=s.dtype.type(0))
    if xp is not np:
        s = lax.stop_gradient(s)  # no derivative goes through the start
    rank = max(min(8 * math.ceil(_WIDER * max(ranks) / 8), _CP_BYTES // (4 * sum(s.shape))), *ranks)
    weights = xp.full(rank, ops.scale(s) / rank, dtype=s.dtype)
    first = als.init(s, CPModel(weights, _signed_factors(s, [rank] * len(ranks), words)), options)

    def sweep(before: State) -> State:
        after = als.step(s, before, options)
        gain = after.scores["fit"] - before.scores["fit"]
        # From so rough a start the fit may stay near 0 for a sweep, within rounding.
        is_done = gain < _LEAST_GAIN * after.scores["fit"] - 1e-5
        return after._replace(converged=ops.on_any_shard(s, is_done))

    state = dense.repeat_while(xp, _CP_SWEEPS, lambda state: ~state.converged, sweep, first)
    model = CPModel(state.model.weights / ops.scale(s), state.model.factors)
    return _without_core(s, _subspaces(s, model, state.extra["grams"], ranks))


def _signed_factors(s: Schedule, ranks: Sequence[int], words: Array) -> list[Array]:
    """Columns of length near 1. Positive ones would favour wide blocks over heavy ones."""
    shapes = enumerate(zip(s.shape, ranks, strict=True))
    return [(starts.uniform(s, words, m, size) - 0.5) * (12 / size[0]) ** 0.5 for m, size in shapes]


def _subspaces(s: Schedule, model: CPModel, grams: Array, ranks: tuple[int, ...]) -> list[Array]:
    """Orthogonal iteration on a CP model, all in matrices of its rank's size.

    With AᵀA = V Λ Vᵀ, a factor A has the coordinates √Λ Vᵀ in the orthonormal basis A V / √Λ.
    """
    xp = ops.namespace(s)
    values, vectors = xp.linalg.eigh(grams)
    kept = values > 64 * xp.finfo(grams.dtype).eps * values[:, -1:]
    roots = xp.sqrt(xp.where(kept, values, 1))
    coordinates = vectors.mT * xp.where(kept, roots, 0)[:, :, None]
    to_bases = vectors * xp.where(kept, 1 / roots, 0)[:, None, :]
    weights = xp.outer(model.weights, model.weights)

    def sweep(_: int, carry: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
        chosen, overlaps = map(list, carry)
        for mode, (own, rank) in enumerate(zip(coordinates, ranks, strict=True)):
            others = dense.hadamard([weights, *overlaps[:mode], *overlaps[mode + 1 :]])
            chosen[mode] = leading_eigenvectors(xp, matmul(matmul(own, others), own.T), rank)[1]
            overlaps[mode] = gram(matmul(chosen[mode].T, own))
        return chosen, overlaps

    first = [vectors[0, :, :rank] for rank in ranks], list(grams)
    chosen = dense.repeat(xp, _COMPRESSION_SWEEPS, sweep, first)[0]
    mixes = [matmul(*pair) for pair in zip(to_bases, chosen, strict=True)]
    return [
        ops.multiplier(s)(factor, mix) if mix.shape[0] == mix.shape[1] else matmul(factor, mix)
        for factor, mix in zip(model.factors, mixes, strict=True)
    ]


def _without_core(s: Schedule, factors: list[Array]) -> TuckerModel:
    """A sweep reads the core only as a guess."""
    ranks = [factor.shape[1] for factor in factors]
    return TuckerModel(ops.namespace(s).zeros(ranks, s.dtype), factors)


STARTS = (("cp", cp_start), ("random", random_start))
