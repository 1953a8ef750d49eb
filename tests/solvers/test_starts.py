"""Keys, the named starts, and the best of several."""

import types

import jax
import numpy as np
import pytest
import scipy.stats

import jaxmttkrp as jm
from jaxmttkrp._solvers import starts
from tests.support import assert_close, on_host, planted, random_tensor

X = random_tensor((9, 7, 8), 200)


def test_every_form_of_a_seed_is_the_same_key():
    forms = np.int64(7), jax.random.key(7), jax.random.PRNGKey(7), jax.numpy.asarray(7)
    assert all(starts.key_words(key).tolist() == starts.key_words(7).tolist() for key in forms)


@pytest.mark.parametrize("key", [1.5, "7", None, True, np.zeros((2, 2), np.uint32)])
def test_other_keys_are_refused(key):
    with pytest.raises(TypeError, match="key must be an int or one JAX key"):
        jm.cp_als(on_host(X), 2, key=key)


def test_the_numbers_are_uniform_and_unrelated():
    s = on_host(X)
    draws = [starts.uniform(s, starts.key_words(k), n, (4000, 4)) for k in (0, 1) for n in (0, 1)]
    columns = np.hstack(draws)
    assert scipy.stats.kstest(columns.ravel(), "uniform").pvalue > 0.001
    assert np.abs(np.corrcoef(np.hstack([columns[1:], columns[:-1]]).T) - np.eye(32)).max() < 0.07


@pytest.mark.parametrize("init", ["random", "svd"])
def test_a_key_gives_one_result_on_every_back_end(init):
    def fits(x, key):
        return jm.cp_als(x, 3, key=key, init=init, max_iters=2, tol=0).fits

    assert_close(fits(X, 5), fits(on_host(X), 5), 1e-3)
    assert np.array_equal(fits(X, 5), fits(X, jax.random.key(5)))
    assert not np.array_equal(fits(X, 5), fits(X, 6))


def test_the_svd_start_spans_the_leading_singular_vectors():
    _, dense = planted((20, 18, 16), 3)
    dense += 0.3 * np.random.default_rng(0).standard_normal(dense.shape)
    for mode, factor in enumerate(starts.svd_start(on_host(dense), 3, starts.key_words(0)).factors):
        leading = np.linalg.svd(np.moveaxis(dense, mode, 0).reshape(len(factor), -1))[0][:, :3]
        assert np.linalg.svd(leading.T @ factor, compute_uv=False).min() > 0.99


@pytest.mark.parametrize("key", range(5))
def test_the_svd_start_keeps_the_order_of_the_singular_values(key):
    x = jm.SparseTensor(np.tile(np.arange(50), (3, 1)).T, [27, 9, 3, 1] + [0.01] * 46)
    for factor in starts.svd_start(on_host(x), 4, starts.key_words(key)).factors:
        assert np.abs(factor).argmax(axis=0).tolist() == [0, 1, 2, 3]


def test_the_svd_start_fills_a_rank_above_a_modes_length():
    x = random_tensor((2, 7, 8), 60)
    factors = starts.svd_start(on_host(x), 5, starts.key_words(0)).factors
    assert_close([np.linalg.norm(f, axis=0) for f in factors], np.ones((3, 5)))


def test_best_of_keeps_the_best_start():
    s, seen = on_host(X), []

    def solver(*args, **options):
        seen.append(jm.cp_als(*args, **options))
        return seen[-1]

    best = jm.best_of(s, 3, 4, solver=solver, key=3, max_iters=3)
    fits = [float(result.fit) for result in seen]
    assert len(set(fits)) == 4
    assert best.fit == max(fits)
    assert fits[0] == jm.cp_als(s, 3, key=3, max_iters=3).fit


def test_best_of_takes_a_callers_own_result():
    def solver(s, rank, key):
        result = jm.cp_als(s, rank, key, max_iters=1)
        fits.append(float(result.fit))
        return types.SimpleNamespace(model=result.model, merit=-fits[-1])

    fits = []
    assert jm.best_of(on_host(X), 2, 3, solver=solver).merit == -min(fits) > -max(fits)
    with pytest.raises(TypeError, match="a model and a merit, not str"):
        jm.best_of(on_host(X), 2, 3, solver=lambda *_, **__: "done")


def test_best_of_under_jit():
    s = jm.build_schedule(X)
    best = jax.jit(lambda s, key: jm.best_of(s, 2, 2, key=key, max_iters=3))(s, 1)
    assert_close(best.fits, jm.best_of(on_host(X), 2, 2, key=1, max_iters=3).fits, 1e-3)


def test_best_of_keeps_earlier_starts_when_interrupted():
    s, calls = on_host(X), []

    def stop_in_second_start(sweep, _):
        calls.append(sweep)
        if calls.count(1) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        jm.best_of(s, 3, 3, callback=stop_in_second_start)
    assert stop.value.result.fit == jm.cp_als(s, 3).fit


def test_best_of_refuses_a_given_start():
    with pytest.raises(ValueError, match="every start from a given init is the same"):
        jm.best_of(on_host(X), 1, init=[np.ones((n, 1)) for n in X.shape])
