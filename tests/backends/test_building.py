"""A schedule read back into nonzeros, with no kernel involved."""

import gc
import tracemalloc
import weakref

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends.host.blocks import Blocks
from jaxmttkrp._backends.llvm.layout import SPARE, Fibers, Loose
from jaxmttkrp._backends.pallas.lanes import Lanes
from jaxmttkrp._backends.xla.costs import ACCELERATOR, CPU
from jaxmttkrp._backends.xla.runs import Segments
from jaxmttkrp._formats.hybrid import FORMATS
from jaxmttkrp._schedule.layout import Dense, Keys
from tests.backends.layouts import LAYOUTS, laid_out, paired_tensor
from tests.support import build, parts_of, profile, random_tensor


def without_spare(indices):
    assert not any(index[-SPARE:].any() for index in indices.values())
    return {mode: index[:-SPARE] for mode, index in indices.items()}


def spread(items, ptr, indices):
    """An item for each of the indices, by pointers that are padded with zeros."""
    used = np.repeat(items, np.diff(np.maximum.accumulate(ptr)))
    return np.pad(used, (0, len(next(iter(indices.values()))) - len(used)))


def slots_of(part, mode):
    """An index array per mode, with an item for each slot of a part."""
    if isinstance(part, Segments):
        shape = next(iter(part.own.values())).shape
        heads = {mode: part.rows, **part.shared}
        return {m: np.broadcast_to(i[:, None], shape) for m, i in heads.items()} | part.own
    if isinstance(part, Blocks):
        for first, count in [
            (part.first_segment, part.segment_count),
            (part.first_nonzero, part.nonzero_count),
        ]:
            assert count.min() > 0
            np.testing.assert_array_equal(first, np.cumsum(count) - count)
        heads = {mode: np.repeat(part.rows, part.segment_count), **part.shared}
        return {m: np.repeat(i, part.nonzero_count) for m, i in heads.items()} | part.own
    if isinstance(part, Lanes):
        rows = np.where(part.targets[:, None] < 0, part.rows, part.targets[:, None])
        rows = np.repeat(
            rows, np.diff(part.first_step, append=part.round_steps.sum()).astype(int), 0
        )
        shared = {m: np.repeat(i, part.round_steps, 0) for m, i in part.shared.items()}
        return {mode: rows} | shared | part.own
    if isinstance(part, Loose):
        indices = without_spare(part.indices)
        return {mode: spread(part.rows, part.ptr, indices)} | indices
    if isinstance(part, Fibers):
        shared, leaves = without_spare(part.shared), without_spare(part.indices)
        heads = {mode: spread(part.rows, part.ptr, shared), **shared}
        return {m: spread(i, part.segment_ptr, leaves) for m, i in heads.items()} | leaves
    assert isinstance(part, Dense)
    panel, row, column = np.indices((part.positions if part.values is None else part.values).shape)
    return {mode: row, 1 - mode: panel * row.shape[2] + column}


def entries_of(core, mode):
    """The sorted coordinates and values that one pass holds, without its padding."""
    one, length = core.passes[mode], core.shape[mode]
    piece_rows = one.bundle_rows[one.piece_bundles]
    coords, values = [], []
    for part in one.parts:
        slots = slots_of(part, mode)
        if part.values is None:
            used, held = part.positions >= 0, core.values[part.positions]
        else:
            used, held = (part.values != 0) | ~np.signbit(part.values), part.values
        found = np.stack([slots[m][used] for m in range(len(core.shape))], 1).astype(np.int64)
        pieces = found[:, mode] >= length
        found[pieces, mode] = piece_rows[found[pieces, mode] - length]
        coords.append(found)
        values.append(held[used])
        if not isinstance(part, Dense):  # the kernels read through padding too, unchecked
            assert all(i.max(initial=0) < core.shape[m] for m, i in slots.items() if m != mode)
    return np.concatenate(coords), np.concatenate(values)


def assert_same_entries(coords, values, expected_coords, expected_values):
    order = np.lexsort(coords.T[::-1])
    np.testing.assert_array_equal(coords[order], expected_coords)
    np.testing.assert_array_equal(values[order], expected_values)


