"""Dropping empty slices."""

import tracemalloc

import numpy as np

from jaxmttkrp import SparseTensor
from jaxmttkrp._interop import drop_empty_slices


def test_old_indices_lead_back_and_long_modes_take_no_memory():
    rng = np.random.default_rng(0)
    coords = rng.integers(0, [3, 2_000_000_000, 40], (50, 3)) * [2, 1, 1]
    x = SparseTensor(coords, rng.random(50), labels=[list("abcde"), None, None], mode_names="uvw")
    tracemalloc.start()
    y, old = drop_empty_slices(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7
    assert y.shape == tuple(len(set(column)) for column in coords.T)
    for mode in range(3):
        assert old[mode][y.coords[:, mode]].tolist() == x.coords[:, mode].tolist()
    assert y.values.tolist() == x.values.tolist()
    assert (y.labels[0].tolist(), y.mode_names) == (["a", "c", "e"], ("u", "v", "w"))
