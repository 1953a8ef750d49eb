import datetime
import gzip
import random
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxmttkrp._io.table import delimited, distinct, from_table, sources
from tests.io.tables import entries

CSV = 'shop,item,sales\nZoë,007,1.5\nNA,"a, ""b""\nc",2\nZoë,007,1000.25\nNA,7,-4\n'
COLUMNS = {
    "shop": ["Zoë", "NA", "Zoë", "NA"],
    "item": ["007", 'a, "b"\nc', "007", "7"],
    "sales": [1.5, 2.0, 1000.25, -4.0],
}
SUMS = {("Zoë", "007"): 1001.75, ("NA", 'a, "b"\nc'): 2, ("NA", "7"): -4}
GERMAN = 'shop;item;sales\nZoë;007;1,5\nNA;"a, ""b""\nc";2\nZoë;007;1.000,25\nNA;7;-4\n'


SAVED = {
    "plain": CSV,
    "gzip": gzip.compress(CSV.encode()),
    **{name: CSV.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "semicolons": GERMAN,
    "sep-line": "sep=:\n" + GERMAN.replace(";", ":"),
    "tabs": GERMAN.replace(";", "\t"),
    "titles": 'Sales, by shop, by item, and more\n"2013\n\n,,\n' + CSV,
    "header-case": CSV.replace("shop,item", " SHOP ,Item"),
    "empty-rows": CSV + ",,\n\n  \n",
    "joined": CSV.replace("NA,7", "\ufeffshop,item,sales\nNA,7"),
    "spaces": CSV.replace('NA,"', ' NA , "'),
    "trailing-delimiter": CSV.replace("sales", "sales,").replace("-4\n", "-4,,"),
    "thousands": CSV.replace("1000.25", '"1,000.25"').replace("-4", "−4"),
    "formula-text": CSV.replace("007", '="007"', 1),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(read_table, name):
    x = read_table(SAVED[name])
    assert entries(x) == SUMS
    assert x.mode_names == ("shop", "item")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1, 2, 7, 23])
def test_a_chunk_may_end_anywhere(read_table, monkeypatch, size):
    monkeypatch.setattr(sources, "_CHUNK_BYTES", size)
    monkeypatch.setattr(delimited, "SAMPLE_LINES", 2)
    untitled = [data for name, data in SAVED.items() if name != "titles"]
    for data in [*untitled, CSV.replace("\n", "\r\n").replace('"\r\nc', '"\nc')]:
        assert entries(read_table(data)) == SUMS
    with pytest.raises(ValueError, match="line 7, column 'sales'"):
        read_table(CSV.replace("\n", "\r\n") + "a,b,c")


def test_one_name_is_one_label():
    names = ["Zo\u00eb Li", "Zoe\u0308 Li", "Zo\u00eb\u00a0Li\u00a0", '="Zo"&"\u00eb Li"']
    assert entries(from_table({"a": names, "b": [0] * 4}, ["a", "b"])) == {(names[0], "0"): 4}


@pytest.mark.parametrize("prefix", ["", "user number ", "é" * 30, "\0"])
@pytest.mark.parametrize("colliding", [False, True])
def test_many_distinct_labels(monkeypatch, prefix, colliding):
    if colliding:
        monkeypatch.setattr(distinct, "_MULTIPLIER", np.uint64(0))
    ids = [f"{prefix}{i}" for i in np.random.default_rng(0).integers(9000, size=6000)]
    cells = pa.chunked_array([ids[:9], pa.array(["unused", *ids[9:]])[1:]])
    codes, keys = distinct.distinct_cells(cells)
    assert keys.to_pylist() == list(dict.fromkeys(ids))
    assert keys.take(codes).to_pylist() == ids


def test_code_pages(read_table):
    with pytest.warns(UserWarning, match="line 2.*cp1252"):
        assert entries(read_table(CSV.encode("cp1252"))) == SUMS
    x = read_table("shop,item,sales\r\nЖук,a,1\r\n".encode("cp1251"), encoding="cp1251")
    assert entries(x) == {("Жук", "a"): 1}


