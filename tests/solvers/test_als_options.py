"""`cp_als`'s acceleration, its l1 term, its stopping rule and its warning of degeneracy."""

import functools
import warnings

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._solvers.degeneracy import cancellation
from tests.support import (
    assert_close,
    dense_fit,
    dense_model,
    dense_mttkrp,
    on_host,
    planted,
    random_factors,
    random_tensor,
    to_dense,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*cancel each other")

X = random_tensor((9, 7, 8), 200)


def collinear(seed):
    """An exact tensor of rank 3 whose columns have cosines of 0.9, where ALS crawls."""
    rng, mix = np.random.default_rng(seed), np.linalg.cholesky(0.9 + 0.1 * np.eye(3)).T
    factors = [np.linalg.qr(rng.normal(size=(20, 3)))[0] @ mix for _ in range(3)]
    return factors, dense_model(np.ones(3), factors)


def sparse_parts():
    """Factors of which the first two are mostly zeros, and their array with noise."""
    rng = np.random.default_rng(0)
    factors = [rng.choice([-1, 1], (n, 3)) * rng.uniform(1, 2, (n, 3)) for n in (30, 24, 12)]
    factors[:2] = [f * (rng.random(f.shape) < 0.3) for f in factors[:2]]
    return factors, dense_model(np.ones(3), factors) + 0.2 * rng.normal(size=(30, 24, 12))


def objective(dense, model, reg, l1):
    weights, factors = model
    spread = sum(w * np.abs(f).sum(axis=0) ** 2 / len(f) for w, f in zip(l1, factors, strict=True))
    return np.sum((dense - dense_model(*model)) ** 2) + np.sum(weights**2 * (reg + spread))


def dense_overshooting_als(dense, factors, sweeps):
    factors = list(factors)
    for sweep in range(sweeps):
        for mode in range(dense.ndim):
            normal = np.prod([f.T @ f for m, f in enumerate(factors) if m != mode], axis=0)
            best = np.linalg.solve(normal, dense_mttkrp(dense, factors, mode).T).T
            factors[mode] = best + sweep / (sweep + 3) * (best - factors[mode])
    return dense_model(np.ones(len(normal)), factors)


@pytest.mark.parametrize("rank", [3, 13, 36])
def test_an_accelerated_run_follows_its_definition(rank):
    x = random_tensor((70, 41, 45), 9000, skew=1)
    start = random_factors(x.shape, rank)
    result = jm.cp_als(x, rank, init=start, max_iters=4, tol=0, accelerate=True)
    assert_close(dense_model(*result.model), dense_overshooting_als(to_dense(x), start, 4), 1e-3)
    assert result.fit == pytest.approx(dense_fit(to_dense(x), result.model), abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"reg": 0.001}])
def test_acceleration_at_least_halves_the_sweeps(options):
    """Over several starts, since the two runs of one may part for different optima."""
    dense = dense_model(np.ones(4), np.random.default_rng(0).uniform(0.3, 1, (3, 10, 4)))
    s, shares = on_host(dense + 0.01 * np.random.default_rng(1).normal(size=dense.shape)), []
    for key in range(5):
        plain, fast = (
            jm.cp_als(s, 4, key, max_iters=120, tol=0, accelerate=on, **options).fits
            for on in (False, True)
        )
        needed = [np.sum(np.abs(1 - fits) > (1 - plain[-1]) * 1.001) for fits in (plain, fast)]
        shares.append(needed[1] / needed[0])
    assert np.median(shares) < 0.5


@pytest.mark.parametrize("nonnegative", [False, [1]])
def test_the_fit_of_an_accelerated_run_is_its_models_and_rises(nonnegative):
    for sweeps in (2, 7, 40):
        options = {"max_iters": sweeps, "tol": 0, "nonnegative": nonnegative}
        result = jm.cp_als(on_host(X), 3, accelerate=True, **options)
        assert result.fit == pytest.approx(dense_fit(to_dense(X), result.model), abs=1e-12)
        assert np.diff(result.fits).min() > -1e-12
    assert (result.model.factors[1].min() >= 0) == bool(nonnegative)


@pytest.mark.parametrize("accelerate", [False, True])
def test_l1_finds_the_zeros_of_the_modes_that_it_names(accelerate):
    factors, dense = sparse_parts()
    result = jm.cp_als(on_host(dense), 3, init="svd", l1={0: 0.2, 1: 0.2}, accelerate=accelerate)
    order = np.abs(factors[0].T @ result.model.factors[0]).argmax(axis=1)
    for found, true in zip(result.model.factors, factors, strict=True):
        assert np.array_equal(found[:, order] == 0, true == 0)
    assert result.fit == pytest.approx(dense_fit(dense, result.model))


