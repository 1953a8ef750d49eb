import functools
import itertools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from jaxmttkrp import core_consistency, match_score
from jaxmttkrp._fitting import compare


def random_factors(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(n, rank)) for n in shape]


def terms(factors):
    """Each component as a dense vector."""
    columns = zip(*(factor.T for factor in factors), strict=True)
    return np.array([functools.reduce(np.kron, vectors) for vectors in columns])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rank", [2, 4])
def test_match_score_is_that_of_the_best_pairing(rank, seed):
    a, b = random_factors((2, 3, 2), rank, seed), random_factors((2, 3, 2), 4, seed + 10)
    left, right = (t / np.linalg.norm(t, axis=1, keepdims=True) for t in (terms(a), terms(b)))
    cosines = np.maximum(left @ right.T, 0)
    best = max(cosines[range(rank), p].mean() for p in itertools.permutations(range(4), rank))
    assert match_score(a, b) == pytest.approx(best)
    assert match_score(b, a) == pytest.approx(best)


def test_match_score_ignores_order_scale_and_paired_signs_only():
    a, b, c = factors = random_factors((30, 40, 50), 3)
    assert match_score(factors, [f[:, ::-1] for f in (-2 * a, -b, c / 9)]) == pytest.approx(1)
    assert match_score(factors, ([-1, -2, -3], [-a, b, c])) == pytest.approx(1)
    assert match_score(factors, [-a, b, c]) < 0.1
    assert match_score(factors, ([1, 1, 0], factors)) == pytest.approx(2 / 3)


@pytest.mark.parametrize("chunk", [7, 1 << 20])
@pytest.mark.parametrize("shape", [(5, 4), (6, 1, 5), (4, 5, 3, 4), (3, 4, 3, 2, 3)])
@pytest.mark.parametrize("rank", [1, 3])
def test_core_consistency_against_dense_least_squares(shape, rank, chunk, monkeypatch):
    monkeypatch.setattr(compare, "_CHUNK_ELEMENTS", chunk)
    rng = np.random.default_rng(1)
    x = rng.normal(size=shape) * (rng.random(shape) < 0.4)
    weights = rng.random(rank) + 0.5
    units = [f / np.linalg.norm(f, axis=0) for f in random_factors(shape, rank)]
    design = functools.reduce(np.kron, [f * weights ** (1 / len(shape)) for f in units])
    core = np.linalg.lstsq(design, x.ravel())[0].reshape((rank,) * len(shape))
    core[np.diag_indices(rank, len(shape))] -= 1
    expected = 100 * (1 - (core**2).sum() / rank)
    assert core_consistency(x, (weights, units)) == pytest.approx(expected)


def test_an_exact_model_is_fully_consistent():
    factors = random_factors((4, 5, 6), 3)
    assert core_consistency(terms(factors).sum(0).reshape(4, 5, 6), factors) == pytest.approx(100)


def test_refusals():
    with pytest.raises(ValueError, match=r"32\^5 entries"):
        core_consistency(np.ones((2,) * 5), random_factors((2,) * 5, 32))
    with pytest.raises(ValueError, match="tensor has shape"):
        core_consistency(np.ones((2, 2)), random_factors((2, 3), 1))
    with pytest.raises(ValueError, match="different shapes"):
        match_score(random_factors((2, 2), 1), random_factors((2, 3), 1))


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (7, 7), (9, 14), (40, 40)])
def test_the_best_pairing_is_as_good_as_scipys(shape):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        # Rows that all prefer the same columns need long paths, and rounding makes ties.
        scores = (rng.random(shape) * rng.random(shape[1])).round(1 + seed)
        expected = scores[linear_sum_assignment(scores, maximize=True)]
        found = compare._best_pairing(scores)
        assert (len(found), found.sum()) == (shape[0], pytest.approx(expected.sum(), abs=1e-12))
