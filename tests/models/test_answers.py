"""The values that `top` and `fold_in` give, against dense arithmetic and SciPy's optimisers."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import jaxmttkrp as jm
from jaxmttkrp._models import recommending
from tests.support import dense_model, on_host

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

_rng = np.random.default_rng(0)
FACTORS = [_rng.random((length, 2)) ** 3 + 0.02 for length in (20, 7, 6)]
DENSE = dense_model([40, 30], FACTORS) + 0.02 * _rng.random((20, 7, 6))
RATINGS = pd.DataFrame({"user": [1, 1, 2, 3], "item": [10, 20, 30, 20], "stars": [5.0, 4, 3, 2]})
RATED = [[[1.0], [2], [3]], [[3.0], [2], [1]]]


def table(array, first=0):
    u, i, k = np.nonzero(array)
    return pd.DataFrame({"u": u + first, "i": i, "k": k, "v": array[u, i, k]})


def fitted(solver, **options):
    x = jm.from_table(table(DENSE), list("uik"), "v")
    return jm.LabelledModel(solver(on_host(x), 2, init=FACTORS, **options), x)


@pytest.mark.parametrize(
    ("loss", "link"), [("logistic", expit), ("bernoulli", lambda m: m / (1 + m))]
)
def test_top_averages_probabilities(loss, link, monkeypatch):
    model = jm.CPModel(np.array([40, 30]), FACTORS)
    m = jm.LabelledModel(model, np.ones(DENSE.shape), method="gcp", loss=loss)
    chances = link(dense_model(*model))
    for given, means in ({}, chances.mean(axis=(0, 2))), ({2: 4}, chances[..., 4].mean(axis=0)):
        best = m.top(1, given).to_pydict()
        assert best["mode 1"] == [str(i) for i in np.argsort(-means)]
        assert best["prediction"] == pytest.approx(np.sort(means)[::-1])
    monkeypatch.setattr(recommending, "_MOST_AVERAGED", 0)
    monkeypatch.setattr(recommending, "_FEWEST_SAMPLES", 119)
    sampled = m.top(1)["prediction"].to_numpy()
    assert sampled == pytest.approx(np.sort(chances.mean(axis=(0, 2)))[::-1], abs=0.05)


@pytest.mark.parametrize("stored", [str, "{}.0".format])
@pytest.mark.parametrize("asked", [int, float, np.float32, "{}.00".format])
def test_a_whole_number_is_one_id_in_any_type(stored, asked):
    def spelled(rows, spell):
        return {name: [spell(cell) for cell in rows[name]] for name in ("user", "item")}

    x = jm.from_table(spelled(RATINGS, stored), ["user", "item"])
    m, rows = jm.LabelledModel(RATED, x, method="als"), spelled(RATINGS, asked)
    assert m.predict(rows).tolist() == [3, 2, 2, 6]
    assert m.top("item", {"user": asked(1)}, without=rows)["item"].to_pylist() == [stored(30)]


def test_labels_that_differ_as_text_stay_apart():
    x = jm.from_table({"v": ["1", "1.0", "01"], "w": [True, False, True]}, ["v", "w"])
    m = jm.LabelledModel([RATED[0], [[1.0], [10]]], x, method="als")
    for index, label in enumerate(m.labels[0]):
        assert m.top("w", {"v": label})["prediction"][0].as_py() == 10 * (index + 1)
    assert m.top("v", {"w": True})["prediction"][0].as_py() == 30


def test_a_table_to_leave_out_that_matches_nothing_is_reported():
    m = jm.LabelledModel(RATED, jm.from_table(RATINGS, ["user", "item"]), method="als")
    with pytest.warns(UserWarning, match="matches nothing.*'item', such as 'i10'"):
        m.top("item", {"user": 1}, without=RATINGS.assign(item="i10"))
    assert len(m.top("item", {"user": 1}, without=RATINGS[2:])) == 3  # a user who has seen nothing


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (jm.cp_als, {"l1": 0.1}),
        (jm.cp_als, {"l1": {"u": 0.3}, "nonnegative": True, "reg": 0.1}),
        (jm.cp_complete, {}),
        (jm.cp_complete, {"reg": 0.05, "nonnegative": True}),
        (jm.cp_apr, {"max_iters": 10}),
    ],
)
def test_a_folded_row_does_not_depend_on_its_companions(solver, options):
    m, sparse = fitted(solver, **options), DENSE[1] * (np.arange(6) < 2)
    alone, together = (
        m.fold_in(table(np.array(rows), 100)).model.factors[0][20]
        for rows in ([DENSE[0]], [DENSE[0], 50 * sparse])
    )
    assert together == pytest.approx(alone, rel=5e-3)


@pytest.mark.parametrize(
    "options", [{"l1": 0.3}, {"l1": {"u": 0.5}, "nonnegative": True, "reg": 0.1}]
)
def test_folding_in_the_fitted_slices_gives_their_own_rows_with_their_zeros(options):
    m = fitted(jm.cp_als, max_iters=200, tol=0, **options)
    old, new = np.split(m.fold_in(table(DENSE, 100)).model.factors[0], 2)
    assert new == pytest.approx(old, abs=1e-5)
    assert (old == 0).any()
    assert np.array_equal(new == 0, old == 0)


def test_a_completed_row_is_the_most_probable_under_the_old_rows():
    m, rows = fitted(jm.cp_complete), table(DENSE[:1], 100)[:2].assign(v=[0.5, 0.1])
    weights, (old, items, contexts) = m.model
    k, spread = weights * items[rows.i] * contexts[rows.k], old.var(0) + np.mean(old**2, 0) / 20

    def cost(a):
        return np.sum((rows.v - k @ a) ** 2) / m.dispersion + np.sum(
            (a - old.mean(0)) ** 2 / spread
        )

    best = minimize(cost, old.mean(0), method="Nelder-Mead", tol=1e-9).x
    assert m.fold_in(rows).model.factors[0][-1] == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("solver", [jm.cp_als, jm.cp_apr])
@pytest.mark.parametrize("months", [["2024-02"], ["2023-11", "2024-02", "2024-04"]])
def test_late_data_fills_an_empty_period_once(solver, months):
    early = pd.DataFrame({"u": list("abab"), "t": np.repeat(["2024-01", "2024-03"], 2)})
    x = jm.from_table(early.assign(v=[1, 2, 2, 4]), ["u", "t:month"], "v")
    late = pd.DataFrame(
        [(u, t, v) for t in months for u, v in (("a", 3), ("b", 6))], columns=list("utv")
    )
    m = jm.LabelledModel(solver(on_host(x), 1), x).fold_in(late)
    assert m.predict(late) == pytest.approx(late.v, rel=1e-3)
    assert m.predict(early) == pytest.approx([1, 2, 2, 4], rel=1e-3)
    with pytest.raises(ValueError, match="nothing to fold in"):
        m.fold_in(late)
