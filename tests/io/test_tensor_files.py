"""Round trips, parts and damage, for every tensor format."""

import gzip
import os
import struct
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest

from jaxmttkrp import SparseTensor
from jaxmttkrp._io import stored_arrays
from jaxmttkrp._io.npz import load_npz, save_npz
from jaxmttkrp._io.raw_entries import check_count, resolve_base, zero_based
from jaxmttkrp._io.tensor_files import declared_size, load, read_entries, save
from jaxmttkrp._io.text import tensor as text_tensor

FILE_TYPES = ["tns", "sptensor", "bin", "npz"]
COMPRESSIONS = ["", ".gz", ".bz2", ".xz"]


def random_tensor(seed, nnz=40):
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 3, 50, 2**31 - 2], rng.integers(2, 9))
    coords = rng.integers(0, shape, (nnz, len(shape)))
    dtype, decades = (np.float32, 35) if seed % 2 else (np.float64, 300)
    values = rng.standard_normal(nnz) * 10.0 ** rng.integers(-decades, decades, nnz)
    values[::7] = 0
    return SparseTensor(coords, values.astype(dtype))


def contents(x):
    return x.shape, x.coords.tolist(), x.values.tolist()


@pytest.mark.parametrize("compression", COMPRESSIONS)
@pytest.mark.parametrize("format", FILE_TYPES)
def test_round_trip_is_exact_whatever_the_file_is_called(tmp_path, format, compression):
    for seed in range(4):
        x = random_tensor(seed, nnz=1 if seed == 3 else 40)
        save(path := tmp_path / f"x.{format}{compression}", x)
        y = load(path.rename(tmp_path / "nameless"))
        assert contents(y) == contents(x)
        assert y.values.dtype == (x.values.dtype if format in ("bin", "npz") else np.float64)


def test_npz_keeps_everything_and_opens_in_numpy(tmp_path):
    labels = [["007", "NA", "", "é\n\0"], None]
    x = SparseTensor([[1, 1]], [2], (4, 9), labels=labels, mode_names=["a", "b c"])
    save(path := tmp_path / "x.npz", x)
    y = load(path)
    assert (y.shape, y.mode_names) == ((4, 9), ("a", "b c"))
    assert [y.labels[0].tolist(), y.labels[1]] == labels
    with np.load(path) as arrays:
        assert arrays["coords"].tolist() == [[1, 1]]


def test_saving_warns_of_what_is_lost(tmp_path):
    with pytest.warns(UserWarning, match="empty slices at the end"):
        save(tmp_path / "x.tns", SparseTensor([[0, 0]], [1], (1, 2)))
    with pytest.warns(UserWarning, match="cannot hold the labels"):
        save(tmp_path / "x.bin", SparseTensor([[0, 0]], [1], labels=[["a"], None]))


def test_saving_refuses_bad_arguments(tmp_path):
    x = random_tensor(0)
    with pytest.raises(ValueError, match="must be one of"):
        save(tmp_path / "x", x, format="hdf")
    with pytest.raises(ValueError, match="csv files are not written"):
        save(tmp_path / "x.csv", x)
    with pytest.raises(TypeError, match="SparseTensor"):
        save(tmp_path / "x", object())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", [*FILE_TYPES, "tns.gz", "bin.gz", "npz.xz", "utf-16", "cr"])
