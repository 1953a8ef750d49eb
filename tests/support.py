"""Seeded tensors, oracles that share no code with the package, and schedules of a set layout."""

import dataclasses
import math

import jax
import numpy as np

import jaxmttkrp as jm
from jaxmttkrp._backends.xla.costs import CPU
from jaxmttkrp._building.builder import Builder
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries


def random_tensor(shape, nnz, seed=0, skew=2.0):
    """At most `nnz` signed entries. A `skew` above 1 crowds them into the first slices."""
    rng = np.random.default_rng(seed)
    coords = (rng.random((nnz, len(shape))) ** skew * shape).astype(np.int64)
    return jm.SparseTensor(coords, rng.standard_normal(nnz), shape)


def random_factors(shape, rank, seed=0):
    """A float64 NumPy factor per mode, with entries of both signs."""
    rng = np.random.default_rng([seed, 1])
    return [rng.standard_normal((length, rank)) for length in shape]


def to_dense(x, values=None):
    """`x` as a float64 array, with other values if they are given."""
    dense = np.zeros(x.shape)
    dense[tuple(x.coords.T)] = x.values if values is None else values
    return dense


def dense_model(weights, factors):
    """The array that a CP model stands for."""
    order = len(factors)
    operands = [item for m, f in enumerate(factors) for item in (np.asarray(f, float), [m, order])]
    return np.einsum(np.asarray(weights, float), [order], *operands, list(range(order)))


def dense_mttkrp(dense, factors, mode):
    """The definition: the unfolded array times the Khatri-Rao product of the other factors."""
    first, *rest = (np.asarray(f, float) for m, f in enumerate(factors) if m != mode)
    for factor in rest:
        first = (first[:, None] * factor).reshape(-1, factor.shape[1])
    return np.moveaxis(dense, mode, 0).reshape(dense.shape[mode], -1) @ first


def assert_close(actual, expected, tol=None):
    """Equal to `tol` times the largest expected entry; by default, to `actual`'s precision."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    if tol is None:
        tol = 1e-12 if actual.dtype == np.float64 else 1e-5
    assert actual.shape == expected.shape
    atol = tol * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def build(x, backend="xla", profile=CPU, *, format="hb-csf", variable=False, merge=True, **limits):
    """A schedule for any profile and back end, whichever device is present."""
    placement = Placement(on_host=backend == "numpy")
    dtype = np.dtype(float if placement.on_host else jax.dtypes.canonicalize_dtype(float))
    chosen = Format.checked(format, **({"fiber_threshold": 128, "block_size": 512} | limits))
    profile = dataclasses.replace(profile, merges=profile.merges and backend in ("xla", "llvm"))
    builder = Builder(chosen, backend, dtype, profile, placement)
    return builder.schedule([Entries.of(jm.as_tensor(x))], variable, merge)


def profile(**changes):
    """A profile of the tests' own, which tuning the real ones leaves alone.

    Launches are free, so a small tensor gets the layout of a large one.
    """
    fixed = {
        "spill": 1.0,
        "gather": 2.0,
        "far_gather": 2.0,
        "segment": 8.0,
        "cell": math.inf,
        "kernel": 0.0,
    }
    fixed |= {
        "widths": (1, 4),
        "aligns": False,
        "merges": True,
        "chunk_bytes": 1 << 20,
    }
    return dataclasses.replace(CPU, **(fixed | changes))


def parts_of(s, mode=None):
    """The parts of one pass of a schedule's core, or of all passes."""
    passes = s._core.passes if mode is None else [s._core.passes[mode]]
    return [part for one in passes for part in one.parts]


def equations(jaxpr):
    """Every equation of a jaxpr and of those nested in it."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def planted(shape, rank, seed=0, signed=True):
    """A model with distinct components, and its array."""
    rng = np.random.default_rng([seed, 2])
    factors = [
        rng.standard_normal((n, rank)) if signed else rng.random((n, rank)) ** 4 for n in shape
    ]
    return factors, dense_model(np.ones(rank), factors)


def dense_fit(dense, model):
    """1 − ‖X − M‖ / ‖X‖ by its definition."""
    unit = np.abs(dense).max()
    return 1 - np.linalg.norm((dense - dense_model(*model)) / unit) / np.linalg.norm(dense / unit)


def on_host(x, **options):
    """A schedule that needs no compiling, for tests of what all back ends share."""
    return jm.build_schedule(x, backend="numpy", **options)
