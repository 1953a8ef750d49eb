"""A labelled model against dense arithmetic on its factors."""

import csv
import itertools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmttkrp as jm
from jaxmttkrp._methods import METHODS
from jaxmttkrp._models import LabelledModel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABELS = [["007", "ann", "bo"], ["1", "2", "10", "11"], ["2024-01", "2024-02", "2024-03"]]
TITLES = {"1": "Up", "2": "It", "10": "=Léon", "11": "It"}
_rng = np.random.default_rng(0)
MODEL = jm.CPModel(np.array([3.0, 2.0]), [_rng.random((len(mode), 2)) for mode in LABELS])
DENSE = np.einsum("r,ir,jr,kr->ijk", MODEL.weights, *MODEL.factors)
LOG = pd.DataFrame(
    [(user, film, f"20/{month[-2:]}/2024") for user, film, month in itertools.product(*LABELS)],
    columns=["user", "film", "when"],
).assign(stars=DENSE.ravel() + _rng.normal(0, 0.1, DENSE.size))
MODES = ["user", "film", "month=when:month"]


@pytest.fixture(scope="module")
def m(tmp_path_factory):
    x = jm.from_table(LOG, MODES, "stars", names={"film": TITLES})
    path = tmp_path_factory.mktemp("model") / "m.npz"
    LabelledModel(MODEL, x, method="complete").save(path)
    np.testing.assert_array_equal(jm.load_model(path).factors[1], MODEL.factors[1])
    return LabelledModel.load(path)


def test_rows_are_found_by_label_however_they_come(m, tmp_path):
    rows = LOG.iloc[[35, 7, 20]]
    expected = DENSE.ravel()[rows.index]
    rows[["when", "stars", "film", "user"]].to_csv(path := tmp_path / "new.csv", sep=";")
    by_period = rows.assign(month=[LABELS[2][i % 3] for i in rows.index]).drop(columns="when")
    for table in rows, path, by_period, rows.astype({"film": float}):
        np.testing.assert_allclose(pickle.loads(pickle.dumps(m)).predict(table), expected)
    renamed = rows.set_axis(list("abcd"), axis=1)
    np.testing.assert_allclose(m.predict(renamed, modes=list("abc")), expected)
    # The tensor numbers its labels afresh, and has its modes in another order.
    new = jm.from_table(rows, MODES[::-1])
    np.testing.assert_allclose(np.sort(m.predict(new)), np.sort(expected))


def test_a_model_of_a_table_without_a_header_never_guesses_at_named_columns():
    x = jm.from_table(LOG, ["user=1", "film=2", "month=3:month"], 4, header=False)
    m = LabelledModel(MODEL, x, method="als")
    by_name = LOG.rename(columns={"when": "month"}).iloc[:, ::-1]
    for table in by_name, LOG.set_axis(range(4), axis=1):
        np.testing.assert_allclose(m.predict(table), DENSE.ravel())
    with pytest.raises(ValueError, match="no column 'user'"):
        m.predict(LOG.set_axis(list("abcd"), axis=1))


def test_the_order_of_dates_is_remembered(m):
    row = {"user": ["ann"], "film": [2], "when": ["01/02/2024"]}
    assert m.predict(row) == pytest.approx([DENSE[1, 1, 1]])
    assert m.predict(row, dates="month-first") == pytest.approx([DENSE[1, 1, 0]])


def test_unseen_labels(m):
    rows = {"user": ["7", "ann", "7", None], "film": [1, 1, 3, 1], "month": ["2024-01"] * 4}
    with pytest.raises(ValueError, match=r"3 of 4 rows.*2 in 'user'.*1 in 'film', such as '3'"):
        m.predict(rows)
    blanks = m.predict(rows, unseen="blank")
    np.testing.assert_allclose(blanks, [np.nan, DENSE[1, 0, 0], np.nan, np.nan])
    typical = [DENSE[:, 0, 0].mean(), DENSE[1, 0, 0], DENSE[..., 0].mean(), DENSE[:, 0, 0].mean()]
    np.testing.assert_allclose(m.predict(rows, unseen="typical"), typical)


def test_surprise_is_under_the_method_s_likelihood(m):
    from scipy import stats

    errors = LOG.stars.to_numpy() - DENSE.ravel()
    noise = stats.norm(0, np.sqrt(np.mean(errors**2)))
    np.testing.assert_allclose(m.surprise(LOG), noise.logpdf(0) - noise.logpdf(errors))

    counts = LOG.assign(stars=np.arange(len(LOG)) % 5)
    poisson = LabelledModel(MODEL, jm.from_table(counts, MODES, "stars"), method="apr")
    k = counts.stars.to_numpy()
    expected = stats.poisson.logpmf(k, k) - stats.poisson.logpmf(k, DENSE.ravel())
    np.testing.assert_allclose(poisson.surprise(counts), expected, atol=1e-12)


