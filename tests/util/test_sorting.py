"""Sorting by packed words, and runs of equal keys."""

import itertools

import numpy as np
import pytest

from jaxmttkrp._util import sorting, threads
from jaxmttkrp._util.sorting import cut_runs, is_sorted, lex_sort, pointers, run_pointers


@pytest.mark.parametrize("count", [0, 1, 2, 256, 257])
@pytest.mark.parametrize(
    "sizes", [(1, 1), (3, 1, 4), (2**28, 2**28), (2**28, 2**28 + 1), (2**31 - 2,) * 8], ids=str
)
def test_the_order_is_stable_and_lexicographic_for_keys_of_any_width(sizes, count):
    rng = np.random.default_rng(count)
    columns = [rng.choice([0, size // 2, size - 1], count).astype(np.int32) for size in sizes]
    order, in_order = lex_sort(columns, sizes)
    np.testing.assert_array_equal(order, np.lexsort(columns[::-1]))
    np.testing.assert_array_equal(in_order, np.array(columns)[:, order], strict=True)


def test_is_sorted_and_runs_agree_with_python_on_every_short_list():
    for rows in itertools.product(itertools.product(range(2), repeat=3), repeat=3):
        columns = list(np.array(rows).T)
        assert is_sorted(columns) == (list(rows) == sorted(rows))
        assert is_sorted(columns, strictly=True) == (list(rows) == sorted(set(rows)))
        lengths = [len(list(run)) for _, run in itertools.groupby(rows)]
        assert run_pointers(columns).tolist() == [0, *itertools.accumulate(lengths)]


def test_cut_runs_agrees_with_python_on_every_short_list():
    for *lengths, width in itertools.product(range(5), range(5), range(5), range(1, 4)):
        expected = [[i, at] for i, length in enumerate(lengths) for at in range(0, length, width)]
        assert np.transpose(cut_runs(np.array(lengths), width)).tolist() == expected


def test_pointers_do_not_wrap_in_32_bits():
    assert pointers(np.full(2, 2**31 - 1, np.int32)).tolist() == [0, 2**31 - 1, 2**32 - 2]


def test_a_sort_that_is_long_enough_for_threads():
    columns = list(np.random.default_rng(0).integers(0, 900, (2, 1_200_000), dtype=np.uint16))
    order, in_order = lex_sort(columns, (900, 900))
    np.testing.assert_array_equal(order, np.lexsort(columns[::-1]))
    np.testing.assert_array_equal(in_order, np.array(columns)[:, order])


def test_a_fall_is_seen_wherever_the_chunks_end(monkeypatch):
    monkeypatch.setattr(threads, "CHUNK", 3)
    for place in range(1, 20):
        column = np.arange(20)
        column[place] -= 1
        assert is_sorted([column])
        assert not is_sorted([column], strictly=True)


@pytest.mark.parametrize("count", [0, 50, 51, 1000])
@pytest.mark.parametrize("sizes", [(1, 1), (3, 1, 4), (2, 500), (2**31 - 2,) * 4], ids=str)
def test_a_sort_in_place_is_stable_whatever_the_skew(monkeypatch, sizes, count):
    monkeypatch.setattr(sorting, "CHUNK", 50)
    rng = np.random.default_rng(count)
    # Wide keys tie in their leading bits, and differ further on.
    given = np.array(
        [size - 1 - rng.integers(0, min(size, 9), count) ** 2 % size for size in sizes]
    )
    columns, places = list(given.astype(np.uint32)), np.arange(count)
    sorting.sort_in_place(columns, places)
    np.testing.assert_array_equal(places, np.lexsort(given[::-1]))
    np.testing.assert_array_equal(columns, given[:, places])
