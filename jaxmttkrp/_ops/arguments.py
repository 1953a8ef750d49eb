"""A caller's tensor as a schedule, and their factors as arrays that fit it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmttkrp._backends.choice import resolve_backend
from jaxmttkrp._distributed.placement import Placement
from jaxmttkrp._distributed.shards import local_shards
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._interop import as_model, to_host, to_host_or_jax
from jaxmttkrp._schedule.build import Builder
from jaxmttkrp._schedule.costs import profile_for
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._tensor.model import CPModel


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
    placement = Placement(mesh, on_host=backend == "numpy")
    # A tensor that a jitted function closes over is scheduled while that function is traced.
    with jax.ensure_compile_time_eval(), placement.processes.together():
        device = placement.first_device
        backend = resolve_backend(backend, device)
        dtype = np.dtype(float if placement.on_host else jax.dtypes.canonicalize_dtype(float))
        profile = profile_for("cpu" if device is None else device.platform)
        if variable_values and placement.processes.count > 1:
            raise ValueError("variable_values needs the whole tensor in one process")
        settings = {"back end": backend, "precision": dtype.name, "merge_modes": bool(merge_modes)}
        placement.processes.require_same(settings | {"format": repr(chosen)})
        shards = local_shards(x, placement)
        builder = Builder(chosen, backend, dtype, profile, placement)
        return builder.schedule(shards, bool(variable_values), bool(merge_modes))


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