@pytest.mark.parametrize(("nnz", "count"), [(30, 2), (30, 7), (2, 5)])
def test_parts_hold_each_entry_once_and_agree_on_the_shape(tmp_path, monkeypatch, name, nnz, count):
    monkeypatch.setattr(text_tensor, "_BLOCK_BYTES", 300)
    monkeypatch.setattr(stored_arrays, "_PIECE_BYTES", 16)
    save(path := tmp_path / f"x.{name}", x := random_tensor(2, nnz))
    if name == "utf-16":
        path.write_text("title\n" + path.read_text(), "utf-16")
    elif name == "cr":
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r"))
    parts = [read_entries(path, (i, count)) for i in range(count)]
    assert max(len(part.values) for part in parts) <= nnz / count + 2
    check_count(parts[0].header, sum(len(part.values) for part in parts))
    lows, highs = zip(*(part.bounds() for part in parts), strict=True)
    bases, shape = resolve_base(parts[-1].header, np.min(lows, 0), np.max(highs, 0))
    coords = np.hstack([zero_based(part, bases, shape) for part in parts]).T
    values = np.concatenate([part.values for part in parts])
    assert (shape, coords.tolist(), values.tolist()) == contents(x)


def test_every_byte_can_be_a_boundary_between_parts(tmp_path):
    (path := tmp_path / "x").write_bytes(b"1 1 1\r\n\n# c\n1 2 2\n2 1 3")
    for count in (2, 3, 23, 40):
        values = [v for i in range(count) for v in read_entries(path, (i, count)).values]
        assert values == [1, 2, 3]


def test_a_part_gives_the_line_in_the_whole_file(tmp_path):
    (path := tmp_path / "x").write_text("# c\n" + "1 1 1\n" * 20 + "1 1\n")
    with pytest.raises(ValueError, match="line 22: expected 3"):
        read_entries(path, (2, 3))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("name", [*FILE_TYPES, "tns.gz"])
def test_a_pipe_is_written_and_read(tmp_path, name):
    os.mkfifo(path := tmp_path / f"x.{name}")
    writer = threading.Thread(target=save, args=(path, x := random_tensor(0)), daemon=True)
    writer.start()
    assert contents(load(path)) == contents(x)
    writer.join()


@pytest.mark.parametrize("name", ["bin", "npz", "tns.gz", "tns.bz2", "tns.xz"])
def test_a_cut_off_file_is_refused(tmp_path, name):
    save(path := tmp_path / f"x.{name}", random_tensor(1))
    data = path.read_bytes()
    for end in [*range(12, len(data), len(data) // 20), len(data) - 1]:
        path.write_bytes(data[:end])
        with pytest.raises(ValueError, match=rf"x\.{name}.*cut off"):
            load(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*FILE_TYPES, "tns.gz", "tns.bz2", "tns.xz"])
def test_damage_is_an_error_naming_the_file_or_else_goes_past_no_checksum(tmp_path, name):
    save(path := tmp_path / f"x.{name}", x := random_tensor(1, nnz=6))
    data, rng, refusals = path.read_bytes(), np.random.default_rng(0), []
    for _ in range(150):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            y = load(path)
        except ValueError as error:
            refusals.append(str(error))
        else:
            assert name in ("tns", "sptensor", "bin") or contents(y) == contents(x)
    assert refusals
    assert all(message.startswith(str(path)) for message in refusals)


@pytest.mark.parametrize("endian", "<>")
def test_bin_with_wide_indices_in_either_byte_order(tmp_path, endian):
    fields = (0, 8, 8, 2, 3, 4, 2, 2, 0, 1, 3, 0.1, 7.0)
    (path := tmp_path / "x").write_bytes(struct.pack(endian + "iQQ8Q2d", *fields))
    assert contents(load(path)) == ((3, 4), [[0, 3], [2, 1]], [7.0, 0.1])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("layout", "fields", "cause"),
    [
        ("4Q", (2, 3, 4, 2**60), "declares 1152921504606846976 nonzeros"),
        ("Q", (2**60,), "order must be from 2 to 64"),
        ("6Qd", (2, 3, 4, 1, 0, 4, 1.0), "entry 1: index 4 in column 2 is outside"),
        ("6Qd", (2, 3, 4, 1, 0, 2**64 - 1, 1.0), "entry 1: .* 63 bits"),
        ("6Qd", (2, 3, 4, 1, 0, 0, np.nan), "entry 1: the value is NaN"),
        ("4Q", (2, 3, 4, 0), "no nonzeros"),
    ],
)
def test_broken_bin(tmp_path, pack, layout, fields, cause):
    (path := tmp_path / "x").write_bytes(pack(struct.pack("=iQQ" + layout, 0, 8, 8, *fields)))
    with pytest.raises(ValueError, match=cause):
        load(path)


