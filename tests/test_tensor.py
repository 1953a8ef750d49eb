"""`SparseTensor` sorts, sums and checks what it is given."""

import collections

import jax
import numpy as np
import pytest

from jaxmttkrp import SparseTensor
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
