"""Text files as people save them, and as they break."""

import gzip
import subprocess
import sys

import numpy as np
import pytest

from jaxmttkrp._io.tensor_files import load
from jaxmttkrp._io.text import blocks as text_blocks
from jaxmttkrp._io.text import tensor as text_tensor

pytestmark = pytest.mark.filterwarnings("error")

BODY = "1 1 2 1.5\n2 3 1 -2\n2 3 4 3e-9\n"
ZERO_BASED = "0 0 1 1.5\n1 2 0 -2\n1 2 3 3e-9\n"
EXPECTED = ((2, 3, 4), [[0, 0, 1], [1, 2, 0], [1, 2, 3]], [1.5, -2, 3e-9])
SPTENSOR = "sptensor\n3\n2 3 4\n3\n"
HEADERS = {"frostt": "", "parti": "3\n2 3 4\n", "mlir": "# c\n3 3\n2 3 4\n", "sptensor": SPTENSOR}
VARIANTS = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-16 gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "runs of blanks": lambda text: " " + text.replace(" ", " \t  ").replace("\n", "  \n  "),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n \n"),
    "comments": lambda text: text.replace("\n", " # é 1\n// 1 1 1 1\n% x\n").encode("cp1252"),
    "no last newline": lambda text: text.rstrip(),
    "title": lambda text: "Flights 2013-01-01 05:00\n\ni j k value\n" + text,
    "plus signs": lambda text: text.replace("2 3 1", "+2 3.0 +1"),
}


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (path := tmp_path / "x.tns").write_bytes(data.encode() if isinstance(data, str) else data)
        return load(path, **options)

    return read


def contents(x):
    return x.shape, x.coords.tolist(), x.values.tolist()


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("block_bytes", [5, 1000])
def test_variants_read_as_the_clean_file(read, monkeypatch, variant, block_bytes):
    monkeypatch.setattr(text_tensor, "_BLOCK_BYTES", block_bytes)
    for header in HEADERS.values():
        for body in (BODY, ZERO_BASED):
            assert contents(read(VARIANTS[variant](header + body))) == EXPECTED


def test_savetxt_and_untidy_text_do_not_take_the_slow_path(tmp_path, monkeypatch):
    monkeypatch.delattr(text_blocks, "_parse_slowly")
    np.savetxt(path := tmp_path / "x", np.loadtxt(BODY.splitlines()), "%30.18e", footer="end")
    assert contents(load(path)) == EXPECTED


@pytest.mark.parametrize("block_bytes", [5, 1000])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2 3", "expected 4 fields"),
        ("1 2 3 ", "expected 4 fields"),
        ("1  2 3", "expected 4 fields"),
        ("1 2 3 4 5", "expected 4 fields"),
        ("1 2.5 3 4", "'2.5' is not a whole number"),
        ("1 nan 3 4", "'nan' is not a whole number"),
        ("1 0x2 3 4", "'0x2' is not a number"),
        ("1 1_0 3 4", "'1_0' is not a number"),
        ("1 -2 3 4", "-2 in column 2 is negative"),
        ("1 4 3 4", "4 in column 2 is outside the shape, which allows 1 to 3"),
        ("1 1e17 3 4", "too large to be exact"),
        ("1 99999999999999999999 3 4", "63 bits"),
        ("1 2 3 4,5", "decimals with a point"),
        ("1 2 3 NA", "'NA' is not a number"),
        ("1 2 3 nan", "is NaN"),
        ("1 2 3 1e999", "is infinite"),
        ("i j k value", "'i' is not a number"),
    ],
)
def test_a_fault_is_reported_with_its_line(read, monkeypatch, block_bytes, line, cause):
    monkeypatch.setattr(text_tensor, "_BLOCK_BYTES", block_bytes)
    for start, number in (("", 6), ("# c\n\n", 8)):
        with pytest.raises(ValueError, match=rf"x\.tns, line {number}: .*{cause}"):
            read(f"3\n2 3 4\n1 1 1 1\n{start}1 1 2 1\n1 1 3 1\n{line}\n{start}2 2 2 2\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no nonzeros"),
        ("# c\n\n", "no nonzeros"),
        ("sptensor\n2\n2 2\n0\n", "no nonzeros"),
        (SPTENSOR + BODY * 2, "declares 3 nonzeros, but the file holds 6"),
        ("3 999999999999999\n2 3 4\n" + BODY, "declares 999999999999999 nonzeros"),
        ("sptensor\n3\n2 3\n", "line 3: expected the shape"),
        ("sptensor\n3\n", "ends before the shape"),
        ("sptensor\n9999999999\n", "line 2: the order must be from 2 to 64"),
        ("sptensor start-at-two\n", "is not known"),
        ("sptensor indices-start-at-one\n3\n2 3 4\n3\n" + ZERO_BASED, "line 5: .* below the index"),
        ("1 " * 66, "line 1: the order must be from 2 to 64"),
        ("l 2 3 4\n" + BODY, "line 1: the index 'l'"),
        ("1 2 3\n" + BODY, "line 2: expected 3 fields"),
        ("1 2\n" + BODY, "line 1: .*starts a header"),
        ("tensor\n2\n1 1\n1.0\n", "dense tensor"),
        ("ktensor\n2\n", "load_model"),
        ("list\n2\n4 2\n1.0\n", "'list', is unknown"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1\n", "Matrix Market"),
        ("a,b,c\n1,2,3\n", "--modes"),
        ("1, 2, 3\n", "--modes"),
        ("a\tb\tn\nAA\tLAX\t1\n", "--modes"),
        ("PAR1\0", "--modes"),
        ("\x89HDF\0\0", "binary data"),
        (BODY.encode("utf-16")[:-1], "UTF-16 text is cut off"),
    ],
)
def test_broken_files(read, text, cause):
    with pytest.raises(ValueError, match=rf"x\.tns.*{cause}"):
        read(text)


