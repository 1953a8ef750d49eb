"""`SparseTensor` sorts, sums and checks what it is given."""

import collections
import copy
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxmttkrp import SparseTensor, build_schedule, mttkrp
from jaxmttkrp._tensor import columns
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._tensor.sparse import as_value_vector


@pytest.mark.parametrize("order", range(2, 9))
@pytest.mark.parametrize("spacing", [1, 10**9], ids=["small", "product-above-64-bits"])
def test_entries_are_sorted_and_duplicates_summed(order, spacing):
    rng = np.random.default_rng(order)
    coords, values = rng.integers(0, 3, (300, order)) * spacing, rng.integers(-5, 6, 300)
    sums = collections.Counter()
    for index, value in zip(coords.tolist(), values.tolist(), strict=True):
        sums[tuple(index)] += value
    x = SparseTensor(coords, values)
    assert list(zip(map(tuple, x.coords.tolist()), x.values, strict=True)) == sorted(sums.items())
    assert (x.shape, x.nnz, x.ndim) == ((2 * spacing + 1,) * order, len(sums), order)


def test_empty_slices_and_stored_zeros_are_kept():
    x = SparseTensor([[3, 0], [3, 0], [1, 0]], [2, -2, 0], np.array([9, 1]))
    assert (x.shape, x.coords.tolist(), x.values.tolist()) == ((9, 1), [[1, 0], [3, 0]], [0, 0])
    assert repr(x) == "SparseTensor(shape=(9, 1), nnz=2, dtype=float64)"


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "uint16", "uint64", "float32"])
def test_narrow_coordinates_do_not_wrap(dtype):
    top = min(np.iinfo(dtype).max, 2**31 - 3) if "int" in dtype else 2**24
    x = SparseTensor(np.array([[top, 0], [0, top], [top, top]], dtype), [1, 2, 3])
    assert x.shape == (top + 1, top + 1)
    assert x.coords.tolist() == [[0, top], [top, 0], [top, top]]


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint8", "float16", "float32", "float64"])
def test_values_are_promoted_before_they_are_summed(dtype):
    x = SparseTensor(np.zeros((3000, 2), int), np.ones(3000, dtype))
    assert x.values.tolist() == [3000]
    assert x.values.dtype == (np.float32 if dtype == "float32" else np.float64)


def test_the_callers_arrays_are_neither_changed_nor_shared():
    coords, values = np.array([[1, 0], [0, 1]], np.int32, order="F"), np.array([1.0, 2.0])
    x = SparseTensor(coords, values)
    assert (coords.tolist(), values.tolist()) == ([[1, 0], [0, 1]], [1, 2])
    for ours, theirs in ((x.coords, coords), (x.values, values)):
        assert not np.shares_memory(ours, theirs)
        assert not ours.flags.writeable


@pytest.mark.parametrize(
    ("coords", "values", "options", "error", "cause"),
    [
        ([], [], {}, ValueError, "no nonzeros"),
        (np.zeros((0, 3), int), [], {"shape": (2, 2, 2)}, ValueError, "no nonzeros"),
        ([[0, -1]], [1], {}, ValueError, "index -1 in mode 1 is negative"),
        ([[0, 2]], [1], {"shape": (2, 2)}, ValueError, "index 2 is out of range for mode 1"),
        ([[0, 0.5]], [1], {}, ValueError, "whole numbers"),
        ([[0, np.nan]], [1], {}, ValueError, "whole numbers"),
        ([["0", "1"]], [1], {}, TypeError, "coords must be integers"),
        ([0, 1], [1, 1], {}, ValueError, r"shape \(nnz, order\)"),
        ([[0], [1]], [1, 1], {}, ValueError, "order 1"),
        ([[0, 2**32]], [1], {}, ValueError, "too long for 32-bit"),
        ([[0, 0]], [1], {"shape": (1, 2**31)}, ValueError, "too long for 32-bit"),
        ([[0, 0]], [1], {"shape": (1, 1, 1)}, ValueError, "3 modes, but coords has 2"),
        ([[0, 0]], [1], {"shape": (1, 1.5)}, TypeError, "sequence of integers"),
        ([[0, 0], [0, 1]], [1, np.nan], {}, ValueError, "entry 1 is NaN"),
        ([[0, 0]], [-np.inf], {}, ValueError, "entry 0 is infinite"),
        ([[0, 0], [0, 0]], [1e308, 1e308], {}, ValueError, "sum to infinity"),
        ([[0, 0]], [1j], {}, TypeError, "real numbers"),
        ([[0, 0]], ["1"], {}, TypeError, "real numbers"),
        ([[0, 0]], [1, 2], {}, ValueError, r"values must have shape \(1,\)"),
        ([[0, 0]], [1], {"labels": [["a", "b"], None]}, ValueError, "length 1, but 2 labels"),
        ([[0, 0]], [1], {"labels": [None]}, ValueError, "labels were given for 1 modes"),
        ([[0, 0]], [1], {"mode_names": ["a"]}, ValueError, "1 mode names"),
    ],
)
def test_bad_input_names_its_cause(coords, values, options, error, cause):
    with pytest.raises(error, match=cause):
        SparseTensor(coords, values, **options)


