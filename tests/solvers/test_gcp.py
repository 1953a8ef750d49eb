"""`cp_gcp` against planted factors, SciPy's distributions and dense sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmttkrp as jm
from jaxmttkrp._methods import METHODS
from jaxmttkrp._methods.losses import LOSSES
from jaxmttkrp._solvers.gcp.descent import Options
from tests.support import assert_close, dense_model, on_host

SHAPE = (18, 16, 14)
# Per loss, the distribution of a value given the model's.
DISTRIBUTIONS = {
    "gaussian": lambda m: stats.norm(m, 0.5**0.5),
    "poisson": stats.poisson,
    "bernoulli": lambda m: stats.bernoulli(m / (1 + m)),
    "logistic": lambda m: stats.bernoulli(special.expit(m)),
    "gamma": lambda m: stats.gamma(1, scale=m),
    "negative-binomial": lambda m: stats.nbinom(1, 1 / (1 + m)),
    "huber": lambda m: stats.t(1.2, m),
}


def planted(name, shape=SHAPE, size=1):
    rng = np.random.default_rng(0)
    draw = (lambda n: rng.gamma(0.7, 1.5, n)) if LOSSES[name].positive else rng.standard_normal
    factors = [draw((length, 2)) for length in shape]
    model = dense_model(np.full(2, size), factors)
    return factors, DISTRIBUTIONS[name](model).rvs(random_state=rng).astype(float)


def dense_loss(name, values, model):
    """Minus the log-likelihood, or Huber's loss."""
    if name == "huber":
        return 2 * special.huber(1, values - model)
    distribution = DISTRIBUTIONS[name](model)
    return -(distribution.logpmf if hasattr(distribution, "logpmf") else distribution.logpdf)(
        values
    )


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_finds_factors_planted_under_its_distribution(name):
    # A 0 or a 1 says little, so it takes more of them.
    factors, values = planted(name, (25, 25, 24) if LOSSES[name].probability else SHAPE)
    result = jm.cp_gcp(on_host(values), 2, loss=name, max_iters=7)
    assert jm.match_score(result, factors) > 0.95
    assert np.all(np.diff(result.losses) <= 0)
    # Losses leave out terms without the model, so it is differences that must agree.
    first = jm.cp_gcp(on_host(values), 2, loss=name, max_iters=1)
    before, after = (dense_loss(name, values, dense_model(*r.model)) for r in (first, result))
    assert first.loss - result.loss == pytest.approx(np.sum(before - after), abs=1e-6)


@pytest.mark.parametrize("name", LOSSES)
def test_predictions_and_surprise_are_on_the_datas_scale(name):
    values = np.array([1.0, 1, 1] if name == "gamma" else [0.0, 1, 1])
    model, likelihood = np.array([0.3, 0.5, 4]), METHODS["gcp"].likelihood({"loss": name})
    assert_close(likelihood.prediction(model), DISTRIBUTIONS[name](model).mean())
    perfect = 0 if LOSSES[name].probability else dense_loss(name, values, values + 1e-12)
    dispersion = 0.5 if name in ("gaussian", "huber") else 1
    lost = dense_loss(name, values, model) - perfect
    assert_close(likelihood.surprise(values, model, dispersion), lost, 1e-9)
    total = LOSSES[name].function(np, values, model, LOSSES[name].parameter).sum()
    assert likelihood.deviance_of_score(total, values) == pytest.approx(2 * dispersion * lost.sum())


@pytest.mark.parametrize("name", ["bernoulli", "logistic"])
def test_samples_estimate_the_dense_loss_and_gradient(name):
    factors, values = planted(name, (50, 40, 30), 0.05 if name == "bernoulli" else 1)
    factors[0] *= 0.1
    s = on_host(values)
    objective = Options(loss=name).objective(s)
    counts = [np.ones((length, 1)) for length in s.shape]
    sampler = objective.sampler(s, factors, counts, np.zeros(2, np.uint32))
    samples = [sampler(np.int32(number)) for number in range(30)]
    assert len(samples[0].weights) < values.size / 5

    model = dense_model(np.ones(2), factors)
    totals = [objective.total(s, factors, sample) for sample in samples]
    assert totals == pytest.approx([dense_loss(name, values, model).sum()] * 30, rel=0.01)
    slopes = (dense_loss(name, values, model * (1 + 1e-6)) - dense_loss(name, values, model)) * 1e6
    expected = np.einsum("ijk,jr,kr->ir", slopes / model, *factors[1:])
    found = np.mean([objective.gradient(s, factors, [0], sample)[0] for sample in samples], axis=0)
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected)