@pytest.mark.parametrize(("start", "number"), [("", 1), (BODY, 4)])
def test_an_endless_line_is_refused(read, start, number):
    with pytest.raises(ValueError, match=f"line {number}: .* longer than the limit"):
        read(start + "1 " * 2_000_000)


@pytest.mark.parametrize(
    ("text", "doubt", "coords"),
    [
        ("1 0 1\n2 1 1\n", "only in column 2", [[1, 0], [2, 1]]),
        ("sptensor\n2\n3 3\n1\n1 2 1\n", "no index is 0 or at the end", [[0, 1]]),
        ("l 2 x\n1 1 1\n", "line 1: skipped as a title", [[0, 0]]),
        ("0 1 2\n1 0 1\n", "numbers the columns", [[0, 1], [1, 0]]),
    ],
)
def test_a_guess_comes_with_a_warning(read, text, doubt, coords):
    with pytest.warns(UserWarning, match=doubt):
        assert read(text).coords.tolist() == coords


def test_an_explicit_base_and_shape_win(read):
    assert read("1 0 1\n", index_base=[1, 0]).coords.tolist() == [[0, 0]]
    assert read("sptensor indices-start-at-one\n2\n3 3\n1\n1 2 1\n", index_base=0).coords[0, 1] == 2
    assert read(BODY, shape=(5, 5, 5)).shape == (5, 5, 5)
    with pytest.raises(ValueError, match="must be 0 or 1"):
        read(BODY, index_base=2)
    with pytest.raises(ValueError, match="3 modes, but index_base has 2"):
        read(BODY, index_base=[1, 1])
    with pytest.raises(TypeError, match="shape must hold an integer"):
        read(BODY, shape=3)


def test_raw_ids_name_a_way_out_that_keeps_them_exact(read, monkeypatch):
    monkeypatch.setattr(text_tensor, "_BLOCK_BYTES", 5)
    text = f"5 1 1\n6 1 2\n{2**62 + 1} 2 3\n{2**62} 1 4\n"
    with pytest.raises(ValueError, match=r"column 1 .* drop_empty=True"):
        read(text)
    x = read(text, drop_empty=True)
    assert contents(x) == ((4, 2), [[0, 0], [1, 0], [2, 0], [3, 1]], [1, 2, 4, 3])
    assert x.labels[0].tolist() == ["5", "6", str(2**62), str(2**62 + 1)]


def test_maps_give_labels(read, tmp_path):
    (path := tmp_path / "m.map").write_bytes(gzip.compress("007\r\nNA\r\né #\r\n\r\n".encode()))
    x = read(BODY, maps=[path, path, None])
    assert x.shape == (3, 3, 4)
    assert x.labels[1].tolist() == ["007", "NA", "é #"]
    assert read(BODY, maps=[None, path, None], drop_empty=True).labels[1].tolist() == ["007", "é #"]
    with pytest.raises(ValueError, match="3 labels for a mode of length 2"):
        read(SPTENSOR + BODY, maps=[path, None, None])
    with pytest.raises(ValueError, match="1 map files were given for 3 modes"):
        read(BODY, maps=[path])


def test_text_is_read_and_written_without_importing_pandas(tmp_path):
    (path := tmp_path / "x.tns").write_text(BODY)
    code = (
        "import sys; from jaxmttkrp._io.tensor_files import load, save;"
        "save(sys.argv[1], load(sys.argv[1])); print('pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "False\n"


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("user film stars\n1 2 5\n", "'stars' as the value and user, film as indices"),
        ("1 2 5 881250949\n2 2 3 891717742\n", "looks like timestamps"),
        ("1 2 881250949000\n2 2 891717742000\n", "looks like timestamps"),
        ("1 2 1995\n2 2 2004\n", "looks like years"),
    ],
)
def test_a_table_read_as_a_tensor_says_how_it_was_read(tmp_path, text, told):
    (path := tmp_path / "x").write_text(text)
    with pytest.warns(UserWarning, match=f"{told}.*--modes"):
        load(path)
