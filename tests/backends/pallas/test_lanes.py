"""How well the layout fills a GPU, with no kernel involved."""

import tracemalloc

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends.pallas import building, plans
from jaxmttkrp._backends.pallas.lanes import LANES
from jaxmttkrp._formats.hybrid import FORMATS, Format
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._tensor.synthetic import KINDS
from jaxmttkrp._util.arrays import is_padding
from tests.backends.pallas.compile_for_cuda import gpu_schedule
from tests.backends.pallas.device_memory import largest_schedule
from tests.support import parts_of, random_tensor


def of_fibers(lengths, slices=100):
    """Slices that each have fibers of these lengths, and no others in any other order of modes."""
    fiber, leaves = np.repeat(np.arange(len(lengths)), lengths), np.arange(sum(lengths))
    coords = [(i, j, k) for i in range(slices) for j, k in zip(fiber, leaves, strict=True)]
    return jm.SparseTensor(coords, np.ones(len(coords)))


def sizes(part):
    """The most nonzeros in a segment, and in a block."""
    live = ~is_padding(np.asarray(part.values))
    rounds = np.cumsum(np.asarray(part.round_steps), dtype=int) - np.asarray(part.round_steps)
    per_block = np.add.reduceat(live.sum(axis=1), np.asarray(part.first_step, int))
    return np.add.reduceat(live.astype(int), rounds).max(), per_block.max()


@pytest.fixture
def full_device(monkeypatch):
    """Any tensor fills the device, so that blocks are as large as they may be."""
    monkeypatch.setattr(plans, "_FULL_DEVICE", 1)


TENSORS = {
    **{name: lambda kind=kind: kind.scaled(20_000).generate() for name, kind in KINDS.items()},
    "flights": jm.load_example,
    "just heavy": lambda: of_fibers([1] * 33),
    "one long fiber among singletons": lambda: of_fibers([90] + [1] * 7),
    "every length": lambda: of_fibers(range(1, 20)),
    "light fibers": lambda: of_fibers([20, 9, 2]),
    "matrix": lambda: random_tensor((3000, 500), 9000, skew=3),
}


@pytest.mark.parametrize("name", TENSORS)
def test_four_fifths_of_the_lanes_are_live_in_about_the_bytes_of_b_csf(name):
    x = TENSORS[name]()
    s = gpu_schedule(x, "pallas")
    for part in parts_of(s):
        assert x.nnz / part.values.size >= 0.8
    # The host's B-CSF has no padding, but its values have twice the bytes.
    unpadded = jm.build_schedule(x, "b-csf", "numpy").nbytes - 4 * x.ndim * x.nnz
    assert s.nbytes <= 1.25 * unpadded


@pytest.mark.parametrize(
    ("lengths", "segments"), [([64] * 8, 8), ([96], 8), ([20, 9], 2), ([2] * 17 + [1] * 5, 23)]
)
def test_a_segment_reads_its_fibers_row_once(full_device, lengths, segments):
    x = of_fibers(lengths, slices=LANES)
    (part,) = parts_of(gpu_schedule(x, "pallas"), 0)
    live = ~is_padding(np.asarray(part.values))
    rounds = np.cumsum(np.asarray(part.round_steps), dtype=int) - np.asarray(part.round_steps)
    assert live[rounds].sum() == segments * LANES


@pytest.mark.parametrize(
    ("format", "fiber_threshold", "block_size", "expected"),
    [
        ("hb-csf", 7, 80, (7, 80)),
        ("hb-csf", 128, None, (100, 4000)),
        ("coo", 128, 80, (1, 80)),
        ("b-csf", 7, 80, (7, 80)),
        ("b-csf", 128, 512, (100, 512)),
        ("csf", 7, 80, (100, 4000)),
    ],
)
def test_the_thresholds_bound_segments_and_blocks(
    full_device, format, fiber_threshold, block_size, expected
):
    limits = {"fiber_threshold": fiber_threshold, "block_size": block_size}
    x = jm.as_tensor(np.ones((2, 40, 100)))
    assert sizes(*parts_of(gpu_schedule(x, "pallas", format=format, **limits), 0)) == expected