def test_masked_entries_are_refused_and_an_empty_mask_is_not():
    coords = [[0, 0], [1, 1]]
    with pytest.raises(ValueError, match="mask of values"):
        SparseTensor(coords, np.ma.array([1.0, 99.0], mask=[False, True]))
    with pytest.raises(ValueError, match="mask of coords"):
        SparseTensor(np.ma.masked_equal(coords, 1), [1.0, 2.0])
    assert SparseTensor(coords, np.ma.array([1.0, 2.0], mask=False)).values.tolist() == [1, 2]


def test_values_may_be_a_column():
    assert SparseTensor([[0, 0], [1, 1]], [[1], [2]]).values.tolist() == [1, 2]
    assert jax.jit(as_value_vector)(np.ones((3, 1))).shape == (3,)


@pytest.mark.parametrize(
    ("values", "held"),
    [
        ([0, 255], "uint8"),
        ([1, 256], "float32"),
        ([1, -1], "float32"),
        ([1, -0.0], "float32"),
        ([1, 0.1], "float64"),
        ([1, 2**24 + 1], "float64"),
        ([1, 1e300], "float64"),
    ],
)
def test_nonzeros_are_held_narrow_and_shown_as_they_were_given(values, held):
    x = SparseTensor([[0, 0], [2**16 - 1, 2**16]], values)
    entries = Entries.of(x)
    assert [a.dtype for a in (*entries.columns, entries.values)] == ["uint16", "uint32", held]
    assert x.values.tobytes() == np.array(values, np.float64).tobytes()
    assert (x.coords.tolist(), x.coords.dtype) == ([[0, 0], [2**16 - 1, 2**16]], np.int32)
    assert x.coords is x.coords
    assert x.values is x.values


def test_values_of_one_byte_are_unsigned_in_a_kernel_and_the_wide_arrays_are_not_made():
    x = SparseTensor([[0, 0, 0], [1, 1, 1]], [200, 255])
    product = mttkrp(build_schedule(x), [np.ones((2, 1))] * 3, 0)
    assert product.tolist() == [[200], [255]]
    assert (x._coords, x._values) == (None, None)


def test_runs_of_duplicates_are_summed_whole_across_pieces(monkeypatch):
    monkeypatch.setattr(columns, "CHUNK", 4)
    counts = [1, 2, 9, 1, 3, 4, 1, 1, 5]
    x = SparseTensor([[row, 0] for row in np.repeat(range(9), counts)], [100] * sum(counts))
    assert x.coords[:, 0].tolist() == list(range(9))
    assert x.values.tolist() == [100 * count for count in counts]


def labelled():
    return SparseTensor([[0, 1], [2, 0]], [1.5, 2], labels=[None, ["a", "b"]], mode_names="uv")


def contents(x):
    labels = [None if given is None else given.tolist() for given in x.labels]
    return x.shape, x.coords.tolist(), x.values.tolist(), labels, x.mode_names, x.origin


def test_sound_assignments_reach_the_kernels():
    x, values = labelled(), np.float32([3, 4])
    assert contents(x)
    x.values, x.shape, x.coords = values, (70_000, 2), [[1, 0], [69_999, 1]]
    x.labels, x.mode_names = [None, [7, 8]], ["i", "j"]
    values[:] = 0
    expected = (70_000, 2), [[1, 0], [69_999, 1]], [3, 4], [None, ["7", "8"]], ("i", "j")
    assert (contents(x)[:5], x.values.dtype) == (expected, np.float32)
    factors = [np.arange(70_000.0)[:, None], np.ones((2, 1))]
    assert mttkrp(build_schedule(x, backend="numpy"), factors, 1).tolist() == [[3], [4 * 69_999]]


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("shape", (2, 2), "index 2 is out of range"),
        ("shape", (3, 2, 1), "3 modes"),
        ("shape", (3, 5), "2 labels"),
        ("shape", (2**31, 2), "too long"),
        ("coords", [[0, 1], [3, 0]], "out of range"),
        ("coords", [[-1, 1], [2, 0]], "negative"),
        ("coords", [[2, 0], [0, 1]], "sorted and distinct"),
        ("coords", [[0, 1], [0, 1]], "sorted and distinct"),
        ("coords", [[0, 1]], "keep its 2 rows"),
        ("values", [1], r"shape \(2,\)"),
        ("values", [1, np.nan], "NaN"),
        ("labels", [None, ["a"]], "1 labels"),
        ("mode_names", ["a"], "1 mode names"),
        ("origin", None, "origin"),
    ],
)
def test_an_unsound_assignment_is_refused_and_changes_nothing(name, value, cause):
    x = labelled()
    with pytest.raises((ValueError, TypeError), match=cause):
        setattr(x, name, value)
    with pytest.raises(AttributeError):
        delattr(x, name)
    assert contents(x) == contents(labelled())


@pytest.mark.parametrize(
    "clone",
    [
        lambda x: x,
        copy.copy,
        copy.deepcopy,
        lambda x: pickle.loads(pickle.dumps(x, 2)),
        lambda x: pickle.loads(pickle.dumps(x, 5)),
        lambda x: pickle.loads(
            (Path(__file__).parent / "io/frozen/tensor-0.2.pickle").read_bytes()
        ),
    ],
)
def test_the_arrays_of_any_copy_stay_read_only(clone):
    x = clone(labelled())
    assert contents(x) == contents(labelled())
    entries = Entries.of(x)
    assert not any(array.flags.writeable for array in (*entries.columns, entries.values))
    for array in (x.coords, x.values):
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True
