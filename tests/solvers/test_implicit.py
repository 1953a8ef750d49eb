"""`cp_implicit` against dense weighted least squares, and its search on a planted log."""

import warnings

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._fitting import implicit
from jaxmttkrp._ops.contents import tensor_of
from tests.support import assert_close, dense_model, on_host, random_factors, random_tensor


def counts(shape, seed=0):
    return np.random.default_rng(seed).poisson(0.5, shape).astype(float)


def loss_and_slope(table, model, weight, reg):
    """The loss with its penalty, and its derivative in each entry of the full model."""
    confidence = np.where(table > 0, weight * np.log2(1 + table), 1)
    misses = dense_model(*model) - (table > 0)
    return np.sum(confidence * misses**2) + 2 * reg * model.weights.sum(), 2 * confidence * misses


def tastes(users=200, items=100):
    """A log of ones from six groups of users, on items of unequal popularity."""
    rng = np.random.default_rng(0)
    liked = rng.integers(6, size=(users, 1)) == rng.integers(6, size=items)
    return jm.as_tensor(rng.random((users, items)) < (0.04 + 0.6 * liked) * rng.random(items))


@pytest.mark.parametrize("shape", [(12, 9), (8, 7, 3), (6, 5, 3, 2)])
def test_the_loss_falls_to_a_stationary_point_of_the_dense_objective(shape):
    table, reg = counts(shape), 1.5
    result = jm.cp_implicit(on_host(jm.as_tensor(table)), 2, max_iters=80, tol=0, weight=3, reg=reg)
    loss, slope = loss_and_slope(table, result.model, 3, reg)
    assert result.loss == pytest.approx(loss, rel=1e-9)
    assert np.all(np.diff(result.losses) <= 1e-9)
    assert result.model.weights.min() > 0.1
    for r in range(2):
        for mode, own in enumerate(result.model.factors):
            pull = np.moveaxis(slope, mode, 0)
            for other in reversed([f for f in result.model.factors if f is not own]):
                pull = pull @ other[:, r]
            np.testing.assert_allclose(pull, -2 * reg * own[:, r], atol=2e-2)


def test_for_a_matrix_of_ones_at_weight_one_it_shrinks_the_singular_values():
    table = (counts((15, 11)) > 0).astype(float)
    left, values, right = np.linalg.svd(table, full_matrices=False)
    reg = values[2:4].mean()
    result = jm.cp_implicit(
        on_host(jm.as_tensor(table)), 4, 0, max_iters=200, tol=0, weight=1, reg=reg
    )
    expected = left * np.maximum(values - reg, 0) @ right
    np.testing.assert_allclose(dense_model(*result.model), expected, atol=2e-3)


def test_a_stored_zero_counts_as_absent():
    table = counts((12, 9))
    stored = jm.SparseTensor(np.argwhere(table >= 0), table.ravel())
    start = random_factors(table.shape, 2)
    first, second = (
        jm.cp_implicit(on_host(x), 2, init=start, weight=4, reg=1)
        for x in (stored, jm.as_tensor(table))
    )
    assert_close(dense_model(*first.model), dense_model(*second.model), 1e-6)


@pytest.mark.parametrize("reg", [0, 1e6])
def test_extreme_ridges_and_spare_components_stay_finite(reg):
    result = jm.cp_implicit(on_host(jm.as_tensor(counts((5, 4)))), 8, weight=50, reg=reg)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def test_the_search_nears_the_best_of_a_grid_and_says_what_it_chose():
    x, held_out = jm.split(tastes(), 0.25)
    s = on_host(x)
    chosen = jm.cp_implicit(s, 16)
    again = jm.cp_implicit(s, 16, **chosen.options)
    assert np.array_equal(again.losses, chosen.losses)
    with warnings.catch_warnings(action="ignore"):
        grid = [
            jm.judge_ranking(jm.cp_implicit(s, 16, weight=w, reg=reg), x, held_out).ndcg
            for w in (1, 4, 16)
            for reg in (0.1, 5, 15, 45)
        ]
    assert jm.judge_ranking(chosen, x, held_out).ndcg > 0.95 * max(grid) > 1.2 * grid[0]


def test_a_given_amount_is_kept_and_later_starts_do_not_search_again(monkeypatch):
    s, searches, run = on_host(tastes(60, 40)), [], implicit._Search.run
    monkeypatch.setattr(implicit._Search, "run", lambda self: searches.append(1) or run(self))
    best = jm.best_of(s, 2, 3, solver=jm.cp_implicit, weight=2.125)
    assert (len(searches), best.options["weight"]) == (1, 2.125)
    assert jm.cp_implicit(s, 2, reg=0).options["reg"] == 0


def test_the_search_finds_a_peak_that_is_far_from_its_first_guess():
    search = implicit._Search(x := tastes(20, 20), on_host(x), 2, 1, None, None)
    search._score = lambda point: search.scores.setdefault(tuple(point), -((point[1] + 2.5) ** 2))
    assert search._line_search(np.zeros(2), np.array([0, 0.4]))[1] == pytest.approx(-2.5)


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        ([[1, -1], [0, 1]], {}, "negative"),
        (jm.SparseTensor([[0, 1], [1, 0]], [0, 0]), {}, "above zero"),
        (np.eye(2), {"weight": 0}, "above 0"),
        (np.eye(2), {"reg": -1}, "reg"),
        (np.eye(2), {"items": 2}, "items"),
    ],
)
def test_refusals(x, options, cause):
    with pytest.raises(ValueError, match=cause):
        jm.cp_implicit(on_host(jm.as_tensor(x)), 1, **options)


def test_it_cannot_search_under_jit():
    with pytest.raises(ValueError, match="give weight and reg"):
        jax.eval_shape(lambda s: jm.cp_implicit(s, 1), jm.build_schedule(np.eye(3)))


@pytest.mark.parametrize(
    ("shape", "nnz", "options"),
    [
        ((3, 9000), 20_000, {"backend": "numpy", "block_size": 2}),
        ((30, 20), 3000, {}),
        ((4, 5, 6, 300), 20_000, {}),
        ((4, 5, 6, 300), 20_000, {"backend": "xla", "variable_values": True}),
        ((9, 7, 8), 300, {"backend": "pallas-interpret"}),
        ((4, 5, 6, 300), 20_000, {"mesh": 2}),
    ],
    ids=str,
)
def test_the_search_reads_a_schedules_tensor_back(shape, nnz, options):
    x = random_tensor(shape, nnz)
    if "mesh" in options:
        options = {"mesh": jax.sharding.Mesh(jax.devices()[:2], ("shards",))}
    back = tensor_of(jm.build_schedule(x, **options))
    assert np.array_equal(back.coords, x.coords)
    assert_close(back.values, x.values, 1e-6)


def test_a_right_start_keeps_its_size_however_large_the_values():
    s, options = on_host((counts((20, 15)) > 0) * 1e12), {"weight": 0.1, "reg": 1.0}
    first = jm.cp_implicit(s, 2, max_iters=30, **options)
    again = jm.cp_implicit(s, 2, init=first.model, fixed_modes=[1], max_iters=1, **options)
    assert again.loss == pytest.approx(first.loss, rel=1e-3)
