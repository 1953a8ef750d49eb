"""How well the layout fills a GPU, with no kernel involved."""

import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends.pallas import plans
from jaxmttkrp._backends.pallas.lanes import LANES
from jaxmttkrp._tensor.synthetic import KINDS
from jaxmttkrp._util.arrays import is_padding
from tests.backends.pallas.compile_for_cuda import gpu_schedule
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
