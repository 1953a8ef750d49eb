"""The versioned container, and files of earlier releases."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._io.model_files import load_model
from jaxmttkrp._io.npz import load_npz, save_npz
from jaxmttkrp._io.tensor_files import load, read_entries

# Never written again: they stand for files that users keep.
FROZEN = Path(__file__).parent / "frozen"


def test_version_1_tensor_opens():
    x = load(FROZEN / "tensor-v1.npz")
    assert (x.shape, x.coords.tolist()) == ((2, 5), [[0, 3], [1, 0]])
    assert (x.values.tolist(), x.values.dtype) == ([1.5, -2], np.float32)
    assert (x.labels[0].tolist(), x.labels[1], x.mode_names) == (["007", "é"], None, ("a", "b"))


def test_version_1_model_opens():
    weights, factors = load_model(FROZEN / "model-v1.npz")
    assert weights.tolist() == [3, 0.1]
    assert [factor.tolist() for factor in factors] == [[[1, 2], [3, 4]], [[5, 6]]]


def test_any_plain_array_comes_back(tmp_path):
    grid = np.arange(24).reshape(2, 3, 4)
    arrays = {"c": grid, "f": grid.T, "text": "é", "flag": True, "none": np.empty((0, 2))}
    save_npz(path := tmp_path / "x", "checkpoint", 1, arrays)
    loaded = load_npz(path, "checkpoint", 2)
    assert loaded["version"] == 1
    for name, array in arrays.items():
        np.testing.assert_array_equal(loaded[name], array, strict=True)


def test_a_newer_version_another_kind_and_a_foreign_file_are_refused(tmp_path):
    save_npz(path := tmp_path / "x.npz", "tensor", 2, {})
    with pytest.raises(ValueError, match=r"version 2 .* upgrade"):
        load(path)
    with pytest.raises(ValueError, match="a tensor, not a model"):
        load_model(path)
    np.savez(path, data=[1])
    with pytest.raises(ValueError, match="written by jaxmttkrp"):
        load(path)


def test_a_pickle_is_refused(tmp_path):
    np.savez(path := tmp_path / "x.npz", kind="jaxmttkrp.thing", version=1, a=[None])
    with pytest.raises(ValueError, match="pickled"):
        load_npz(path, "thing", 1)


def test_a_shape_is_checked_against_the_file_before_allocating(tmp_path):
    save_npz(path := tmp_path / "x.npz", "thing", 1, {})
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    with zipfile.ZipFile(path, "a") as archive, archive.open("a.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="disagrees with its size"):
        load_npz(path, "thing", 1)


def test_the_last_range_of_a_file_checks_the_whole_checksum(tmp_path):
    jm.save(path := tmp_path / "x.npz", np.full((200, 100), 1.5, np.float32))
    data = bytearray(path.read_bytes())
    data[data.rindex(np.float32(1.5).tobytes() * 4) + 2] ^= 0x80
    path.write_bytes(data)
    with pytest.raises(ValueError, match="corrupt"):
        read_entries(str(path), (1, 2))