@pytest.mark.parametrize(
    "make",
    [
        dict,
        pa.table,
        pd.DataFrame,
        pl.DataFrame,
        lambda c: pd.DataFrame(c).astype("category").assign(other=[1, "a", None, {}]),
        lambda c: pd.DataFrame(c).groupby(["shop", "item"]).sum(),
        lambda c: pl.DataFrame(c).cast({"shop": pl.Categorical, "sales": pl.String}),
        lambda c: pa.concat_tables(
            pa.table({k: pa.array(v[i : i + 1]).dictionary_encode() for k, v in c.items()})
            for i in range(4)
        ),
    ],
)
def test_frames(make):
    assert entries(from_table(make(COLUMNS), ["shop", "item"], "sales")) == SUMS


def test_parquet(read_table, tmp_path):
    pq.write_table(pa.table(COLUMNS), tmp_path / "t.parquet", row_group_size=2)
    data = (tmp_path / "t.parquet").read_bytes()
    assert entries(read_table(data)) == entries(read_table(gzip.compress(data))) == SUMS
    with pytest.raises(ValueError, match="not a readable Parquet file"):
        read_table(data[:-20])


def test_rows_are_counted_over_many_blocks(read_table):
    rng = random.Random(0)
    rows = [(f"s\n{rng.randrange(50)}", str(rng.randrange(300))) for _ in range(30_000)]
    x = read_table(
        "shop,note,item\n" + "".join(f'"{a}",{"x" * 40},{b}\n' for a, b in rows), value=None
    )
    assert entries(x) == Counter(rows)


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        (
            ["10", "b", "-1.5", "2", "A10", "a9", "1e2"],
            ["-1.5", "2", "10", "1e2", "a9", "A10", "b"],
        ),
        ([10.0, -2.0, 0.5], ["-2", "0.5", "10"]),
        ([2**62 + 1, 2**62], [str(2**62), str(2**62 + 1)]),
        ([datetime.datetime(2020, m, 1) for m in (10, 2)], ["2020-02-01", "2020-10-01"]),
        (pd.Categorical(["hi", "lo"], ["lo", "mid", "hi"], ordered=True), ["lo", "hi"]),
        (pl.Series(["hi", "lo"], dtype=pl.Enum(["lo", "mid", "hi"])), ["lo", "hi"]),
        (pd.cut(pd.Series([5, -3]), [-9, 0, 9]), ["(-9, 0]", "(0, 9]"]),
        (pd.PeriodIndex(["2020-10", "2020-02"], freq="M"), ["2020-02", "2020-10"]),
    ],
)
def test_label_order(column, labels):
    x = from_table({"a": column, "b": [0] * len(column)}, ["a", "b"])
    assert x.labels[0].tolist() == labels


@pytest.mark.parametrize("cell", ["1.234", "1,234"])
def test_an_ambiguous_separator_needs_the_decimal_mark(read_table, cell):
    text = f"shop;item;sales\na;b;5\na;c;{cell}\n"
    with pytest.raises(ValueError, match=f"line 3, column 'sales': '{cell}' may have"):
        read_table(text)
    both = {mark: read_table(text, decimal=mark).values[1] for mark in ".,"}
    assert both.pop(cell[1]) == 1.234
    assert list(both.values()) == [1234]


def test_a_point_between_commas_is_decimal(read_table):
    assert read_table("shop,item,sales\na,b,1.234\n").values.tolist() == [1.234]


def test_missing_cells(read_table):
    text = 'shop,item,sales\n"a\na",x,1\n\nb, ,2\nc,y,NA\n'
    with pytest.raises(ValueError, match=r"line 5, column 'item'.*1 in 'item', 1 in 'sales'"):
        read_table(text)
    with pytest.warns(UserWarning, match="dropped 2 of 3 rows"):
        x = read_table(text, missing="drop")
    assert (x.shape, entries(x)) == ((1, 1), {("a\na", "x"): 1})
    with pytest.warns(UserWarning, match="dropped 1 of 3 rows and kept 1 of 3 rows"):
        assert entries(read_table(text, missing="keep")) == {
            ("a\na", "x"): 1,
            ("b", "(missing)"): 2,
        }


