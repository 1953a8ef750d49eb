"""A value has one label, and a label that may stand for several ids gets a warning."""

import datetime
import decimal
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxmttkrp import LabelledModel
from jaxmttkrp._io.table import from_table
from jaxmttkrp._io.table.spelling import TEXT, find_labels
from tests.io.tables import entries

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*mixes time zones")

NOON = datetime.datetime(2024, 1, 1, 12)
LABELS = [
    (7, "7"),
    (7.5, "7.5"),
    (-0.0, "0"),
    (12345678901.0, "12345678901"),
    (2**70, str(2**70)),
    (True, "true"),
    ("a7", "a7"),
    (decimal.Decimal("1.5"), "1.5"),
    (decimal.Decimal("10.000"), "10"),
    (uuid.UUID(int=1), str(uuid.UUID(int=1))),
    (NOON.date(), "2024-01-01"),
    (NOON.replace(day=2, hour=0), "2024-01-02"),
    (NOON, "2024-01-01 12:00:00"),
    (NOON.replace(microsecond=250_000), "2024-01-01 12:00:00.25"),
    (datetime.datetime.fromisoformat("2024-01-01T12:00+01:00"), "2024-01-01 11:00:00Z"),
    (NOON.time(), "12:00:00"),
]


def labels_of(cells, **options):
    x = from_table({"row": range(len(cells)), "id": cells}, ["row", "id"], **options)
    return x.labels[1][x.coords[:, 1]].tolist()


@pytest.mark.parametrize(("cell", "label"), LABELS)
def test_a_label_does_not_depend_on_the_rest_of_its_column(cell, label):
    for other, other_label in LABELS:
        assert labels_of([cell, other]) == [label, other_label]


@pytest.mark.parametrize(
    "wrap",
    [tuple, pd.Series, pd.Categorical, lambda cells: pl.Series(cells, dtype=pl.Object)],
)
def test_ids_of_mixed_types_with_gaps(wrap):
    with pytest.warns(UserWarning, match="kept 2 of 5"):
        found = labels_of(wrap([1, "a7", None, 2.0, np.nan]), missing="keep")
    assert found == ["1", "a7", "(missing)", "2", "(missing)"]


def test_times_as_labels_are_in_time_order():
    cells = [NOON.replace(microsecond=n) for n in (500_000, 250_000, 0)]
    x = from_table({"t": cells, "n": [0] * 3}, ["t", "n"])
    assert [label[17:] for label in x.labels[0]] == ["00", "00.25", "00.5"]


@pytest.mark.parametrize(
    "cells",
    [np.float64([1, 2**53]), np.float32([1, 2**24]), [1, "a", 1.2e18], ["7", "1.23457E+11"]],
)
def test_ids_too_large_for_their_floats_get_a_warning(cells):
    with pytest.warns(UserWarning, match="'id' holds numbers such as .* lost their last digits"):
        labels_of(cells)


def test_the_largest_exact_floats_are_ids():
    assert labels_of(np.float64([2**53 - 1])) == [str(2**53 - 1)]
    assert labels_of(np.float32([2**24 - 1])) == [str(2**24 - 1)]


@pytest.mark.parametrize(
    ("saved", "cells"),
    [
        (["2024-01-01 00:00:00", "2024-01-01 12:00:00"], [NOON.replace(hour=0), NOON]),
        (["2024-01-01 12:00:00.000", "2024-01-01 12:00:00.250"], [NOON, LABELS[13][0]]),
        (["2024-01-01 12:00:00.000000+0100"], [LABELS[14][0]]),
        (["2024-01-01"], ["2024-01-01T00:00:00"]),
        (["12:00:00.000000"], [NOON.time()]),
        (["-0", "1e+10", "1.2345678901e+10"], [0, 1e10, 12345678901]),
        (["1.50", "2.00"], [decimal.Decimal("1.50"), decimal.Decimal(2)]),
    ],
)
def test_labels_are_found_as_an_earlier_release_spelled_them(saved, cells):
    places = find_labels(pa.array([*labels_of(cells), "other"], TEXT), pa.array(saved, TEXT))
    assert places.to_pylist() == [*range(len(saved)), None]


def test_a_model_saved_by_an_earlier_release_finds_its_labels():
    m = LabelledModel.load(Path(__file__).parent / "frozen" / "labelled-0.2.npz")
    rows = {"t": [NOON.replace(hour=0), NOON], "id": [1e10, 5]}
    assert m.predict(rows).tolist() == [1 * 7, 2 * 5]


def test_text_that_differs_is_not_found():
    known = pa.array(["7", "1.10", "1.2", "2024-01-01 12:00:00"], TEXT)
    asked = pa.array(["7.0", "007", "1.1", "2024-01-01 12:00:00Z", "2024-01-01"], TEXT)
    assert find_labels(asked, known).null_count == len(asked)


@pytest.mark.parametrize("words", [("True", "False"), ("TRUE", "0"), ("yes", "No"), ("t", "f")])
def test_true_and_false_are_values(read_table, words):
    x = read_table("shop,item,sales\na,x,{}\nb,y,{}\n".format(*words))
    assert entries(x) == {("a", "x"): 1, ("b", "y"): 0}


def test_a_word_among_numbers_is_no_value(read_table):
    with pytest.raises(ValueError, match="'no' is not a number"):
        read_table("shop,item,sales\na,x,5\nb,y,no\n")


def test_any_makes_zeros_and_ones(read_table, small_batches):
    text = "shop,item,sales\n" + "a,x,5\na,x,-5\na,x,0\nb,x,0\nb,y,-0.5\n" * 20
    ones = {("a", "x"): 1, ("b", "x"): 1, ("b", "y"): 1}
    assert entries(read_table(text, aggregate="any")) == ones | {("b", "x"): 0}
    assert entries(read_table(text, value=None, aggregate="any", min_events=20)) == ones