def test_top(m):
    best = m.top("film", {"user": "bo", "month": "17 Feb 2024"}, count=3).to_pydict()
    order = np.argsort(-DENSE[2, :, 1])[:3]
    assert best["film"] == [LABELS[1][i] for i in order]
    assert best["name"] == [TITLES[film] for film in best["film"]]
    assert best["prediction"] == pytest.approx(DENSE[2, order, 1])
    by_title = m.top(0, {"film": "Up"})["prediction"].to_pylist()
    assert by_title == pytest.approx(sorted(DENSE[:, 0].mean(axis=1), reverse=True))
    seen = {"user": ["bo", "bo", "ann", "bo"], "film": [1, 10, 2, 99]}
    left = m.top("film", {"user": "bo", "month": "2024-02"}, without=seen)
    assert set(left["film"].to_pylist()) == {"2", "11"}


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda m: m.top("film", {"user": "anne"}), "did you mean 'ann'"),
        (lambda m: m.top("user", {"film": "It"}), "name of several in 'film': 2, 11"),
        (lambda m: m.top("user", {"month": "2025-01"}), "no '2025-01'"),
        (lambda m: m.top("film", {"film": 1}), "cannot be given"),
        (lambda m: m.top("films"), "the modes are"),
        (lambda m: m.predict(LOG, unseen="zero"), "unseen must be"),
        (lambda m: m.predict(jm.SparseTensor([[0, 0, 0]], [1])), "no labels"),
        (lambda m: m.fold_in(LOG), "nothing to fold in"),
        (lambda m: m.fold_in(LOG.replace({"ann": "cy", "1": "3"})), "set mode"),
        (lambda m: m.load(Path(__file__).parents[1] / "io/frozen/model-v1.npz"), "without labels"),
    ],
)
def test_refusals(m, ask, cause):
    with pytest.raises(ValueError, match=cause):
        ask(m)


def needed(method):
    return {name: METHODS[method].defaults[name] for name in METHODS[method].required}


def test_a_loss_decides_the_prediction_and_so_must_be_given():
    x = jm.from_table(LOG, MODES)
    with pytest.raises(TypeError, match="give loss="):
        LabelledModel(MODEL, x, method="gcp")
    with pytest.raises(TypeError, match="a function does not say"):
        LabelledModel(MODEL, x, method="gcp", loss=np.hypot)
    with pytest.raises(ValueError, match="loss must be one of"):
        LabelledModel(MODEL, x, method="gcp", loss="poison")
    odds = LabelledModel(MODEL, x, method="gcp", loss="bernoulli")
    np.testing.assert_allclose(odds.predict(LOG), (DENSE / (1 + DENSE)).ravel(), rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, needed(method)) for method in METHODS if method != "implicit"),
        ("als", {"nonnegative": ["user"], "l1": {1: 1e-4, "month": 1e-4}}),
        ("apr", {"nonnegative": True}),
        ("gcp", {"loss": "gamma"}),  # it allows no zero, so the old rows must not count as such
    ],
    ids=str,
)
def test_folding_in_recovers_a_copied_user_and_leaves_the_rest(method, options):
    exact = LOG.assign(stars=DENSE.ravel())
    old = LabelledModel(MODEL, jm.from_table(exact, MODES, "stars"), method=method, **options)
    rows = exact[exact.user == "ann"].assign(user="abe")
    new = old.fold_in(rows)
    assert (new.labels[0].tolist(), old.model.shape) == ([*LABELS[0], "abe"], DENSE.shape)
    np.testing.assert_allclose(new.predict(rows), DENSE[1].ravel(), rtol=0.03)
    np.testing.assert_array_equal(new.model.weights, MODEL.weights)
    for before, after in zip(MODEL.factors, new.model.factors, strict=True):
        np.testing.assert_array_equal(after[:3], before[:3])


def test_a_folded_in_month_takes_its_place_in_time():
    exact = LOG.assign(stars=DENSE.ravel())
    old = LabelledModel(MODEL, jm.from_table(exact, MODES, "stars"), method="als")
    rows = exact.replace({"20/01/2024": "20/11/2023", "20/02/2024": "20/04/2024"})
    stranger = rows[:1].assign(user="cy")
    with pytest.warns(UserWarning, match="left out") as caught:
        new = old.fold_in(pd.concat([rows, stranger]), "month", names={"film": TITLES})
    assert [str(warning.message)[:17] for warning in caught] == [
        "left out 12 of 37",
        "left out 1 of 37 ",
    ]
    assert new.labels[2].tolist() == ["2023-11", "2023-12", *LABELS[2], "2024-04"]
    np.testing.assert_allclose(new.predict(rows), DENSE.ravel(), rtol=1e-3)
    line = jm.plot_factors(new).axes[2].lines[-1]
    assert np.isnan(line.get_ydata()).tolist() == [False, True, False, False, False, False]
    assert "Léon" in str(jm.top_components(new))


def test_a_result_tells_its_method_and_a_model_must():
    x = jm.from_table(LOG.assign(stars=DENSE.ravel()), MODES, "stars")
    s = jm.build_schedule(x, backend="numpy")
    for name, listing in METHODS.items():
        assert LabelledModel(listing.solver()(s, 1, max_iters=1), x).method == name
    with pytest.raises(TypeError, match="set method"):
        LabelledModel(MODEL, x)
    with pytest.raises(TypeError, match="'rag' is none of"):
        LabelledModel(MODEL, x, method="als", rag=1)


def test_factors_as_frames_and_files(m, tmp_path):
    frame = m.factor("film").to_pandas().set_index(["film", "name"])
    np.testing.assert_array_equal(frame, MODEL.factors[1])
    m.factor_to_csv("film", path := tmp_path / "film.csv")
    rows = list(csv.reader(path.read_text("utf-8-sig").splitlines()))
    assert [row[:2] for row in rows[2:4]] == [["2", "It"], ["10", '="=Léon"']]
    back = jm.from_table(path, ["film", "name"], "component_1")
    assert (back.values.tolist(), back.labels[1][0]) == (MODEL.factors[1][:, 1].tolist(), "=Léon")
