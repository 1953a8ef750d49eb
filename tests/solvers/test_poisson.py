"""`cp_apr` against the likelihood's definition and pyttb."""

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._fitting.compare import event_shares
from tests.backends.layouts import laid_out
from tests.support import assert_close, dense_model, on_host, planted, to_dense

FACTORS, RATES = planted((14, 12, 10), 3, signed=False)
COUNTS = np.random.default_rng(0).poisson(300 * RATES)


def log_likelihood(counts, model):
    rates = dense_model(*model)
    return (counts[counts > 0] * np.log(rates[counts > 0])).sum() - rates.sum()


def test_it_recovers_planted_factors(backend):
    s = jm.build_schedule(COUNTS, backend=backend)
    result = jax.device_get(jm.cp_apr(s, 3, tol=1e-4))
    assert jm.match_score(result, FACTORS) > 0.98
    assert result.log_likelihood == pytest.approx(log_likelihood(COUNTS, result.model), rel=1e-5)
    assert np.diff(result.log_likelihoods).min() > -1e-5 * COUNTS.sum()
    assert_close([np.linalg.norm(f, axis=0) for f in result.model.factors], np.ones((3, 3)), 1e-6)
    assert result.converged


def test_it_ends_where_the_gradient_allows_no_gain():
    weights, factors = jm.cp_apr(on_host(COUNTS), 2, tol=1e-12, max_iters=300).model
    ratios = COUNTS / dense_model(weights, factors) - 1
    gradient = np.einsum("ijk,jr,kr->ir", ratios, *factors[1:])
    assert gradient.max() < 1e-3
    assert np.abs(gradient * factors[0]).max() < 1e-3


def test_it_is_as_good_as_pyttb():
    pyttb = pytest.importorskip("pyttb")
    x, rng = jm.as_tensor(COUNTS), np.random.default_rng(0)
    start = [rng.random((n, 3)) for n in x.shape]
    theirs = pyttb.sptensor(x.coords.astype(int), x.values[:, None].copy(), x.shape)
    *_, info = pyttb.cp_apr(theirs, 3, init=jm.to_pyttb(start), maxiters=30, printitn=0)
    assert np.isfinite(info["obj"])
    assert jm.cp_apr(on_host(x), 3, init=start).log_likelihood > info["obj"] * (1 - 1e-3)


@pytest.mark.parametrize("layout", ["folded", "wrapped", "dense"])
def test_every_layout_gives_the_hosts_result_under_jit(layout):
    x, s = laid_out(layout, variable=True)
    counts = np.round(np.abs(x.values) * 2)
    result = jax.jit(lambda s, v: jm.cp_apr(s.with_values(v), 2, max_iters=1))(s, counts)
    expected = jm.cp_apr(on_host(jm.SparseTensor(x.coords, counts, x.shape)), 2, max_iters=1)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-4)
    assert result.log_likelihood == pytest.approx(
        log_likelihood(to_dense(x, counts), result.model), rel=1e-4
    )


def test_zeros_in_the_start_do_not_stay():
    start = [np.eye(n, 3) for n in COUNTS.shape]
    result = jm.cp_apr(on_host(COUNTS), 3, init=start)
    assert np.isfinite(result.log_likelihoods).all()
    assert jm.match_score(result, FACTORS) > 0.9


def test_a_warm_start_loses_nothing():
    first = jm.cp_apr(on_host(COUNTS), 3)
    again = jm.cp_apr(on_host(COUNTS), 3, init=first.model)
    assert again.log_likelihoods.min() > first.log_likelihood - 1e-6 * COUNTS.sum()
    assert again.converged


def test_negative_values_are_refused():
    with pytest.raises(ValueError, match="negative values"):
        jm.cp_apr([[1, -1], [2, 3]], 1)
    s = on_host([[1, 1], [2, 3]], variable_values=True)
    with pytest.raises(ValueError, match="negative values"):
        jm.cp_apr(s.with_values([1, -1, 2, 3]), 1)


def test_rates_below_float32_are_refused():
    with pytest.raises(ValueError, match="use float64"):
        jm.cp_apr(jm.SparseTensor([[0] * 8], [1], (10**4,) * 8), 1)


def test_a_fixed_factor_with_negative_entries_is_refused():
    start = [FACTORS[0], FACTORS[1] - 0.1, FACTORS[2]]
    with pytest.raises(ValueError, match="cannot keep factor 1 of init"):
        jm.cp_apr(on_host(COUNTS), 3, init=start, fixed_modes=[1, 2])


def test_shares_are_those_of_the_expected_events():
    weights, factors = model = jm.cp_apr(on_host(COUNTS), 3).model
    events = [dense_model(weights * only, factors).sum() for only in np.eye(3)]
    assert_close(event_shares(model), np.array(events) / COUNTS.sum(), 1e-6)