def test_a_function_does_as_well_as_a_closed_form():
    factors, counts = planted("poisson", (50, 40, 30), 0.05)
    named = jm.cp_gcp(on_host(counts), 2, loss="poisson", max_iters=8)
    own = jm.cp_gcp(
        on_host(counts), 2, loss=lambda x, m: m - x * jnp.log(m), nonnegative=True, max_iters=8
    )
    assert own.loss == pytest.approx(named.loss, rel=1e-4)
    assert jm.match_score(own, factors) > 0.95


def test_unknown_entries_are_left_out_and_an_empty_slice_is_typical():
    factors, values = planted("gamma")
    values[np.random.default_rng(0).random(SHAPE) < 0.5] = values[0] = np.nan
    known = ~np.isnan(values)
    x = jm.SparseTensor(np.argwhere(known), values[known], SHAPE)
    result = jm.cp_gcp(on_host(x), 2, loss="gamma", absent="unknown")
    assert result.converged
    found = result.model.factors[0]
    assert_close(found[0], found[1:].mean(axis=0))
    factors[0][0] = factors[0][1:].mean(axis=0)
    assert jm.match_score(result, factors) > 0.95


def test_keys_map_over_a_sampled_tensor_of_more_than_2_to_the_64_entries():
    shape, rng = (8000,) * 5, np.random.default_rng(0)
    block = np.unique(rng.integers(0, 3, (200, 5)), axis=0)
    s = jm.build_schedule(jm.SparseTensor(block * 500, np.ones(len(block)), shape))
    run = jax.vmap(
        lambda s, key: jm.cp_gcp(s, 1, key, loss="bernoulli", max_iters=4).loss, (None, 0)
    )
    keys = jax.random.split(jax.random.key(0))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        losses = jax.jit(run)(s, keys)
    best_constant = 3**5 * stats.bernoulli(len(block) / 3**5).entropy()
    assert np.asarray(losses) == pytest.approx(best_constant, rel=0.1)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        ([1, -1], {"loss": "poisson"}, "a whole number from 0 up, but 1 of 2 are not"),
        ([0.5, 1.5], {"loss": "negative-binomial"}, "but 2 of 2 are not"),
        ([1, 2], {"loss": "bernoulli"}, "must be 0 or 1"),
        ([1, -1], {"loss": "logistic"}, "must be 0 or 1"),
        ([1, 2], {"loss": "gamma"}, 'absent="unknown"'),
        ([1, 0], {"loss": "gamma", "absent": "unknown"}, "above 0, but 1 of 2"),
        ([1, 2], {"loss": "poison"}, "poisson"),
        ([1, 2], {"absent": "missing"}, "unknown"),
        ([1, 2], {"loss_parameter": 2}, "is for the negative-binomial and huber"),
        ([1, 2], {"loss": "huber", "loss_parameter": 0}, "above 0"),
        ([1, 2], {"loss": lambda x, m: jnp.stack([x, m])}, "one float"),
        ([1, 2], {"loss": lambda x, m: jnp.sqrt(m - m)}, "not finite"),
        (
            [1, 2],
            {"loss": "poisson", "init": [np.ones((2, 1)), -np.ones((2, 1))], "fixed_modes": [1]},
            "negative entries",
        ),
    ],
)
def test_what_a_loss_is_not_for_is_refused(values, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jm.cp_gcp(on_host(jm.SparseTensor([[0, 0], [1, 1]], values)), 1, **options)


@pytest.mark.parametrize("name", ["numpy", "xla"])
def test_a_function_is_traced_again_when_what_it_reads_has_changed(name):
    def pinball(x, m):
        share = level[0] * jnp.sum(scale.astype(m.dtype))
        return jnp.maximum(share * (x - m), (share - 1) * (x - m))

    def share_below():
        return np.mean(table < dense_model(*jm.cp_gcp(s, 1, loss=pinball, max_iters=10).model))

    table = np.random.default_rng(0).random((20, 20))
    s, level, scale = jm.build_schedule(table, backend=name), [0.8], np.full(2, 0.5)
    assert share_below() == pytest.approx(0.8, abs=0.1)
    level[0] = 0.2
    assert share_below() == pytest.approx(0.2, abs=0.1)
    scale *= 2.5
    assert share_below() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("loss", ["gaussian", "huber"])
def test_values_whose_squares_vanish_are_refused(loss):
    table = np.outer([1, 2, 3], [1.0, 2])
    with pytest.raises(ValueError, match="would vanish in float32; rescale them, or use float64"):
        jm.cp_gcp(table * 1e-20, 1, loss=loss)
    assert_close(dense_model(*jm.cp_gcp(table * 1e-15, 1, loss=loss).model), table * 1e-15, 1e-2)
