"""Judging a ranking, against a loop over the users."""

import json

import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._cli import main, runtime
from jaxmttkrp._tensor import ranking
from tests.solvers.test_implicit import tastes
from tests.support import dense_model, random_factors

mostly_beaten = pytest.mark.filterwarnings("ignore:the model ranks")


def by_loop(scores, seen, hits, count):
    """The mean nDCG and recall, from arrays with the items along their last axis."""
    found, gains = [], 1 / np.log2(2 + np.arange(count))
    for query in np.ndindex(hits.shape[:-1]):
        if wanted := set(np.flatnonzero(hits[query] & ~seen[query])):
            order = [i for i in np.argsort(-scores[query], kind="stable") if not seen[query][i]]
            right = [gain for gain, item in zip(gains, order, strict=False) if item in wanted]
            found.append((sum(right) / gains[: len(wanted)].sum(), len(right) / len(wanted)))
    return np.mean(found, axis=0)


@mostly_beaten
@pytest.mark.parametrize("count", [1, 10, 50])
@pytest.mark.parametrize(("shape", "mode"), [((30, 900), 1), ((12, 40), 0), ((9, 20, 4), 1)])
def test_the_scores_are_those_of_a_loop(shape, mode, count, monkeypatch):
    monkeypatch.setattr(ranking, "_BLOCK", 1)
    rng, model = np.random.default_rng(0), jm.CPModel(np.array([1, -2.0]), random_factors(shape, 2))
    seen, hits = rng.random(shape) < 0.4, rng.random(shape) < 0.15
    score = jm.judge_ranking(model, seen, hits, mode, count)
    scores, seen, hits = (np.moveaxis(a, mode, -1) for a in (dense_model(*model), seen, hits))
    popularity = np.broadcast_to(seen.reshape(-1, shape[mode]).sum(axis=0), seen.shape)
    np.testing.assert_allclose(score[:2], by_loop(scores, seen, hits, count))
    np.testing.assert_allclose(score[2:4], by_loop(popularity, seen, hits, count))


@mostly_beaten
def test_what_is_taken_once_is_left_out_in_every_context():
    rng, shape = np.random.default_rng(0), (9, 30, 3)
    when = rng.integers(3, size=(9, 30, 1)) == np.arange(3)
    share = rng.random((9, 30, 1))
    seen, hits, factors = when & (share < 0.4), when & (share > 0.8), random_factors(shape, 2)
    ever = np.broadcast_to(seen.any(axis=2, keepdims=True), shape)
    arrays = (np.moveaxis(a, 1, -1) for a in (dense_model(np.ones(2), factors), ever, hits))
    np.testing.assert_allclose(jm.judge_ranking(factors, seen, hits)[:2], by_loop(*arrays, 10))


def test_another_table_is_matched_by_label():
    x = jm.from_table({"who": ["a", "b", "b"], "film": ["p", "q", "r"]}, ["who", "film"])
    later = jm.from_table({"who": ["a", "a", "new"], "film": ["r", "new", "p"]}, ["who", "film"])
    model = [np.ones((2, 1)), np.array([[3.0], [1], [2]])]
    score = jm.judge_ranking(model, x, later, "film", count=1)
    assert (score.ndcg, score.recall, score.queries) == (1, 0.5, 1)
    with pytest.raises(ValueError, match="new to that user"):
        jm.judge_ranking(model, x, x)
    with pytest.raises(ValueError, match="has shape"):
        jm.judge_ranking(model[::-1], x, later)


@pytest.mark.filterwarnings("always:the model ranks")
def test_the_command_judges_any_method_beside_popularity(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "keep_compilations", lambda: None)
    jm.save("x.npz", x := tastes(120, 80))
    command = ["cpd", "x.npz", "-r", "6", "--backend", "numpy", "--holdout", "0.2", "-o", "m.npz"]
    assert main([*command, "--method", "implicit", "--json"]) == 0
    out, err = capsys.readouterr()
    report, score = json.loads(out), jm.judge_ranking(jm.load_model("m.npz"), *jm.split(x, 0.2))
    assert [report[f"held_out_{name}"] for name in score._fields] == pytest.approx(list(score))
    assert score.ndcg > score.popularity_ndcg
    assert f"--weight {report['weight']:g} --reg {report['reg']:g}\nHeld-out {score}" in err

    assert main([*command, "-r", "60", "-i", "5", "--items", "2"]) == 0
    assert "worse than a list of the most popular" in capsys.readouterr().err
    assert main(["cpd", "x.npz", "--items", "2"]) == 1
    assert "only with a holdout" in capsys.readouterr().err
    table = jm.compare_ranks(x, [1, 6], 2, solver=jm.cp_implicit, holdout=0.2, backend="numpy")
    assert table.recommended == 6