def assert_holds_each_nonzero_once(x, s):
    s = jax.tree.map(np.asarray, s)
    tables = []
    for merge in s._merges:
        tables.append(None)
        if merge is not None:
            (keys,) = merge.passes[-1].parts
            assert isinstance(keys, Keys)
            tables[-1] = np.column_stack([keys.indices[m] for m in sorted(keys.indices)])
            numbered = np.column_stack([tables[-1], np.arange(len(tables[-1]))])
            for mode in range(len(keys.indices)):
                assert_same_entries(*entries_of(merge, mode), numbered, 1)
    for mode in range(len(s._groups)):
        merged, values = entries_of(s._core, mode)
        coords = np.empty((len(merged), x.ndim), int)
        for group, table, column in zip(s._groups, tables, merged.T, strict=True):
            coords[:, group] = column[:, None] if table is None else table[column]
        assert_same_entries(coords, values, x.coords, x.values.astype(s.dtype))


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("name", ["xla", "pallas", "numpy"])
def test_each_nonzero_is_held_once_in_every_mode(name, format):
    for seed in range(14):
        rng, order = np.random.default_rng(seed), 2 + seed % 7
        shape = rng.choice([1, 2, 5, 30, 70_000], order).tolist()
        x = random_tensor(shape, int(rng.choice([1, 50, 3000])), seed, skew=rng.uniform(1, 6))
        # Stored zeros of either sign are entries too.
        x = jm.SparseTensor(x.coords, x.values * (rng.random(x.nnz) < 0.9), x.shape)
        limits = {key: rng.choice([None, 1, 3, 128]) for key in ("fiber_threshold", "block_size")}
        costs = (CPU, ACCELERATOR, profile(cell=0.5))[seed % 3]
        s = build(x, name, costs, format=format, variable=seed % 2 == 0, **limits)
        assert_holds_each_nonzero_once(x, s)


@pytest.mark.parametrize("variable", [False, True])
@pytest.mark.parametrize("name", LAYOUTS)
def test_each_nonzero_is_held_once_in_every_layout(name, variable):
    assert_holds_each_nonzero_once(*laid_out(name, variable))


@pytest.mark.parametrize(
    ("format", "fiber_threshold", "block_size", "longest_segment", "largest_block"),
    [
        ("b-csf", 128, 512, 128, 512),
        ("b-csf", None, 512, 300, 512),
        ("b-csf", 7, None, 7, 90_000),
        ("csf", 128, 512, 300, 90_000),
    ],
)
def test_splitting_bounds_segments_and_blocks(
    format, fiber_threshold, block_size, longest_segment, largest_block
):
    limits = {"fiber_threshold": fiber_threshold, "block_size": block_size}
    (part,) = parts_of(jm.build_schedule(np.ones((1, 300, 300)), format, "numpy", **limits), 0)
    assert part.nonzero_count.max() == longest_segment
    assert np.add.reduceat(part.nonzero_count, part.first_segment).max() == largest_block


def test_pallas_gives_each_light_slice_a_lane_of_one_block():
    lone, singletons = [(0, 0, 0)], [(1, j, j) for j in range(3)]
    x = jm.SparseTensor(lone + singletons + [(2, 0, k) for k in range(4)], np.ones(8))
    (part,) = parts_of(build(x, "pallas"), 0)
    assert (part.rows.tolist(), len(part.values)) == ([[2, 1, 0, -1, -1, -1, -1, -1]], 4)


@pytest.mark.parametrize(
    "options", [{"merge": False}, {"format": "b-csf"}, {"profile": profile(merges=False)}]
)
def test_only_hb_csf_merges_modes_and_only_where_it_may(options):
    x = paired_tensor()
    assert len(build(x, profile=profile())._groups) == 2
    assert len(build(x, **({"profile": profile()} | options))._groups) == 4


@pytest.mark.parametrize(
    ("shape", "groups"),
    [
        ((900, 800, 700, 600), ((0,), (1,), (2,), (3,))),
        ((4, 900, 800, 3), ((0, 3), (1,), (2,))),
        ((3, 4, 5, 9000, 800), ((0, 1, 2), (3,), (4,))),
        ((9000, 3, 4, 8000, 5, 6), ((0,), (1, 2), (3,), (4, 5))),
    ],
)
def test_short_modes_that_follow_each_other_in_a_sweep_are_merged(shape, groups):
    x = random_tensor(shape, 4000, skew=1)
    s = build(x, profile=profile())
    assert s._groups == groups
    assert_holds_each_nonzero_once(x, s)


def test_a_mode_of_two_billion_is_scheduled_without_allocating_its_length(backend):
    x = random_tensor((2 * 10**9, 3, 2 * 10**9), 600)
    tracemalloc.start()
    try:
        s = jm.build_schedule(x, backend=backend)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert max(peak, s.nbytes) < 10**7
    assert_holds_each_nonzero_once(x, s)


def test_a_file_is_scheduled_from_its_path(tmp_path):
    x = random_tensor((9, 8, 7), 100)
    jm.save(tmp_path / "x.npz", x)
    assert_holds_each_nonzero_once(x, jm.build_schedule(tmp_path / "x.npz", backend="numpy"))
    with pytest.raises(FileNotFoundError, match=r"absent\.tns"):
        jm.build_schedule(str(tmp_path / "absent.tns"))


@pytest.mark.parametrize("shape", [(30, 20, 90), (300, 200, 9000)])
def test_a_build_leaves_nothing_that_holds_the_tensor(jax_backend, shape):
    x = random_tensor(shape, 20_000)
    columns = [weakref.ref(c if c.base is None else c.base) for c in x._columns]
    gc.disable()  # a large job makes too few objects to start a collection
    try:
        s = jm.build_schedule(x, backend=jax_backend)
        del x
        assert [column() is None for column in columns] == [True] * len(s.shape)
    finally:
        gc.enable()
