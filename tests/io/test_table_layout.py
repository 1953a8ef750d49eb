"""Finding the header and the delimiter, and the kinds of file beside CSV."""

import csv
import datetime
import subprocess
import sys
import uuid

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxmttkrp._io.table import from_table
from tests.io.tables import entries

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [["7", "8", "4"], ["1", "2", "3"], ["1", "9", "5"]]
RATINGS = {("7", "8"): 4, ("1", "2"): 3, ("1", "9"): 5}


def lines(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|", " ", "   ", "::"])
@pytest.mark.parametrize("top", ["", "# user | film | stars | and more, or less\n#\n"])
def test_no_header(read_table, delimiter, top):
    x = read_table(top + lines(ROWS, delimiter), [1, "film=2"], 3, header=False)
    assert (entries(x), x.mode_names) == (RATINGS, ("1", "film"))


def test_no_header_numbers_the_columns_of_a_frame():
    assert entries(from_table(pd.DataFrame(ROWS), [1, 2], 3, header=False)) == RATINGS


def test_decimal_commas_are_not_delimiters(read_table):
    x = read_table("1,5;2,5;3,5\n4,5;5,5;6,5\n", [1, 2], 3, header=False)
    assert entries(x) == {("1,5", "2,5"): 3.5, ("4,5", "5,5"): 6.5}
    with pytest.raises(ValueError, match="set delimiter"):
        read_table("a,b;c\nd,e;f\n", [1, 2], None, header=False)


def test_no_row_that_looks_like_data_goes_silently(read_table):
    with pytest.raises(ValueError, match=r"line 2 .* look like data.*--no-header"):
        read_table(lines(ROWS), [1, 2], 3)
    text = lines([ROWS[1], ROWS[0], ROWS[1]])
    with pytest.warns(UserWarning, match="line 1 is taken as the header"):
        read_table(text, [1, 2], 3)
    assert entries(read_table(text, [1, 2], 3, header=True)) == {("7", "8"): 4, ("1", "2"): 3}
    with pytest.warns(UserWarning, match="1 line above it that may be data"):
        read_table("a,b,1\nshop,item,sales\nc,d,2\n")
    with pytest.warns(UserWarning, match="line 1: skipped as a title"):
        read_table("6,6\n" + lines(ROWS), [1, 2], 3, header=False)
    with pytest.warns(UserWarning, match="looks like a header"):
        read_table("a,b,c\n" + lines(ROWS), [1, 2], None, header=False)


@pytest.mark.parametrize(
    ("text", "modes", "cause"),
    [
        (
            ",user,film\n0,ann,up\n1,bo,it\n",
            ["usr", "flm"],
            r"mean 'user'\?\); its columns: '', 'u",
        ),
        ("Title\nuser,kind,n\nann,click,1\n", ["click", "n"], "its columns: 'user', 'kind', 'n'"),
        ("ann,up,5\nbo,it,3\n", ["user", "film"], "no header line that names 'user', 'film'"),
        ("ann,up,5\n", ["user", "film"], "no header line"),
        ("9,8,7\n6,5,4\n", [1, 2], "--no-header"),
        ("user,when\nann,2024-01-01\n", ["user", "when:days"], "unit must be one of year"),
        ("user,when\nann,2024-01-01\n", ["user", "whn:day"], "mean 'when'"),
    ],
)
def test_a_mistyped_column(read_table, text, modes, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        read_table(text, modes, None)
    assert "'ann'" not in str(caught.value)


def test_a_column_may_be_named_like_an_expression(read_table):
    x = read_table("a=b,t:day\nx,y\n", ["a=b", "t:day"], None)
    assert entries(x) == {("x", "y"): 1}


def test_a_long_cell(read_table):
    limit, long = csv.field_size_limit(), "x y" * 100_000
    x = read_table(f'shop,item,sales\n"{long}",b,1\n\n,,\n')
    assert (entries(x), csv.field_size_limit()) == ({(long, "b"): 1}, limit)


def test_quotes_that_quote_nothing_between_tabs(read_table):
    rows = [["shop", "item"], ['"Weird Al" Y', "a"], ['"Heroes', "b"], ['"c"', '12" mix']]
    x = read_table(lines(rows, "\t"), value=None)
    assert set(entries(x)) == {('"Weird Al" Y', "a"), ('"Heroes', "b"), ("c", '12" mix')}


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Sales"], [], ["shop", "day", "sales"], [7, datetime.datetime(2024, 1, 2, 3), 1.234]]
    for row in [*rows, ["007", datetime.date(2024, 1, 2), 2]]:
        book.active.append(row)
    book.create_sheet("Read me", 0).append(["Sales by shop"])
    book.save(path := tmp_path / "t.xlsx")
    expected = {("7", "2024-01-02"): 1.234, ("007", "2024-01-02"): 2}
    assert entries(from_table(path, ["shop", "day:day"], "sales")) == expected

    for row in [["shop", "day", "sales"], ["a", "b", "oops"]]:
        (book["More"] if "More" in book else book.create_sheet("More")).append(row)
    book.save(path)
    with pytest.warns(UserWarning, match="the first is read"):
        from_table(path, ["shop", "day"])
    with pytest.raises(ValueError, match="line 2, column 'sales': 'oops'"):
        from_table(path, ["shop", "day"], "sales", sheet="More")
    with pytest.raises(ValueError, match="no sheet 'Less'"):
        from_table(path, ["shop", "day"], sheet="Less")


def test_parquet_uuids_and_periods(tmp_path):
    ids = [uuid.UUID(int=1), uuid.UUID(int=2**127)]
    months = pa.array(pd.Series(pd.PeriodIndex(["2020-10", "2021-02"], freq="M")))
    table = pa.table({"id": pa.array([u.bytes for u in ids], pa.uuid()), "month": months})
    pq.write_table(table, path := tmp_path / "t.parquet")
    expected = {(str(ids[0]), "2020-10"): 1, (str(ids[1]), "2021-02"): 1}
    assert entries(from_table(path, ["id", "month"])) == expected
    assert entries(from_table(table, ["id", "month"])) == expected
    assert from_table(path, ["id", "month:year"]).labels[1].tolist() == ["2020", "2021"]
    # Where pandas has not registered its types, a period looks like a plain integer.
    code = (
        f"import jaxmttkrp as jm; print(*jm.from_table({str(path)!r}, ['id', 'month']).labels[1])"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"2020-10", b"2021-02"]