def test_a_row_with_only_other_cells_is_not_blank(read_table):
    with pytest.raises(ValueError, match="line 3, column 'shop'"):
        read_table("shop,item,note\na,b,c\n,,d\n", value=None)


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("gap", [None, np.nan])
def test_missing_cells_in_frames(make, gap):
    with pytest.raises(ValueError, match=r"row 1 \(counting from 0\), column 'b'"):
        from_table(make({"a": ["x", "y"], "b": [1.0, gap]}), ["a", "b"])


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (GERMAN, {"value": "sale"}, r"mean 'sales'\?\); its columns: 'shop', 'item', 'sales'"),
        ("shop,item,item,sales\n1,2,3,4\n", {}, "2 columns named 'item'"),
        (CSV + "a,b\n", {}, "line 7: the header has 3 cells, but this line has 2"),
        (CSV + "a,b,1,5\n", {}, "line 7: the header has 3 cells, but this line has 4"),
        ('shop,item\na,"b\nc,d\n', {"value": None}, "line 2: a quote"),
        ('shop,item\na,"b\nc,"d"\n', {"value": None}, "line 2: a quote"),
        (CSV + "a,b,12%\n", {}, "line 7, column 'sales': '12%' is not a number"),
        (CSV + 'a,b,"2,5"\n', {}, "'2,5' is not a number with the decimal mark '.'"),
        (CSV + "a,b,1e999\n", {}, "line 7, column 'sales': the value is infinite"),
        (CSV.encode() + b"\xe9,b,1\n", {}, "line 7: the text is not utf-8"),
        ("shop,item,sales\n,a,1\n", {"missing": "drop"}, "no row is left"),
        ("shop,item,sales\n", {}, "no rows"),
        ("", {}, "no header"),
        (b"PK\x03\x04", {}, "workbook"),
        (CSV, {"modes": ["shop"]}, "from 2 to"),
        (CSV, {"value": "shop"}, "named twice"),
        (CSV, {"missing": "skip"}, "missing must be"),
        (CSV, {"decimal": ";"}, "decimal must be"),
        (CSV, {"delimiter": ",,"}, "delimiter must be"),
        (CSV, {"encoding": "ansii"}, "encoding 'ansii'"),
    ],
)
def test_refusals(read_table, data, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_table(data, **options)


@pytest.mark.parametrize(
    ("source", "modes", "cause"),
    [
        (COLUMNS, "shop,item", "list of column names"),
        ([[1, 2]], ["a", "b"], "not list"),
        ({"a": [1, print], "b": [1, 2], "v": [1, 2]}, ["a", "b"], "'a' must hold text, numbers"),
        (
            {"a": {0: "x"}, "b": [1], "v": [1]},
            ["a", "b"],
            "'a' must be a list of cells, not a dict",
        ),
        ({"a": [[1]], "b": [1], "v": [1]}, ["a", "b"], "'a' of type list"),
        ({"a": [1], "b": [1], "v": [datetime.date.min]}, ["a", "b"], "'v' must hold numbers"),
    ],
)
def test_wrong_types(source, modes, cause):
    with pytest.raises(TypeError, match=cause):
        from_table(source, modes, "v")


@pytest.mark.filterwarnings("ignore:.*cp1252")
def test_damage_gives_a_tensor_or_an_error_that_names_the_file(read_table):
    rng, errors = random.Random(0), []
    for _ in range(200):
        data = bytearray(rng.choice([CSV, GERMAN]).encode())
        at = rng.randrange(len(data))
        data[at : at + rng.randrange(3)] = rng.choices(b'",;\n\r .e-\0\xff', k=rng.randrange(3))
        try:
            assert read_table(bytes(data)).nnz <= 5
        except ValueError as error:
            errors.append(str(error))
    assert errors
    assert all("t.csv" in error for error in errors)


@pytest.mark.parametrize("other", ["Tea", "tea.", "ｔｅａ"])
def test_labels_that_look_alike_stay_apart_with_a_warning(read_table, other):
    with pytest.warns(UserWarning, match="column 'item' has labels that look alike") as caught:
        x = read_table(f"shop,item,sales\na,tea,1\na,pie,2\nb,{other},3\n")
    assert set(x.labels[1]) == {"tea", "pie", other}
    assert len(caught) == 1
    assert f"'{other}'" in str(caught[0].message)
    assert "pie" not in str(caught[0].message).split("such as")[1]
