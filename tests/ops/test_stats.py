import json
import statistics

import numpy as np
import pytest

import jaxmttkrp as jm
from tests.formats.oracle import group_of, skewed, slices_of


@pytest.mark.parametrize("leaves", [(0, 0, 0), (0, 1, 2), (3, 1, 1), (4, 5, 6)])
@pytest.mark.parametrize(("lone", "light", "heavy", "fiber"), [(0, 1, 2, 0), (2, 0, 1, 9)])
def test_the_papers_example_wherever_its_nonzeros_lie(leaves, lone, light, heavy, fiber):
    coords = [(lone, 1, 2), *((light, j, k) for j, k in enumerate(leaves))]
    coords += [(heavy, fiber, k) for k in range(4)]
    mode = jm.stats(jm.SparseTensor(coords, np.ones(8)))["modes"][0]
    assert mode["index_words"] == {"coo": 24, "f-coo": 17, "csf": 24, "hb-csf": 19}
    assert (mode["mode_order"], mode["slices"], mode["fibers"]) == ([0, 1, 2], 3, 5)
    assert [group["nonzeros"] for group in mode["groups"].values()] == [1, 3, 4]


@pytest.mark.parametrize("seed", range(7))
def test_every_order_against_the_oracle(seed):
    x = skewed(seed)
    report = jm.stats(x)
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    assert (report["shape"], report["nnz"]) == (list(x.shape), x.nnz)
    assert [mode["mode"] for mode in report["modes"]] == list(range(x.ndim))
    for mode in report["modes"]:
        slices = slices_of(x, mode["mode_order"]).values()
        for unit, lengths in (
            ("slice", [sum(fibers.values()) for fibers in slices]),
            ("fiber", [length for fibers in slices for length in fibers.values()]),
        ):
            spread = {"mean": statistics.fmean, "std": statistics.pstdev, "max": max}
            expected = {name: function(lengths) for name, function in spread.items()}
            assert mode[f"{unit}s"] == len(lengths)
            assert mode[f"nonzeros_per_{unit}"] == pytest.approx(expected)
        for name, group in mode["groups"].items():
            held = [sum(fibers.values()) for fibers in slices if group_of(fibers) == name]
            assert group == {"slices": len(held), "nonzeros": sum(held), "share": sum(held) / x.nnz}


def test_each_kind_of_splitting_shortens_the_slowest_block():
    coords = [(0, 0, k) for k in range(64)] + [(i, 1, 0) for i in range(1, 9)]
    report = jm.stats(jm.SparseTensor(coords, np.ones(72)), fiber_threshold=2, block_size=16)
    models = report["modes"][0]["modelled_imbalance"]
    cycles = {name: model["cycles"] for name, model in models.items()}
    assert cycles == {"no_splitting": 64, "fiber_splitting": 4, "both": 2}
    assert models["no_splitting"]["warp"] == models["no_splitting"]["block"] == 8
    assert "model" in report["imbalance_model"]


def test_the_modes_account_for_the_schedules_bytes():
    x = jm.SparseTensor(np.random.default_rng(0).integers(0, 5000, (900, 3)), np.ones(900))
    report = jm.stats(x)
    parts = [mode["schedule"] for mode in report["modes"]]
    assert report["schedule"]["bytes"] == jm.build_schedule(x).nbytes
    assert 0 <= report["schedule"]["bytes"] - sum(part["bytes"] for part in parts) < 64
    for part in parts:
        assert part["merged_with"] == []
        assert 0 <= part["padding"] < 1
        assert part["slots"] * (1 - part["padding"]) == pytest.approx(x.nnz)


def test_merged_modes_share_their_slots():
    report = jm.stats(np.random.default_rng(0).random((12, 12, 12, 12)))
    parts = [mode["schedule"] for mode in report["modes"]]
    pairs = [(mode, other) for mode, part in enumerate(parts) for other in part["merged_with"]]
    assert pairs
    for mode, other in pairs:
        assert mode in parts[other]["merged_with"]
        assert parts[mode]["slots"] == parts[other]["slots"] >= report["nnz"]
    sizes = [part["bytes"] for part in parts]
    assert max(sizes) < report["schedule"]["bytes"] < sum(sizes)


def test_a_bad_option_is_named():
    with pytest.raises(ValueError, match="block_size"):
        jm.stats([[1.0]], block_size=0)
