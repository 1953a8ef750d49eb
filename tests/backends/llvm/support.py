"""Schedules of the llvm back end in each of its layouts."""

import dataclasses
import math

import numpy as np

import jaxmttkrp as jm
from jaxmttkrp._backends.llvm import COSTS
from jaxmttkrp._backends.llvm.layout import Fibers
from jaxmttkrp._schedule.layout import Dense
from tests.backends.layouts import paired_tensor, with_lone_corners
from tests.support import build, parts_of, random_tensor

LAYOUTS = ("hybrid", "fibers", "merged", "dense")


def costs_for(layout):
    """Costs that give a small tensor the layout, where the real ones would find it too small."""
    cell = 1e-3 if layout == "dense" else math.inf
    return dataclasses.replace(
        COSTS, kernel=0, store=0, handover=0, cell=cell, merges=layout in LAYOUTS[2:]
    )


def laid_out(layout, variable=False):
    """A tensor with lone corners and empty slices, and its schedule in that layout."""
    merged = layout in LAYOUTS[2:]
    x = with_lone_corners(
        paired_tensor() if merged else random_tensor((5, 60, 150), 20_000, skew=3)
    )
    format = "b-csf" if layout == "fibers" else "hb-csf"
    s = build(x, "llvm", costs_for(layout), format=format, variable=variable, fiber_threshold=20)
    assert (len(s._groups) == 2) == merged
    assert all(isinstance(part, Dense) == (layout == "dense") for part in parts_of(s))
    if not merged:
        loose, fibers = parts_of(s, 0)
        assert isinstance(fibers, Fibers)
        assert min(len(loose.tasks), np.count_nonzero(loose.heavy[:, 1])) > 1
        assert (loose.ptr.max() == 0) == (layout == "fibers")
    return x, s


def normal_equations(rows, rank, length, dtype, seed=0):
    """A right-hand side with a solution, and the Gram matrix of `length` uneven rows."""
    rng = np.random.default_rng(seed)
    factor = rng.random((length, rank))
    factor *= rng.uniform(0.6, 1.8, rank) / np.linalg.norm(factor, axis=0)
    normal = factor.T @ factor
    return (rng.standard_normal((rows, rank)) @ normal).astype(dtype), normal.astype(dtype)


UNIT = jm.SparseTensor([[0, 0]], [1.0])
