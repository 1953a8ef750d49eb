"""Combining rows, dropping rare labels, and names for ids."""

import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from jaxmttkrp import SparseTensor, load, save
from jaxmttkrp._io.table import from_table, sources, totals
from jaxmttkrp._tensor.origin import warn_of_summed_repeats
from tests.io.tables import entries

pytestmark = pytest.mark.filterwarnings("error")

RATED_TWICE = {"user": ["a", "a", "b"], "film": [1, 1, 2], "stars": [5, 4, 3]}


@pytest.mark.parametrize("aggregate", ["sum", "mean", "last", "max", "min"])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_aggregates_in_batches_agree_with_pandas(tmp_path, small_batches, aggregate, kind):
    rng = np.random.default_rng(0)
    # Spellings of one label are apart until the end, which must not change the last row.
    shops = rng.choice(["Zo\u00eb", "Zoe\u0308", " b", "b"], 300)
    items = rng.integers(3, size=300).astype(str)
    frame = pd.DataFrame({"shop": shops, "item": items, "sales": rng.normal(size=300)})
    getattr(frame, f"to_{kind}")(path := tmp_path / "t")
    x = from_table(path, ["shop", "item"], "sales", aggregate=aggregate)
    frame["shop"] = frame["shop"].str.strip().str.normalize("NFC")
    expected = frame.groupby(["shop", "item"])["sales"].agg(aggregate).to_dict()
    assert entries(x) == pytest.approx(expected)
    assert x.origin.repeats == 294


def test_ids_are_the_same_in_batches_of_plain_numbers_and_in_others(read_table, small_batches):
    ids = [*"797" * 40, "007", "x", "7", "0", "", *"0202" * 40, "1234567890123"]
    with pytest.warns(UserWarning, match="dropped 1 of"):
        x = read_table("a,b\n" + "".join(f"{i},b\n" for i in ids), ["a", "b"], None, missing="drop")
    assert x.labels[0].tolist() == ["0", "2", "007", "7", "9", "1234567890123", "x"]
    assert entries(x) == Counter((i, "b") for i in ids if i)


def test_a_late_cell_settles_the_decimal_mark(read_table, small_batches):
    x = read_table("shop;item;sales\n" + "a;b;1.234\n" * 300 + "a;c;0,5\n")
    assert entries(x) == {("a", "b"): 300 * 1234, ("a", "c"): 0.5}


def test_memory_follows_the_tensor(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_CHUNK_BYTES", 1 << 16)
    monkeypatch.setattr(totals, "_FIRST_CHECK", 1 << 13)
    monkeypatch.setattr("jaxmttkrp._io.table.rows.usable_cores", lambda: 1)
    rows = "".join(f"shop {i % 7},{1_700_000_000 + 999 * i},1.5\n" for i in range(1000))
    (path := tmp_path / "t.csv").write_text("shop,t,sales\n" + rows * 400)
    from_table({"a": [1], "b": [1]}, ["a", "b"])  # imports
    tracemalloc.start()
    x = from_table(path, ["shop", "t:day"], "sales")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert x.values.sum() == 600_000
    assert peak < path.stat().st_size / 4


def test_only_repeats_summed_by_default_get_a_warning():
    for x in from_table(RATED_TWICE, ["user", "film"], "stars"), SparseTensor([[0, 0]] * 2, [5, 4]):
        with pytest.warns(UserWarning, match=r"summed \(1 of them\)"):
            warn_of_summed_repeats(x)
    warn_of_summed_repeats(from_table(RATED_TWICE, ["user", "film"], "stars", aggregate="sum"))
    warn_of_summed_repeats(from_table(RATED_TWICE, ["user", "film"]))


def test_rare_labels_go_until_all_have_enough():
    # Without film z, user c has too few, and without c so has film y.
    rows = {"user": list("aabbccb"), "film": list("xxxxyzy")}
    with pytest.warns(UserWarning, match="3 of 7 rows.*1 of 3 in 'user', 2 of 3 in 'film'"):
        x = from_table(rows, ["user", "film"], min_events=2)
    assert (x.shape, entries(x)) == ((2, 1), {("a", "x"): 2, ("b", "x"): 2})
    with pytest.warns(UserWarning, match="1 of 7 rows"):
        assert from_table(rows, ["user", "film"], min_events={"film": 2}).shape == (3, 2)
    with pytest.raises(ValueError, match="no row is left"):
        from_table(rows, ["user", "film"], min_events=9)


def test_display_names(tmp_path):
    (path := tmp_path / "films").write_bytes("id|title|year\n2|Up|9\n1|Léon|8\n3|It|7\n".encode())
    frame = pd.DataFrame({"title": ["Up", "Léon"], "id": [2, 1]})
    for names in path, (path, "id", "title"), (frame, 2, 1), {1: "Léon", 2: "Up"}:
        x = from_table(RATED_TWICE, ["user", "film"], "stars", names={"film": names})
        assert x.origin.display_names == {"film": {"1": "Léon", "2": "Up"}}
        assert x.labels[1].tolist() == ["1", "2"]
    save(tmp_path / "x.npz", x)
    assert load(tmp_path / "x.npz", drop_empty=True).origin == x.origin
    path.write_bytes("1|Жук\n".encode("cp1251"))
    with pytest.warns(UserWarning, match="1 of the 2 labels of 'film' have no name"):
        x = from_table(RATED_TWICE, ["user", "film"], names={"film": path}, encoding="cp1251")
    assert x.origin.display_names == {"film": {"1": "Жук"}}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"names": {"films": {}}}, "no mode 'films'"),
        ({"names": {"film": {"Up": 2}}}, "none of its labels"),
        ({"names": {"film": {"id": [1, 1], "name": ["a", "b"]}}}, "both 'a' and 'b'"),
        ({"aggregate": "mean"}, "needs a column of values"),
        ({"min_events": 0}, "at least 1"),
        ({"since": 2020}, "need a mode of time"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        from_table(RATED_TWICE, ["user", "film"], **options)
