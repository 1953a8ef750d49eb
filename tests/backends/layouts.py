"""A small tensor for each layout of the xla back end, and proof that its schedule has it."""

import math

import numpy as np

import jaxmttkrp as jm
from jaxmttkrp._schedule.layout import Dense
from tests.support import build, parts_of, profile, random_tensor

MERGED = ("merged", "wrapped", "dense", "three-groups")
LAYOUTS = ("two-widths", "chunked", "folded", "folded-apart", "aligned", *MERGED)


def with_lone_corners(x):
    """`x` between two entries that share no index with it, and before an empty slice per mode."""
    shape = np.array(x.shape) + 3
    coords = np.vstack([x.coords + 1, 0 * shape, shape - 1])
    return jm.SparseTensor(coords, np.append(x.values, [1.5, -2.5]), shape.tolist())


def paired_tensor(modes=(0, 1, 2, 3)):
    """A 4-way tensor in which few index pairs occur in `modes[:2]`, and few in `modes[2:]`."""
    rng = np.random.default_rng(0)
    left, right = (np.divmod(rng.choice(n * (n + 1), 40, replace=False), n) for n in (9, 11))
    rows, columns = np.nonzero(rng.random((40, 40)) < 0.7)
    coords = np.empty((len(rows), 4), int)
    coords[:, modes] = np.hstack([np.transpose(left)[rows], np.transpose(right)[columns]])
    return jm.SparseTensor(coords, rng.standard_normal(len(rows)))


def laid_out(name, variable=False):
    """A tensor with lone corners, and its schedule in the layout `name`."""
    if name == "three-groups":
        x = with_lone_corners(random_tensor((200, 2, 3, 210), 1000, skew=1))
        s = build(x, "xla", profile(widths=(2,)), variable=variable)
        assert s._groups == ((0,), (1, 2), (3,))
        return x, s
    if name in MERGED:
        x = with_lone_corners(paired_tensor((0, 3, 1, 2) if name == "wrapped" else (0, 1, 2, 3)))
        costs = profile(cell=1e-3 if name == "dense" else math.inf, widths=(2,))
        s = build(x, "xla", costs, variable=variable)
        assert s._groups == (((0, 3), (1, 2)) if name == "wrapped" else ((0, 1), (2, 3)))
        assert all(isinstance(part, Dense) == (name == "dense") for part in parts_of(s))
        return x, s

    x = with_lone_corners(random_tensor((5, 40, 30), 1500, skew=3))
    costs = profile(merges=False, chunk_bytes=100 if name == "chunked" else 1 << 20)
    if name == "aligned":
        x = with_lone_corners(random_tensor((5, 40, 30), 4000, skew=3))
        costs = profile(merges=False, aligns=True, clear=1e6, widths=(1,))
    if name == "folded-apart":
        # One full slice among many short ones.
        coords = np.vstack(
            [np.argwhere(np.ones((1, 30, 20))), random_tensor((200, 30, 20), 300).coords]
        )
        x = with_lone_corners(jm.SparseTensor(coords, np.cos(np.arange(len(coords)))))
    format = "coo" if name.startswith("folded") else "hb-csf"
    s = build(x, "xla", costs, format=format, variable=variable)
    parts = parts_of(s, 0)
    if name.startswith("folded"):
        assert len(s._core.passes[0].piece_bundles) > 1
    elif name == "aligned":
        assert all(one.parts[0].aligned for one in s._core.passes)
        assert len(s._core.passes[0].piece_bundles) > 1
    elif name == "chunked":
        assert max(len(part.rows) for part in parts) * s.dtype.itemsize > s._core.costs.chunk_bytes
    else:
        widths = {(bool(p.shared), i.shape[1]) for p in parts for i in p.own.values()}
        assert widths >= {(True, 4), (False, 4), (False, 1)}
    return x, s
