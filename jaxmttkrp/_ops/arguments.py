"""A caller's tensor as a schedule, and their factors as arrays that fit it."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmttkrp._backends import backend_named, backend_names
from jaxmttkrp._backends.building import Builder
from jaxmttkrp._backends.choice import resolve_backend
from jaxmttkrp._distributed.placement import Placement, whole
from jaxmttkrp._distributed.shards import local_shards
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._interop import as_model, to_host, to_host_or_jax
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.checks import checked_choice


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
        backend: `"auto"`, `"llvm"`, `"xla"`, `"pallas"`, `"pallas-interpret"` or `"numpy"`.
        variable_values: whether to keep what `Schedule.with_values` needs.
        fiber_threshold: the most nonzeros in a fiber segment; `None` for no fiber splitting.
        block_size: the most nonzeros in a block; `None` for no slice splitting.
        merge_modes: whether HB-CSF may merge modes where that makes a sweep cheaper.
        mesh: devices to spread the nonzeros over. If they belong to several processes, each
            makes this call with only its own nonzeros as `x`, or with `None` if it has none.
    """
    chosen = Format.checked(format, fiber_threshold, block_size)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    checked_choice("backend", backend, backend_names())
    placement = Placement(mesh, on_host=backend != "auto" and backend_named(backend).on_host)
    if mesh is not None and placement.on_host:
        raise ValueError(f"the {backend} back end runs on the host, so it cannot take a mesh")
    # A tensor that a jitted function closes over is scheduled while that function is traced.
    with jax.ensure_compile_time_eval(), placement.processes.together():
        device = placement.first_device
        dtype = np.dtype(float if placement.on_host else jax.dtypes.canonicalize_dtype(float))
        backend = resolve_backend(backend, device, dtype)
        costs = backend_named(backend).costs("cpu" if device is None else device.platform)
        if variable_values and placement.processes.count > 1:
            raise ValueError("variable_values needs the whole tensor in one process")
        settings = {"back end": backend, "precision": dtype.name, "merge_modes": bool(merge_modes)}
        placement.processes.require_same(settings | {"format": repr(chosen)})
        shards = local_shards(x, placement)
        builder = Builder(chosen, backend, dtype, costs, placement)
        named = filter(None, placement.processes.share(getattr(x, "mode_names", None)))
        names = next(map(tuple, named), None)
        return builder.schedule(shards, bool(variable_values), bool(merge_modes), names)


def as_schedule(x: Any) -> Schedule:
    """A schedule in a precision that JAX now has, and a tensor's default schedule."""
    if not isinstance(x, Schedule):
        return build_schedule(x)
    if x._on_host or jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype:
        return x
    warnings.warn(
        "this float64 schedule is rounded to float32 on every call, since JAX's x64 mode is off; "
        "turn that on, or build the schedule again",
        stacklevel=3,
    )
    with jax.enable_x64(True):
        return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == np.float64 else a, x)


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
    array = to_host(array) if s._on_host else whole(to_host_or_jax(array))
    if array.dtype.kind == "c":
        raise TypeError(f"factors must be real, not {array.dtype}")
    return array if array.dtype == s.dtype else array.astype(s.dtype)
