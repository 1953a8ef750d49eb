"""Lists for many users, similar labels, updates and labelled starts, against dense arithmetic."""

import numpy as np
import pandas as pd
import pytest

import jaxmttkrp as jm
from jaxmttkrp._tensor import ranking
from tests.support import assert_close, dense_model, on_host, random_factors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

_rng = np.random.default_rng(0)
COUNTS = _rng.poisson(0.6, (20, 15, 3))
MODES = ["user", "film", "place"]
LOG = pd.DataFrame(np.argwhere(COUNTS), columns=MODES).assign(plays=COUNTS[COUNTS > 0])
X = jm.from_table(LOG, MODES, "plays", names={"film": {str(i): f"Film {i}" for i in range(15)}})
MODEL = jm.CPModel(np.array([3.0, 2, 0.1]), random_factors(COUNTS.shape, 3))
PLAIN = jm.LabelledModel(MODEL, X, method="als")


@pytest.fixture(scope="module")
def fitted():
    result = jm.cp_implicit(on_host(X), 3, max_iters=60, tol=0, weight=4, reg=2)
    return jm.LabelledModel(result, X)


@pytest.mark.parametrize("options", [{"method": "als"}, {"method": "gcp", "loss": "logistic"}])
@pytest.mark.parametrize("given", [{}, {"place": 1}])
def test_each_user_gets_the_answer_that_they_would_get_alone(options, given, monkeypatch):
    monkeypatch.setattr(ranking, "_BLOCK", 1)
    m = jm.LabelledModel(MODEL, jm.from_table(LOG, MODES), **options)
    asked = {"count": 4, "without": LOG[::2], "among": range(2, 12)}
    alone = [m.top("film", given | {"user": user}, **asked).to_pandas() for user in range(20)]
    expected = pd.concat(frame.assign(user=str(user)) for user, frame in enumerate(alone))
    found = m.top("film", given, each="user", **asked).to_pandas()
    assert list(found) == ["user", "film", "prediction"]
    assert (
        found[["user", "film"]].to_numpy().tolist()
        == expected[["user", "film"]].to_numpy().tolist()
    )
    assert_close(found.prediction, expected.prediction, 1e-6)


def test_lists_of_users_and_of_candidates():
    scores = dense_model(*MODEL).mean(axis=2)
    with pytest.warns(UserWarning, match="1 of the 4 candidates"):
        found = PLAIN.top("film", {"user": np.array([7, 2, 7])}, among=[9, "Film 4", 1.0, "new"])
    expected = [sorted([1, 4, 9], key=lambda film: -scores[user, film]) for user in (7, 2, 7)]
    assert found["user"].to_pylist() == [*"777222777"]
    assert found["name"].to_pylist() == [f"Film {film}" for film in np.ravel(expected)]
    assert PLAIN.top("film", {"user": []}).column_names == found.column_names


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        ({"given": {"user": [1, 99]}}, "no '99'"),
        ({"given": {"user": [1]}, "each": "place"}, "only one mode"),
        ({"each": "film"}, "the mode to rank"),
        ({"among": ["new"]}, "candidates are not in"),
        ({"among": "12"}, "a list of labels"),
    ],
)
def test_refusals(question, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        PLAIN.top("film", **question)


def test_similar_labels_of_a_matrix_are_those_of_its_singular_vectors():
    table = _rng.random((8, 3)) @ _rng.normal(size=(3, 12))
    table[:, 5] = 0
    left, values, right = (part for part in np.linalg.svd(table))
    rows = right[:3].T * np.sqrt(values[:3])
    cosines = (
        rows @ rows[2] / np.maximum(np.linalg.norm(rows, axis=1), 1e-9) / np.linalg.norm(rows[2])
    )
    # However the scale is shared out between the weights and the factors.
    model = jm.CPModel(values[:3] / [1, 5, -2], [left[:, :3], right[:3].T * [1, 5, -2]])
    m = jm.LabelledModel(model, table, method="als")
    order = [i for i in np.argsort(-cosines) if i not in (2, 5)]
    found = m.similar(1, 2, count=20)
    assert found["mode 1"].to_pylist() == list(map(str, order))
    assert_close(found["cosine"].to_numpy(), cosines[order], 1e-6)
    with pytest.raises(ValueError, match="is zero"):
        m.similar(1, 5)


def test_an_implicit_model_folds_a_copied_user_into_the_same_row(fitted):
    new = fitted.fold_in(LOG[LOG.user == 3].assign(user="copy"))
    assert_close(new.model.factors[0][-1], fitted.model.factors[0][3], 1e-2)


@pytest.mark.parametrize("method", ["als", "apr", "implicit"])
def test_new_rows_move_a_known_label_to_about_where_all_its_rows_would(method, fitted):
    m = fitted
    if method != "implicit":
        m = jm.LabelledModel(getattr(jm, f"cp_{method}")(on_host(X), 2, max_iters=10), X)
    rows = LOG[LOG.user == 3]
    before, whole = (m.update(part, replace=True) for part in (rows[:-4], rows))
    after = before.update(pd.concat([rows[-4:], rows.assign(user="copy")]))
    old, new, best = (model.predict(LOG.assign(user=3)) for model in (before, after, whole))
    share_left = 1e-6 if method == "als" else 0.5
    assert np.linalg.norm(new - best) < share_left * np.linalg.norm(old - best)
    assert_close(after.predict(LOG.assign(user="copy")), best, 0.05)
    np.testing.assert_array_equal(after.model.factors[0][4:20], m.model.factors[0][4:])


@pytest.mark.parametrize("solver", [jm.cp_als, jm.cp_apr, jm.cp_implicit])
def test_a_labelled_start_is_matched_by_label_and_by_the_modes_names(solver):
    weights, (users, films, places) = model = jm.CPModel(MODEL[0], list(map(np.abs, MODEL[1])))
    last_night = jm.LabelledModel(model, X, method="als")
    log = LOG[LOG.film != 0].assign(user=LOG.user.replace(1, 50))
    s = on_host(jm.from_table(log, ["film", "user", "place"], "plays"))
    by_hand = weights, [films[1:], np.vstack([users[:1], users[2:], users.mean(axis=0)]), places]
    options = {"max_iters": 1, "fixed_modes": ["place"]}
    options |= {"weight": 2, "reg": 1} if solver is jm.cp_implicit else {}
    found, expected = (solver(s, 3, init=init, **options) for init in (last_night, by_hand))
    assert found.score == pytest.approx(expected.score, rel=1e-9)
