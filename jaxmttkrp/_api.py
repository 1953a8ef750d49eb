"""Scheduling, MTTKRP and the squared error, with their arguments checked and converted."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmttkrp._backends import resolve_backend
from jaxmttkrp._checks import checked_mode
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._interop import as_model, like, to_host, to_host_or_jax
from jaxmttkrp._kernels import ops
from jaxmttkrp._kernels.sums import column_sums, gram
from jaxmttkrp._model import CPModel
from jaxmttkrp._schedule.build import Builder
from jaxmttkrp._schedule.costs import profile_for
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._schedule.shards import local_shards
from jaxmttkrp._schedule.team import Team


def build_schedule(
    x: Any,
    format: str = "hb-csf",
    backend: str = "auto",
    *,
    variable_values: bool = False,
    fiber_threshold: int | None = 128,
    block_size: int | None = 512,
    merge_modes: bool = True,
    mesh: Mesh | None = None,
) -> Schedule:
    """Lay a tensor out for MTTKRP in every mode. Do it once, outside `jit`.

    Args:
        x: a `SparseTensor`, another library's sparse tensor, or a dense array.
        format: `"coo"`, `"csf"`, `"b-csf"` or `"hb-csf"`.
        backend: `"auto"`, `"xla"`, `"pallas"`, `"pallas-interpret"` or `"numpy"`.
        variable_values: whether to keep what `Schedule.with_values` needs.
        fiber_threshold: the most nonzeros in a fiber segment; `None` for no fiber splitting.
        block_size: the most nonzeros in a block; `None` for no slice splitting.
        merge_modes: whether HB-CSF on the CPU may merge modes where that makes a sweep cheaper.
        mesh: devices to spread the nonzeros over. If they belong to several processes, each
            makes this call with only its own nonzeros as `x`, or with `None` if it has none.
    """
    chosen = Format.checked(format, fiber_threshold, block_size)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    if mesh is not None and backend == "numpy":
        raise ValueError("the numpy back end runs on the host, so it cannot take a mesh")
    team = Team(mesh, on_host=backend == "numpy")
    # A tensor that a jitted function closes over is scheduled while that function is traced.
    with jax.ensure_compile_time_eval(), team.processes.together():
        device = team.first_device
        backend = resolve_backend(backend, device)
        dtype = np.dtype(float if team.on_host else jax.dtypes.canonicalize_dtype(float))
        profile = profile_for("cpu" if device is None else device.platform)
        if variable_values and team.processes.count > 1:
            raise ValueError("variable_values needs the whole tensor in one process")
        settings = {"back end": backend, "precision": dtype.name, "merge_modes": bool(merge_modes)}
        team.processes.require_same(settings | {"format": repr(chosen)})
        shards = local_shards(x, team)
        builder = Builder(chosen, backend, dtype, profile, team)
        return builder.schedule(shards, bool(variable_values), bool(merge_modes))


def mttkrp(x: Any, factors: Sequence[Any], mode: int) -> Any:
    """The matricised tensor times the Khatri-Rao product of the other modes' factors.

    In mode 0 of a 3-way tensor, `out[i, r] = Σ x[i, j, k] factors[1][j, r] factors[2][k, r]`.

    Args:
        x: a schedule, or a tensor, which is then scheduled on every call.
        factors: a `(length, rank)` matrix per mode. `factors[mode]` is not read, and may be `None`.
        mode: from 0. Static under `jit`.

    Returns:
        A `(shape[mode], rank)` array of the factors' kind, in the schedule's precision.

    >>> mttkrp([[1, 0], [2, 3]], [None, np.array([[1.0], [10.0]])], 0).tolist()
    [[1.0], [32.0]]
    """
    s = as_schedule(x)
    mode = checked_mode("mode", mode, len(s.shape))
    if not isinstance(factors, Sequence) and not hasattr(factors, "shape"):
        raise TypeError(f"factors must be a list of matrices, not {type(factors).__name__}")
    inputs = checked_factors(s, factors, skip=mode)
    run = _mttkrp if s.backend == "numpy" else jax.jit(_mttkrp, static_argnums=2)
    return like(run(s, inputs, mode), factors[1 if mode == 0 else 0])


def squared_error(x: Any, model: Any) -> Any:
    """‖X − M‖² for a CP model M, with absent entries as zeros. It takes one MTTKRP.

    It is differentiable in the weights, the factors and, through `with_values`, the values.

    Args:
        x: a schedule, or a tensor, which is then scheduled on every call.
        model: a pair `(weights, factors)`, a list of factors, or any other form of model.

    >>> round(float(squared_error([[1, 0], [0, 3]], [np.array([[0.0], [1.0]])] * 2)), 4)
    5.0
    """
    s = as_schedule(x)
    run = _squared_error if s.backend == "numpy" else jax.jit(_squared_error)
    return run(s, checked_model(s, model))


def as_schedule(x: Any) -> Schedule:
    """A schedule unchanged, and a tensor's default schedule."""
    return x if isinstance(x, Schedule) else build_schedule(x)


def checked_model(s: Schedule, model: Any) -> CPModel:
    """Any form of model as one that fits the schedule, in arrays that its back end takes."""
    weights, factors = as_model(model)
    return CPModel(_converted(s, weights), checked_factors(s, factors))


def checked_factors(s: Schedule, factors: Sequence[Any], skip: int = -1) -> list[Any]:
    """Factors of the right shapes in the schedule's precision, with `None` at `skip`."""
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
        checked[mode] = factor = _converted(s, factors[mode])
        if factor.ndim != 2 or factor.shape != (length, rank or factor.shape[1]):
            raise ValueError(
                f"factor {mode} must have shape ({length}, {rank or 'rank'}), not {factor.shape}"
            )
        if (rank := factor.shape[1]) < 1:
            raise ValueError(f"the rank must be at least 1, but factor {mode} has no columns")
    return checked


def _converted(s: Schedule, array: Any) -> Any:
    array = to_host(array) if s.backend == "numpy" else to_host_or_jax(array)
    if array.dtype.kind == "c":
        raise TypeError(f"factors must be real, not {array.dtype}")
    return array if array.dtype == s.dtype else array.astype(s.dtype)


def _mttkrp(s: Schedule, factors: list[Any], mode: int) -> Any:
    return ops.spmd(functools.partial(ops.mttkrp, mode=mode), s, factors)


def _squared_error(s: Schedule, model: CPModel) -> Any:
    xp, (weights, factors) = ops.namespace(s), model
    mode = s.shape.index(min(s.shape))
    inner = xp.sum(column_sums(_mttkrp(s, factors, mode) * factors[mode]) * weights)
    grams = functools.reduce(operator.mul, map(gram, factors))
    return s._norm**2 - 2 * inner + xp.sum(grams * weights * weights[:, None])
