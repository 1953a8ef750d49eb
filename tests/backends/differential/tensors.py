"""For each layout, a seeded tensor and the options of `build_schedule` that give it that layout.

Each has empty, short and heavy slices. Mode 0 is the one whose pass is sure to take the layout.
"""

import math

import numpy as np

import jaxmttkrp as jm
from tests.backends.layouts import with_lone_corners


def loose(draw, rng):
    """Nonzeros that carry all their indices, in several tasks."""
    shape = [40, *rng.integers(30, 90, draw.order - 1)] if draw.order > 2 else [40, 2000]
    return _tensor(rng, _skewed(rng, shape, 9000)), _options(rng, "coo")


def fibers(draw, rng):
    """Nonzeros that are all in fibers, of any length."""
    return _with_long_fibers(draw, rng), _options(rng, rng.choice(["csf", "b-csf"]))


def hybrid(draw, rng):
    """Long fibers among loose nonzeros. All modes but the last have the same leaf mode."""
    return _with_long_fibers(draw, rng), _options(rng, "hb-csf")


def counts(draw, rng):
    """The same with small whole values. `paths.with_costs` has it built as a large tensor is."""
    x, options = hybrid(draw, rng)
    return jm.SparseTensor(x.coords, rng.integers(0, 256, x.nnz), x.shape), options


def bands(draw, rng):
    """A matrix whose second factor is two or three times as large as the cache."""
    columns = int(rng.uniform(1.7, 2.9) * draw.processor.cache_bytes / draw.row_bytes)
    lengths = rng.permutation([0, 1, 3, 17, 100, 200, 250, 700] * 6)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    # Some rows lie in the first band alone, and some in the last.
    places = rng.random(len(rows)) ** rng.choice([0.01, 1, 1, 1, 50], len(lengths))[rows]
    coords = np.column_stack([rows, (places * (columns - 1)).astype(int)])
    format = rng.choice(["coo", "csf", "b-csf", "hb-csf"])
    return _tensor(rng, coords), {"format": str(format), "merge_modes": False}


def merged(draw, rng):
    """A matrix between a few index tuples of the first modes and a few of the others."""
    order = max(draw.order, 3)
    counts = rng.permutation([25, 300])  # 300 rows take two tasks, and 300 columns two panels
    left, right = (
        np.column_stack(np.unravel_index(rng.choice(side**modes, n, replace=False), [side] * modes))
        for n, modes in zip(counts, (2, order - 2), strict=True)
        for side in [math.ceil((3 * n) ** (1 / modes))]
    )
    rows, columns = np.nonzero(rng.random(counts) < 0.7)
    coords = np.hstack([left[rows], right[columns]])
    return _tensor(rng, coords), _options(rng, "hb-csf") | {"merge_modes": True}


def dense(draw, rng):
    """The same, which `paths.with_costs` has stored with its zeros."""
    return merged(draw, rng)


def large_factor(draw, rng, size=3 << 19):
    """A tensor whose last factor has `size` bytes, so that its rows are prefetched."""
    return _with_long_fibers(draw, rng, size // draw.row_bytes), _options(rng, "hb-csf")


def huge_factor(draw, rng):
    """The same with a factor that no cache holds."""
    return large_factor(draw, rng, 33 << 20)


def no_tensor(draw, rng):
    """For the dense updates, which take only the back end and a norm from the schedule."""
    return jm.SparseTensor([[0, 0]], [2.0]), {}


def _with_long_fibers(draw, rng, length=600):
    heads = max(draw.order, 3) - 1
    shape = [*rng.integers(3, 5, heads) + 30 // heads**2, length]
    coords = np.vstack([_skewed(rng, shape, 5000), np.array(shape) - 1])
    coords[:, -1] = (coords[:, -1] * 7919 + 1) % length
    return _tensor(rng, coords)


def _skewed(rng, shape, nnz):
    return (rng.random((nnz, len(shape))) ** 3 * shape).astype(int)


def _tensor(rng, coords):
    coords = np.unique(coords, axis=0)
    # The values are exact in float32, so that a formula's tests of them cannot round either way.
    return with_lone_corners(jm.SparseTensor(coords, rng.normal(size=len(coords)).astype("f4")))


def _options(rng, format):
    return {
        "format": str(format),
        "fiber_threshold": (None, 9, 128)[rng.integers(3)],
        "block_size": (40, 100, 512)[rng.integers(3)],
        "merge_modes": False,
    }
