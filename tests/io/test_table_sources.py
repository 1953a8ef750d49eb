"""Workbooks, folders of Parquet files, and lines that stop short."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxmttkrp._io.table import from_table
from tests.io.tables import entries

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def workbook(tmp_path):
    def write(rows, merged=(), times=None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        for cell in book.active["B"][1:] if times else ():
            cell.number_format = times
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return write


def test_times_are_those_that_the_cells_show(workbook):
    rows = [["n", "t"], *([hour, 45000 + hour / 24 - hour * 3e-9] for hour in range(30))]
    times = [datetime.datetime(2023, 3, 15) + datetime.timedelta(hours=n) for n in range(30)]
    path = workbook(rows, times="yyyy-mm-dd hh:mm")
    assert from_table(path, ["n", "t:hour"]).coords.tolist() == [[n, n] for n in range(30)]
    labels = [str(time).removesuffix(" 00:00:00") for time in times]
    assert from_table(path, ["n", "t"]).labels[1].tolist() == labels
    path = workbook([["n", "t"], [0, 10 / 24 - 1e-7], [1, 1 - 1e-7]], times="hh:mm")
    assert from_table(path, ["n", "t:hour-of-day"]).coords.tolist() == [[0, 10], [1, 0]]


def test_real_fractions_of_a_second_stay_apart(workbook):
    rows = [["n", "t"], *([0, 45000.5 + tenths / 864_000] for tenths in (0, 2, 4))]
    assert from_table(workbook(rows, times="yyyy-mm-dd hh:mm:ss.0"), ["n", "t"]).nnz == 3


def test_long_numbers_get_a_warning_and_long_text_does_not(workbook):
    path = workbook([["a", "b", "c"], [4111111111111110, "4111111111111111", 1]])
    assert entries(from_table(path, ["b", "c"], "a")) == {
        ("4111111111111111", "1"): 4111111111111110
    }
    with pytest.warns(UserWarning, match="'a' holds numbers of over 15 digits"):
        from_table(path, ["a", "b"])


def test_merged_labels_under_a_merged_title_and_header(workbook):
    rows = [["Sales"], ["shop", "item", "sold"], [None, None, "n", "kg"]]
    rows += [["north", "tea", 1, 5], [None, "jam", 2, 6], ["south", None, 3, 7]]
    path = workbook(rows, ["A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A5", "B5:B6"])
    expected = {("north", "tea"): 1, ("north", "jam"): 2, ("south", "jam"): 3}
    assert entries(from_table(path, ["shop", "item"], "n")) == expected
    assert entries(from_table(path, ["shop", "item"])) == dict.fromkeys(expected, 1)


def test_a_merged_value_and_a_label_merged_sideways_get_a_warning(workbook):
    rows = [["shop", "item", "n"], ["a", "x", 4], ["a", "y"], ["Total", None, 4]]
    with pytest.warns(UserWarning, match="merged cell") as said:
        x = from_table(workbook(rows, ["C2:C3", "A4:B4"]), ["shop", "item"], "n")
    assert entries(x) == {("a", "x"): 4, ("a", "y"): 4, ("Total", "Total"): 4}
    assert ["line 4" in str(said[0].message), "line 2" in str(said[1].message)] == [True, True]


def test_lines_may_leave_out_cells_that_are_not_needed(read_table, small_batches):
    text = "shop,item,sales,note\na,x,1,gift\n" + "b,y,2\n" * 30
    with pytest.warns(UserWarning, match=r"line 3: .*\(30 such lines.*cut off") as said:
        assert entries(read_table(text)) == {("a", "x"): 1, ("b", "y"): 60}
    assert len(said) == 1
    with pytest.raises(ValueError, match="line 33: the header has 4 cells, but this line has 2"):
        read_table(text + "c,z")


def test_a_partitioned_folder(tmp_path):
    frame = pd.DataFrame({"user": list("abca"), "shop": ["007", "a/b", None, "007"], "n": range(4)})
    frame.to_parquet(tmp_path, partition_cols=["shop"])
    (tmp_path / "_SUCCESS").touch()
    with pytest.warns(UserWarning, match="kept 1 of 4"):
        x = from_table(tmp_path, ["user", "shop"], "n", missing="keep")
    assert entries(x) == {("a", "007"): 3, ("b", "a/b"): 1, ("c", "(missing)"): 2}


def test_a_folder_of_which_only_the_partitions_are_read(tmp_path):
    frame = pd.DataFrame({"user": list("abc"), "year": [2023, 2023, 2024], "shop": "x"})
    frame.to_parquet(tmp_path, partition_cols=["year", "shop"])
    assert entries(from_table(tmp_path, ["year:year", "shop"])) == {
        ("2023", "x"): 2,
        ("2024", "x"): 1,
    }


def test_the_files_of_a_folder_go_in_natural_order_and_may_differ_in_types(tmp_path):
    first = {"id": [10**10, 5], "item": "x", "n": [1, 0.1]}
    pd.DataFrame(first).to_parquet(tmp_path / "part-2.parquet")
    second = {"n": np.float32([3]), "item": "x", "id": [1e10]}
    pd.DataFrame(second).to_parquet(tmp_path / "part-10.parquet")
    x = from_table(tmp_path, ["id", "item"], "n", aggregate="last")
    assert entries(x) == {("10000000000", "x"): 3, ("5", "x"): 0.1}

    (tmp_path / "more.csv").write_text("id,item\n")
    with pytest.warns(UserWarning, match="not Parquet went unread.*more.csv"):
        from_table(tmp_path, ["id", "item"])
    (tmp_path / "more.csv").unlink()
    pd.DataFrame({"id": [1]}).to_parquet(tmp_path / "part-11.parquet")
    with pytest.raises(ValueError, match=r"part-11\.parquet has no column 'item'"):
        from_table(tmp_path, ["id", "item"])


def test_folders_that_are_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no Parquet files"):
        from_table(tmp_path, ["a", "b"])
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta Lake"):
        from_table(tmp_path, ["a", "b"])
