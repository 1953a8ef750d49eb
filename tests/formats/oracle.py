"""Seeded skewed tensors, and their trees worked out with Python's sets and loops."""

import itertools

import numpy as np
import pytest

from jaxmttkrp import SparseTensor
from jaxmttkrp._formats.csf import build_csf
from jaxmttkrp._tensor.entries import Entries

seeds = pytest.mark.parametrize("seed", range(14))


def skewed(seed):
    """Orders 2 to 8 in turn, with heavy, light and empty slices."""
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 3, 6, 60], 2 + seed % 7, p=[0.1, 0.3, 0.2, 0.4])
    coords = (rng.random((rng.integers(1, 300), len(shape))) ** 4 * shape).astype(int)
    return SparseTensor(coords, rng.random(len(coords)), shape)


def trees(seed):
    """Per mode, a tree in a random order, and as its oracle the fibers' lengths in each slice."""
    x, rng = skewed(seed), np.random.default_rng(seed)
    for mode in range(x.ndim):
        modes = (mode, *(m for m in rng.permutation(x.ndim).tolist() if m != mode))
        yield build_csf(Entries.of(x), modes), slices_of(x, modes)


def slices_of(x, modes):
    """`{slice: {the indices that a fiber shares: its length}}`, in sorted order."""
    slices = {}
    for fiber, members in itertools.groupby(sorted(map(tuple, x.coords[:, modes[:-1]].tolist()))):
        slices.setdefault(fiber[0], {})[fiber] = len(list(members))
    return slices


def group_of(fibers):
    lengths = list(fibers.values())
    return "coo" if lengths == [1] else "csl" if max(lengths) == 1 else "b-csf"


def blocks_of(fibers, fiber_threshold, block_size):
    """A slice's blocks as lists of segment lengths, filled a nonzero at a time."""
    blocks = []
    for length in fibers.values():
        for place in range(length):
            if not blocks or sum(blocks[-1]) == block_size:
                blocks.append([0])
            elif place == 0 or (fiber_threshold and place % fiber_threshold == 0):
                blocks[-1].append(0)
            blocks[-1][-1] += 1
    return blocks
