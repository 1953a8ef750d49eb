"""Schedules that generated code sorts and packs a range at a time, and those of rounded sizes."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends import llvm, portable
from jaxmttkrp._backends.llvm import compiler, dividing, packing, sorting
from jaxmttkrp._backends.llvm.records import as_entries, as_records
from jaxmttkrp._building.builder import Builder
from jaxmttkrp._formats.csf import build_csf
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._ops import ops, rules
from jaxmttkrp._schedule.packing import narrow
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries
from tests.backends.test_mttkrp import check_every_mode
from tests.support import (
    assert_close,
    dense_model,
    dense_mttkrp,
    parts_of,
    random_factors,
    random_tensor,
    to_dense,
)

AS_IF_LARGE = dataclasses.replace(llvm.COSTS, many_nonzeros=1, bytes_from=0, rounded_below=0)


@pytest.fixture(autouse=True)
def _short_ranges_and_checked_kernels(monkeypatch):
    target = dataclasses.replace(compiler.host(), checked=True)
    monkeypatch.setattr(compiler, "host", lambda: target)
    monkeypatch.setattr(sorting, "_RANGE", 300)
    monkeypatch.setattr(sorting, "_FIRST_DIGIT_BITS", 4)
    monkeypatch.setattr(sorting, "_DIGIT_BITS", 5)
    with jax.default_device(jax.devices("cpu")[0]):
        yield


def entries_of(x, order=slice(None), values=np.float32):
    columns = [narrow(column, n) for column, n in zip(x.coords[order].T, x.shape, strict=True)]
    return Entries(columns, x.values.astype(values), x.shape)


@pytest.mark.parametrize("natural", [True, False])
@pytest.mark.parametrize("shape", [(70_000, 9, 300), (1, 16, 17), (5, 40, 33, 2)])
def test_ranges_hold_whole_slices_in_a_stable_order(shape, natural):
    x = random_tensor(shape, 5000, skew=5)
    entries = entries_of(x, slice(None, None, 1 if natural else -1))
    for count in range(1, len(shape)):
        for modes in itertools.permutations(range(len(shape)), count):
            ranges = list(
                sorting.map_ranges(lambda part, _: as_entries(part, shape), entries, modes, natural)
            )
            order = np.lexsort([entries.columns[mode] for mode in reversed(modes)])
            found = np.concatenate([[*part.columns, part.values] for part in ranges], axis=1)
            expected = np.array([*entries.columns, entries.values])[:, order]
            np.testing.assert_array_equal(found, expected)
            rows = [np.unique(part.columns[modes[0]]) for part in ranges]
            assert len(np.unique(np.concatenate(rows))) == sum(map(len, rows))


@pytest.mark.parametrize("shape", [(9, 300), (700, 9, 300), (4, 5, 6, 70), (1, 1, 50)])
def test_generated_code_divides_the_nonzeros_as_numpy_does(shape):
    entries = entries_of(random_tensor(shape, 3000, skew=3))
    for first, limits in itertools.product(range(len(shape)), [(1, 1), (1, 5), (7, 3), (2**31, 9)]):
        modes = tuple(np.roll(range(len(shape)), -first).tolist())
        csf = build_csf(entries, modes)
        records = as_records(Entries(csf.indices, csf.values, shape), slice(None))
        found = dividing.divide(records, records.copy(), modes, *limits)
        np.testing.assert_equal(found._asdict(), packing.divide_tree(csf, *limits)._asdict())


def as_if_large(entries, format="hb-csf", variable=False):
    chosen, dtype = Format.checked(format, 20, 100), np.dtype(np.float32)
    return Builder(chosen, "llvm", dtype, AS_IF_LARGE, Placement()).schedule(
        [entries], variable, False
    )


@pytest.mark.parametrize(("format", "variable"), [("hb-csf", True), ("coo", False), ("csf", False)])
def test_a_schedule_of_many_ranges_is_right(format, variable):
    x = random_tensor((40, 60, 150), 20_000, skew=4)
    check_every_mode(x, as_if_large(entries_of(x), format, variable))


def test_values_that_stay_bytes_serve_every_kernel_and_its_portable_twin():
    x = random_tensor((9, 30, 900), 6000, skew=3)
    x = jm.SparseTensor(x.coords, np.random.default_rng(0).integers(0, 256, x.nnz), x.shape)
    s = as_if_large(entries_of(x, values=np.uint8))
    assert {part.values.dtype for part in parts_of(s)} == {np.dtype(np.uint8)}
    check_every_mode(x, s)

    def fused(x, m):
        return x + m

    def in_two_steps(x, m):
        return x + jnp.sinh(jnp.arcsinh(m))

    def products(s, factors):
        twin = portable.mttkrp(rules.filled(s._core, 0), factors, 0, fused)
        return twin, *(ops.reweighted_mttkrp(s, factors, 0, f) for f in (fused, in_two_steps))

    factors = [f.astype(np.float32) for f in random_factors(x.shape, 3)]
    weighted = to_dense(x) + to_dense(x, np.ones(x.nnz)) * dense_model(np.ones(3), factors)
    for found in jax.jit(products)(s, factors):
        assert_close(found, dense_mttkrp(weighted, factors, 0))


def test_most_folds_of_a_tensor_have_arrays_of_the_same_sizes():
    x, rng = random_tensor((900, 40, 700), 60_000, skew=3), np.random.default_rng(0)
    folds = (rng.random(x.nnz) < 0.8 for _ in range(8))
    schedules = [
        jm.build_schedule(jm.SparseTensor(x.coords[f], x.values[f], x.shape), backend="llvm")
        for f in folds
    ]
    assert len({tuple(leaf.shape for leaf in jax.tree.leaves(s)) for s in schedules}) <= 2