def test_a_quarter_of_a_million_nonzeros_fill_an_a100_however_few_the_slices():
    s = gpu_schedule(jm.as_tensor(np.ones((2, 125_000))), "pallas")
    assert all(len(part.rows) >= 108 * 32 for part in parts_of(s))
    assert sizes(*parts_of(s, 0))[1] == 72


def test_a_small_mode_has_blocks_of_64_nonzeros():
    assert sizes(*parts_of(gpu_schedule(jm.as_tensor(np.ones((2, 999))), "pallas"), 0))[1] == 64


def test_only_a_mode_of_mostly_empty_slices_needs_its_output_cleared():
    s = gpu_schedule(random_tensor((300, 5000, 20), 2000, skew=6), "pallas")
    assert [part.writes_every_row for part in parts_of(s)] == [True, False, True]


@pytest.mark.parametrize("name", ["pallas", "xla"])
def test_modes_merge_on_a_gpu_only_where_that_saves_much(name):
    few_pairs = random_tensor((12, 10, 30_000), 1_200_000, skew=1)
    assert gpu_schedule(few_pairs, name)._groups == ((0, 1), (2,))
    small = random_tensor((12, 10, 300), 12_000, skew=1)
    assert len(gpu_schedule(small, name)._groups) == 3


@pytest.mark.parametrize("generated", [False, True], ids=["numpy", "generated"])
@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("block_size", [1, 20, 512, None])
def test_a_tree_packed_in_parts_has_each_nonzero_once_and_one_writer_for_each_row(
    monkeypatch, generated, format, block_size
):
    if generated:
        pytest.importorskip("llvmlite")
        monkeypatch.setattr(building, "_MANY_NONZEROS", 1)
    monkeypatch.setattr(building, "_PART", 150)
    coords = random_tensor((40, 400, 300), 6000, skew=4).coords
    x = jm.SparseTensor(coords, np.arange(len(coords)) % 200)  # bytes, with stored zeros
    s = gpu_schedule(x, "pallas", format=format, block_size=block_size)
    for mode, one in enumerate(jax.device_get(s._core.passes)):
        (part,), length = one.parts, x.shape[mode]
        live, slots = ~is_padding(part.values), part.coordinates(mode)
        slots[mode] = np.append(np.arange(length), one.piece_rows)[slots[mode]]
        found = np.transpose([*(slots[m][live] for m in range(3)), part.values[live]])
        assert part.values.dtype == s.dtype
        assert sorted(found.tolist()) == np.column_stack([x.coords, x.values]).tolist()

        solo = part.rows[part.targets < 0]
        written = np.concatenate(
            [solo[solo >= 0], part.targets[part.targets >= 0], part.split_rows]
        )
        assert part.writes_every_row
        assert sorted(written) == list(range(length + part.piece_ptr[-1]))
        pieces = np.repeat(part.split_rows, np.diff(part.piece_ptr.astype(int)))
        assert pieces.tolist() == one.piece_rows.tolist()


def test_a_huge_slice_is_planned_with_the_temporaries_of_one_part(monkeypatch):
    monkeypatch.setattr(building, "_PART", 1 << 12)
    entries = Entries.of(jm.as_tensor(np.ones((2, 300, 500))))
    shard = building._Shard(entries, Format("hb-csf", 128, 512))
    tracemalloc.start()
    for _ in shard._packed(entries, (0, 1, 2)):
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * len(entries.values)  # less than one column of indices


@pytest.mark.parametrize("name", TENSORS)
def test_no_layout_is_larger_than_the_bound_behind_the_table_of_device_memory(full_device, name):
    x = TENSORS[name]()
    assert gpu_schedule(x, "pallas").nbytes <= largest_schedule(x.shape, x.nnz).nbytes
