"""A Tucker model's files, conversions, predictions, labels, picture and command."""

import json

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._cli import main

RNG = np.random.default_rng(0)
MODEL = jm.TuckerModel(
    RNG.normal(size=(2, 3, 2)), [RNG.normal(size=pair) for pair in ((4, 2), (5, 3), (3, 2))]
)
LABELS = {"who": list("abcd"), "what": list("pqrst"), "where": list("xyz")}
COORDS = np.indices((4, 5, 3)).reshape(3, -1).T


def full(model):
    return np.einsum("abc,ia,jb,kc->ijk", model.core, *model.factors)


def table(dense):
    pairs = zip(LABELS.items(), COORDS.T, strict=True)
    return {name: np.array(labels)[i] for (name, labels), i in pairs} | {"value": dense.ravel()}


@pytest.fixture(scope="module")
def labelled():
    return jm.LabelledModel(MODEL, jm.from_table(table(full(MODEL)), list(LABELS), "value"))


def assert_same(model):
    assert type(model) is jm.TuckerModel
    jax.tree.map(np.testing.assert_array_equal, model, MODEL)


@pytest.mark.parametrize("name", ["model.npz", "stem", "core.mat"])
def test_files(tmp_path, name):
    jm.save_model(tmp_path / name, MODEL)
    assert_same(jm.load_model(tmp_path / name))


def test_files_that_cannot_hold_it_or_are_damaged(tmp_path):
    with pytest.raises(TypeError, match="only CP models"):
        jm.save_model(tmp_path / "model.ktensor", MODEL)
    jm.save_model(tmp_path, MODEL)
    (tmp_path / "core.mat").write_text("1\n2\n")
    with pytest.raises(ValueError, match=r"has 2 numbers, but the ranks are \[2, 3, 2\]"):
        jm.load_model(tmp_path)
    with pytest.warns(UserWarning, match="core.mat is left from another model"):
        jm.save_model(tmp_path, [np.ones((2, 1))] * 3)
    with pytest.warns(UserWarning, match="are of two models"):
        assert jm.load_model(tmp_path).rank == 1


def test_pyttb():
    pytest.importorskip("pyttb")
    np.testing.assert_allclose((theirs := jm.to_pyttb(MODEL)).full().data, full(MODEL))
    assert_same(jm.as_model(theirs))


def test_tensorly():
    pytest.importorskip("tensorly")
    np.testing.assert_allclose((theirs := jm.to_tensorly(MODEL)).to_tensor(), full(MODEL))
    assert_same(jm.as_model(theirs))


def test_a_pair_is_checked():
    assert_same(jm.as_model(tuple(MODEL)))
    with pytest.raises(ValueError, match=r"ranks \(2, 3, 2\), but the core has shape \(2, 3, 1\)"):
        jm.as_model((MODEL.core[..., :1], MODEL.factors))


@pytest.mark.parametrize("move", [lambda model: model, jax.device_put], ids=["numpy", "jax"])
def test_predict(move):
    np.testing.assert_allclose(jm.predict(move(MODEL), COORDS), full(MODEL).ravel(), atol=1e-5)


def test_answers_by_label(labelled, tmp_path):
    labelled.save(tmp_path / "m.npz")
    m, dense = jm.LabelledModel.load(tmp_path / "m.npz"), full(MODEL)
    np.testing.assert_allclose(m.predict(table(dense)), dense.ravel())
    means, top = dense[1].mean(axis=1), m.top("what", {"who": "b"}).to_pydict()
    assert top["what"] == [LABELS["what"][i] for i in np.argsort(-means)]
    np.testing.assert_allclose(top["prediction"], np.sort(means)[::-1])


def test_answers_for_many_and_similar_labels(labelled):
    top = labelled.top("who", {"where": ["x", "z"], "what": "q"}, count=1).to_pydict()
    np.testing.assert_allclose(top["prediction"], full(MODEL)[:, 1, [0, 2]].max(axis=0))
    factors = [MODEL.factors[0][[0, 1, 2, 0]] * [[1], [1], [1], [3]], *MODEL.factors[1:]]
    x = jm.from_table(table(full(MODEL)), list(LABELS), "value")
    twins = jm.LabelledModel(MODEL._replace(factors=factors), x).similar("who", "a", count=1)
    assert twins.to_pydict() == {"who": ["d"], "cosine": [pytest.approx(1)]}


def test_folding_in_recovers_a_row(labelled):
    rows = {name: column[:15] for name, column in table(full(MODEL)).items()}
    folded = labelled.fold_in(rows | {"who": ["new"] * 15})
    np.testing.assert_allclose(folded.model.factors[0][-1], MODEL.factors[0][0], rtol=1e-4)


def test_top_labels_and_picture(labelled):
    shown = jm.top_components(labelled, count=1)
    rows = [row for row in shown.to_dicts() if row["mode"] == "what"]
    assert [row["label"] for row in rows] == ["pqrst"[i] for i in abs(MODEL.factors[1]).argmax(0)]
    lengths = [np.linalg.norm(factor, axis=0) for factor in MODEL.factors]
    core = np.einsum("abc,a,b,c->abc", MODEL.core, *lengths)
    np.testing.assert_allclose([row["weight"] for row in rows], np.linalg.norm(core, axis=(0, 2)))
    assert repr(shown).endswith(f"{core.flat[abs(core).argmax()]:.4g}")
    pytest.importorskip("matplotlib")
    figure = jm.plot_factors(labelled)
    assert len(figure.axes) == 7 + 3 + 1
    np.testing.assert_allclose(figure.axes[7].images[0].get_array(), np.linalg.norm(core, axis=2))


def test_what_has_no_meaning_says_so():
    s = jm.build_schedule(full(MODEL), backend="numpy")
    for call in (
        lambda: jm.match_score(MODEL, MODEL),
        lambda: jm.core_consistency(full(MODEL), MODEL),
        lambda: jm.squared_error(s, MODEL),
        lambda: jm.cp_als(s, 2, init=MODEL),
    ):
        with pytest.raises(TypeError, match="needs a CP model"):
            call()


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jm.save("x.tns", jm.as_tensor(full(MODEL)))
    command = ["tucker", "x.tns", "--backend", "numpy", "-r", "2,3,2"]
    assert main([*command, "-i", "5", "--seed", "1", "-c", "2", "--alloc", "iter", "--tile"]) == 0
    factors = [np.loadtxt(f"mode{mode}.mat") for mode in (1, 2, 3)]
    written = jm.TuckerModel(np.loadtxt("core.mat").reshape(2, 3, 2), factors)
    np.testing.assert_allclose(full(written), full(MODEL), atol=1e-3)
    assert "--alloc has no effect" in capsys.readouterr().out

    assert main([*command, "--init", "core.mat", "-o", "m.npz", "--csv", "top.csv", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["ranks"], report["files"]) == ([2, 3, 2], ["m.npz", "top.csv"])
    assert main(["factors", "m.npz", "-s", "f"]) == 0
    core = np.loadtxt("f.core.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    np.testing.assert_allclose(core[:, -1], jm.load_model("m.npz").core.ravel(), atol=1e-6)

    assert main(command[:-2]) == 1
    assert "rank 10 of mode 1 is above that mode's length, 4" in capsys.readouterr().err