def test_pyttb_reads_ours_and_we_read_its(tmp_path):
    ttb = pytest.importorskip("pyttb")
    x = SparseTensor([[0, 1, 2], [3, 0, 1]], [np.pi, -3e-9], (4, 5, 6))
    save(path := tmp_path / "x.sptensor", x)
    theirs = ttb.import_data(str(path))
    assert (theirs.shape, theirs.subs.tolist(), theirs.vals[:, 0].tolist()) == contents(x)
    ttb.export_data(theirs, str(path))
    assert contents(load(path)) == contents(x)


@pytest.mark.parametrize("name", [*FILE_TYPES, "bin.gz", "tns.gz", "row-major.npz"])
def test_columns_widen_when_a_later_piece_needs_it(tmp_path, monkeypatch, name):
    monkeypatch.setattr(text_tensor, "_BLOCK_BYTES", 16)
    monkeypatch.setattr(stored_arrays, "_PIECE_BYTES", 16)
    rows = [0, 1, 2, 3, 4, 65_534, 65_535, 65_536, 70_000, 2**31 - 3]
    coords = [[row, min(row, 65_535)] for row in rows]
    values = [1, 255, 0, 3, 256, 0.5, 7, 2**24 + 1, 0.1, 1]
    save(path := tmp_path / f"x.{name}", SparseTensor(coords, values))
    if name == "row-major.npz":
        save_npz(path, "tensor", 1, load_npz(path, "tensor", 1) | {"coords": np.array(coords)})
    x = load(path)
    assert contents(x) == ((2**31 - 2, 65_536), coords, values)
    assert [column.dtype for column in x._columns] == [np.uint32, np.uint16]


@pytest.mark.parametrize("name", ["bin", "npz"])
def test_reading_takes_little_more_memory_than_seven_bytes_a_nonzero(tmp_path, monkeypatch, name):
    monkeypatch.setattr(stored_arrays, "_PIECE_BYTES", 1 << 14)
    monkeypatch.setenv("PJRT_NPROC", "1")
    monkeypatch.setattr(stored_arrays, "reuse_freed_memory", lambda: None)
    coords = np.indices((100, 100, 100)).reshape(3, -1).T
    save(path := tmp_path / f"x.{name}", SparseTensor(coords, coords[:, 0]))
    tracemalloc.start()
    x = load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * x.nnz


@pytest.mark.parametrize("name", [*FILE_TYPES, "bin.gz"])
def test_the_size_of_a_binary_file_is_known_from_its_header(tmp_path, name):
    save(path := tmp_path / f"x.{name}", x := random_tensor(0))
    assert declared_size(path) == ((x.shape, x.nnz) if name in ("bin", "npz") else None)


def test_plain_numbers_are_read_without_importing_arrow(tmp_path):
    for name in (names := ["x.tns", "x.tns.gz", "x.bin", "x.npz"]):
        save(tmp_path / name, SparseTensor([[0, 0], [1, 2]], [1, 2.5]))
    (tmp_path / "x.tns").write_text("2 3 1\n1 1 2\n2 3 4\n")
    (tmp_path / "x.tns.gz").write_bytes(gzip.compress(b"1 1 2.5\n"))
    code = (
        "import sys; from jaxmttkrp._io.tensor_files import load;"
        "list(map(load, sys.argv[1:])); print('pyarrow' in sys.modules)"
    )
    paths = [tmp_path / name for name in names]
    assert subprocess.check_output([sys.executable, "-c", code, *paths], text=True) == "False\n"
