"""`cp_complete` on planted tensors with most entries hidden."""

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from tests.backends.layouts import laid_out
from tests.support import assert_close, dense_model, on_host, planted, random_factors


def entries(dense, mask):
    return jm.SparseTensor(np.argwhere(mask), dense[mask], dense.shape)


def error(model, dense, mask):
    return np.linalg.norm((dense_model(*model) - dense)[mask]) / np.linalg.norm(dense[mask])


@pytest.mark.parametrize(("name", "signed"), [("xla", True), ("numpy", True), ("numpy", False)])
def test_a_tenth_of_an_exact_tensor_gives_the_rest(name, signed):
    rng = np.random.default_rng(name == "xla")
    factors = [rng.standard_normal((n, 3)) if signed else rng.random((n, 3)) for n in (30, 25, 20)]
    dense = dense_model(np.ones(3), factors)
    seen = rng.random(dense.shape) < 0.1
    result = jm.cp_complete(jm.build_schedule(entries(dense, seen), backend=name), 3)
    assert error(result.model, dense, ~seen) < 0.01
    assert jm.match_score(result, factors) > 0.99
    assert np.diff(result.objectives).max() < 1e-7
    assert result.fit == pytest.approx(1 - error(result.model, dense, seen), abs=1e-5)
    assert result.validation_errors is None


def test_a_stored_zero_is_an_observation():
    coords = [[0, 0], [0, 1], [1, 0], [1, 1]]
    absent = jm.cp_complete(on_host(jm.SparseTensor(coords[:3], [1, 2, 3])), 1, reg=0)
    stored = jm.cp_complete(on_host(jm.SparseTensor(coords, [1, 2, 3, -0.0])), 1, reg=0)
    assert dense_model(*absent.model)[1, 1] == pytest.approx(6, rel=1e-2)
    left, values, right = np.linalg.svd([[1, 2], [3, 0]])
    assert_close(dense_model(*stored.model), values[0] * np.outer(left[:, 0], right[0]), 1e-2)


def test_with_every_entry_stored_it_is_ridge_als():
    dense = np.random.default_rng(0).standard_normal((6, 5, 4))
    options = {"init": random_factors(dense.shape, 2), "reg": 0.2, "max_iters": 5, "tol": 0}
    ours, plain = (solver(on_host(dense), 2, **options) for solver in (jm.cp_complete, jm.cp_als))
    assert_close(dense_model(*ours.model), dense_model(*plain.model), 1e-8)
    penalty = 0.2 * np.sum(ours.model.weights**2) / np.sum(dense**2)
    assert ours.objectives[-1] == pytest.approx((1 - ours.fit) ** 2 + penalty)


@pytest.mark.parametrize(("layout", "variable"), [("dense", False), ("chunked", True)])
def test_padding_is_no_observation(layout, variable):
    x, s = laid_out(layout, variable)
    options = {"init": random_factors(x.shape, 2), "reg": 0.1, "max_iters": 2}
    result = jax.jit(lambda s: jm.cp_complete(s, 2, **options))(s)
    assert_close(result.objectives, jm.cp_complete(on_host(x), 2, **options).objectives, 1e-4)
    assert not any(f[-2].any() for f in result.model.factors), "an empty slice predicts zero"


def test_it_returns_the_best_model_on_held_out_entries():
    _, dense = planted((15, 14, 13), 2)
    rng = np.random.default_rng(0)
    noisy, draw = dense + rng.standard_normal(dense.shape), rng.random(dense.shape)
    held = entries(noisy, draw > 0.8)
    s = on_host(entries(noisy, draw < 0.3))
    result = jm.cp_complete(s, 6, init="random", reg=0, validation=held)
    best = result.validation_errors.argmin()
    assert result.converged
    assert result.iterations == best + 6
    assert result.fit == result.fits[best]
    misses = jm.predict(result, held.coords) - held.values
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(result.validation_errors[best])


def test_the_default_ridge_curbs_overfitting():
    _, dense = planted((15, 14, 13), 2)
    rng = np.random.default_rng(0)
    seen = rng.random(dense.shape) < 0.2
    s = on_host(entries(dense + 0.7 * rng.standard_normal(dense.shape), seen))
    default, none = (error(jm.cp_complete(s, 4, reg=reg).model, dense, ~seen) for reg in (None, 0))
    assert default < min(0.6, none)


def test_bad_validation_is_refused():
    s = on_host(np.ones((2, 2)))
    with pytest.raises(ValueError, match="does not fit in"):
        jm.cp_complete(s, 1, validation=np.ones((3, 2)))
    with pytest.raises(TypeError, match="not a schedule"):
        jm.cp_complete(s, 1, validation=s)