@pytest.mark.parametrize("nonnegative", [False, True])
def test_l1_ends_at_a_minimum_of_the_stated_objective(nonnegative):
    dense, l1, rng = np.abs(to_dense(X)), [0.5, 0, 0.2], np.random.default_rng(0)
    options = {"reg": 0.1, "l1": l1, "nonnegative": nonnegative, "accelerate": True}
    weights, factors = model = jm.cp_als(on_host(dense), 2, max_iters=150, tol=0, **options).model
    least = objective(dense, model, 0.1, l1)
    for mode, factor in enumerate(factors):
        for index in np.ndindex(factor.shape):
            moved = factor.copy()
            moved[index] += rng.choice([-1e-5, 1e-5])
            moved = np.abs(moved) if nonnegative else moved
            norms = np.linalg.norm(moved, axis=0)
            other = weights * norms, [*factors[:mode], moved / norms, *factors[mode + 1 :]]
            assert objective(dense, other, 0.1, l1) > least * (1 - 1e-13)


def test_l1_has_no_unit():
    _, dense = sparse_parts()
    small, large = (jm.cp_als(on_host(dense * size), 3, l1=0.3).model for size in (1e-9, 1e9))
    assert_close(large.weights, small.weights * 1e18, 1e-9)
    assert np.array_equal(small.factors[0] == 0, large.factors[0] == 0)
    assert (small.factors[0] == 0).any()


def test_the_options_work_together_under_jit_on_a_mesh_and_by_name():
    x = jm.SparseTensor(X.coords, X.values, X.shape, mode_names=("a", "b", "c"))
    s = jm.build_schedule(x, mesh=jax.sharding.Mesh(jax.devices()[:2], ("shards",)))
    shared = {"max_iters": 5, "tol": 0, "accelerate": True, "sort": False}
    found = jax.jit(lambda s, w: jm.cp_als(s, 2, l1={"c": w}, nonnegative="a", **shared))(s, 0.5)
    expected = jm.cp_als(on_host(X), 2, l1=[0, 0, 0.5], nonnegative=[0], **shared)
    assert_close(dense_model(*found.model), dense_model(*expected.model), 1e-4)
    assert np.array_equal(found.model.factors[2] == 0, expected.model.factors[2] == 0)


def test_noise_in_the_fit_does_not_stop_a_run_that_gains():
    factors, dense = collinear(1)
    s = jm.build_schedule(dense)
    for key in range(12):
        result = jm.cp_als(s, 3, key, max_iters=3000)
        assert result.converged
        assert jm.match_score(result, factors) > 0.99


def test_but_a_run_that_gains_nothing_stops_at_any_tol():
    dense = planted((20, 20, 20), 3)[1] + 0.02 * np.random.default_rng(0).normal(size=(20, 20, 20))
    assert jm.cp_als(dense, 3, init="svd", max_iters=120, tol=1e-12).converged


def border_rank_two():
    """A tensor of rank 3 that models of rank 2 approach only by growing without end."""
    a, b = np.eye(2)
    return dense_model(np.ones(3), [np.c_[b, a, a], np.c_[a, b, a], np.c_[a, a, b]])


@pytest.mark.parametrize("solve", [jm.cp_als, functools.partial(jm.best_of, starts=2)])
def test_components_that_cancel_get_one_warning_at_the_callers_line(solve):
    s = on_host(border_rank_two())
    with pytest.warns(UserWarning, match="cancel each other.*lower the rank") as caught:
        solve(s, 2, max_iters=300, tol=0, accelerate=True)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        solve(s, 2, max_iters=300, tol=0, reg=0.05)
        solve(s, 2, max_iters=300, tol=0, nonnegative=True)


def test_cancelling_is_told_from_likeness():
    columns = [np.array([[1, np.cos(0.1), np.cos(0.2)], [0, np.sin(0.1), np.sin(0.2)]])] * 3
    assert cancellation(jm.CPModel(np.array([1.0, 2, 1]), columns)) is None
    assert cancellation(jm.CPModel(np.array([9.0, -0.1, 0]), columns)) is None
    assert "5 and -5" in cancellation(jm.CPModel(np.array([5.0, -5, 0]), columns))
    assert "norm is left" in cancellation(jm.CPModel(np.array([1.0, -2, 1]), columns))
