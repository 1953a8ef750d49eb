"""A caller's tensor as a schedule, and their factors as arrays that fit it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmttkrp._building.build import build_schedule
from jaxmttkrp._interop import as_cp_model, to_host, to_host_or_jax
from jaxmttkrp._plumbing.opaque import whole
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.errors import warn
from jaxmttkrp._util.process import check_jax_can_run


def as_schedule(x: object) -> Schedule:
    """A schedule in a precision that JAX now has, and a tensor's default schedule."""
    if not isinstance(x, Schedule):
        return build_schedule(x)
    if x._on_host:
        return x
    check_jax_can_run()
    if x.dtype == np.float32 and x._built_in == "float64":
        warn(
            "this float64 schedule has been rounded to float32, as happens when it is unpickled, "
            "moved or passed to jit while JAX's x64 mode is off; turn that on first, or build the "
            "schedule again"
        )
    if jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype:
        return x
    warn(
        "this float64 schedule is rounded to float32 on every call, since JAX's x64 mode is off; "
        "turn that on, or build the schedule again"
    )
    with jax.enable_x64(True):
        rounded = jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == np.float64 else a, x)
    # The caller has been told.
    return dataclasses.replace(rounded, _built_in="float32")._labelled(x._labels)


def checked_model(s: Schedule, model: object) -> CPModel:
    """Any form of model as one that fits the schedule, in arrays that its back end takes."""
    weights, factors = as_cp_model(model)
    return CPModel(converted(s, weights), checked_factors(s, factors))


def checked_factors(
    s: Schedule, factors: Sequence[Any], skip: int = -1, one_rank: bool = True
) -> list[Any]:
    """Factors of the right shapes in the schedule's precision, with `None` at `skip`."""
    if not isinstance(factors, Sequence) and not hasattr(factors, "shape"):
        raise TypeError(f"factors must be a list of matrices, not {type(factors).__name__}")
    if len(factors) != len(s.shape):
        raise ValueError(
            f"there must be a factor for each of {len(s.shape)} modes, not {len(factors)}"
        )
    checked: list[Any] = [None] * len(factors)
    rank = None
    for mode, length in enumerate(s.shape):
        if mode == skip:
            continue
        if factors[mode] is None:
            raise TypeError(f"factor {mode} is None; only the factor of the output mode may be")
        checked[mode] = factor = converted(s, factors[mode])
        if factor.ndim != 2 or factor.shape != (length, rank or factor.shape[1]):
            raise ValueError(
                f"factor {mode} must have shape ({length}, {rank or 'rank'}), not {factor.shape}"
            )
        if factor.shape[1] < 1:
            raise ValueError(f"the rank must be at least 1, but factor {mode} has no columns")
        rank = factor.shape[1] if one_rank else None
    return checked


def converted(s: Schedule, array: Any) -> Array:
    """An array of the schedule's kind and precision."""
    array = to_host(array) if s._on_host else whole(to_host_or_jax(array))
    if array.dtype.kind == "c":
        raise TypeError(f"factors must be real, not {array.dtype}")
    return array if array.dtype == s.dtype else array.astype(s.dtype)
