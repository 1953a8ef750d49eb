"""Models in every format."""

import numpy as np
import pytest

from jaxmttkrp import CPModel
from jaxmttkrp._io.model_files import load_model, save_model, save_splatt

KTENSOR = "// c\nktensor\n2\n2 1\n2\n3 2\nfacmatrix\n2\n2 2\n1 2\n3 4\nmatrix\n2\n1 2\n5 6\n"


def random_model(seed, order=3):
    rng = np.random.default_rng(seed)
    rank, dtype = 1 + seed, (np.float64, np.float32)[seed % 2]
    factors = [rng.standard_normal((n, rank)) ** 9 for n in rng.integers(1, 6, order)]
    return CPModel(rng.random(rank).astype(dtype), [f.astype(dtype, order="F") for f in factors])


def contents(model):
    return model.weights.tolist(), [factor.tolist() for factor in model.factors]


@pytest.mark.parametrize("name", ["m", "m.npz", "m.npz.gz", "m.ktensor", "m.ktensor.xz", ""])
def test_round_trip_is_exact(tmp_path, name):
    for seed in range(4):
        save_model(tmp_path / name, model := random_model(seed, order=2 + seed))
        assert contents(load_model(tmp_path / name)) == contents(model)


def test_jax_arrays_are_saved(tmp_path):
    import jax

    model = random_model(1)
    save_model(tmp_path / "m.npz", jax.device_put(model))
    assert contents(load_model(tmp_path / "m.npz")) == contents(model)


@pytest.mark.parametrize(("stem", "prefix"), [(None, ""), ("run", "run.")])
def test_splatt_files_are_named_as_splatt_names_them(tmp_path, monkeypatch, stem, prefix):
    monkeypatch.chdir(tmp_path)
    paths = save_splatt(stem, model := random_model(2, order=2))
    assert paths == [f"{prefix}{name}.mat" for name in ("mode1", "mode2", "lambda")]
    assert np.loadtxt(paths[1], ndmin=2).tolist() == model.factors[1].tolist()
    assert all(contents(load_model(path)) == contents(model) for path in paths)


def test_a_stale_or_missing_splatt_file_is_noticed(tmp_path):
    save_model(tmp_path / "m", random_model(0, order=4))
    with pytest.warns(UserWarning, match=r"m\.mode4\.mat is left from another model"):
        save_model(tmp_path / "m", random_model(0, order=3))
    (tmp_path / "m.mode3.mat").unlink()
    with pytest.raises(FileNotFoundError, match="mode3"):
        load_model(tmp_path / "m")


def test_genten_ktensor(tmp_path):
    (path := tmp_path / "m").write_bytes(KTENSOR.replace("\n", " \r\n").encode("utf-16"))
    assert contents(load_model(path)) == ([3, 2], [[[1, 2], [3, 4]], [[5, 6]]])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("ktensor", "sptensor", "line 2: expected 'ktensor'"),
        ("3 4", "3", "line 11: expected 2 numbers"),
        ("3 4", "3 nan", "line 11: .* is NaN"),
        ("3 4", "3 4_0", "line 11: .* not a number"),
        ("2 1\n", "99999999999999 1\n", "line 9: the header calls for"),
        ("5 6\n", "", "ends before the last row"),
        ("5 6\n", "5 6\n7 8\n", "line 16: there is more"),
    ],
)
def test_broken_ktensor(tmp_path, old, new, cause):
    (path := tmp_path / "m").write_text(KTENSOR.replace(old, new))
    with pytest.raises(ValueError, match=cause):
        load_model(path)


@pytest.mark.parametrize("name", ["m.npz", "m.ktensor", "m.mode1.mat"])
def test_damage_is_only_ever_an_error_naming_the_file(tmp_path, name):
    save_model(path := tmp_path / name, random_model(1))
    data, rng, refusals = path.read_bytes(), np.random.default_rng(0), []
    for place in rng.integers(len(data), size=100):
        path.write_bytes(data[:place] + rng.bytes(1) + data[place + 1 :])
        try:
            load_model(path)
        except ValueError as error:
            refusals.append(str(error))
    assert refusals
    assert all(message.startswith(str(path)) for message in refusals)


def test_bad_models_are_not_written(tmp_path):
    weights, factors = random_model(1)
    with pytest.raises(ValueError, match="weights must have shape"):
        save_model(tmp_path / "m", (weights[:1], factors))
    with pytest.raises(ValueError, match="NaN"):
        save_model(tmp_path / "m", (weights * np.nan, factors))
    with pytest.raises(TypeError, match="expected a CP model"):
        save_model(tmp_path / "m", None)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seed", [0, 2])
def test_pyttb_reads_ours_and_we_read_its(tmp_path, seed):
    ttb = pytest.importorskip("pyttb")
    save_model(path := tmp_path / "m.ktensor", model := random_model(seed))
    theirs = ttb.import_data(str(path))
    assert contents(CPModel(theirs.weights, theirs.factor_matrices)) == contents(model)
    ttb.export_data(theirs, str(path))
    assert contents(load_model(path)) == contents(model)


@pytest.mark.parametrize("name", ["", "/", "/.mode2.mat", "/.lambda.mat"])
def test_the_hidden_files_that_splatt_writes_for_a_folder(tmp_path, name):
    for file, text in {"mode1": "1 2\n", "mode2": "3 4\n5 6\n", "lambda": "7\n8\n"}.items():
        (tmp_path / f".{file}.mat").write_text(text)
    weights, factors = load_model(f"{tmp_path}{name}")
    assert [a.tolist() for a in (weights, *factors)] == [[7, 8], [[1, 2]], [[3, 4], [5, 6]]]
