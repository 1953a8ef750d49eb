"""`build_schedule`: a caller's tensor and options, on one device or on a mesh."""

import hashlib
import json
import os
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmttkrp._backends import backend_named, backend_names
from jaxmttkrp._building.builder import Builder
from jaxmttkrp._building.choice import resolve_backend
from jaxmttkrp._distributed.placement import MeshPlacement
from jaxmttkrp._distributed.processes import Processes
from jaxmttkrp._distributed.shards import local_shards
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._interop import as_tensor
from jaxmttkrp._io.tensor_files import load
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import checked_choice


def build_schedule(
    x: object,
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
        x: a `SparseTensor`, another library's sparse tensor, or a dense array. In one process it
            may be the path of a file that `load` reads, whose tensor is then not kept.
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
    on_host = backend != "auto" and backend_named(backend).on_host
    if mesh is not None and on_host:
        raise ValueError(f"the {backend} back end runs on the host, so it cannot take a mesh")
    if isinstance(x, str | os.PathLike) and not (mesh and mesh.is_multi_process):
        x = load(x)
    variable, merge = bool(variable_values), bool(merge_modes)
    # A tensor that a jitted function closes over is scheduled while that function is traced.
    with jax.ensure_compile_time_eval():
        if mesh is not None:
            s = _on_mesh(x, chosen, backend, mesh, variable, merge)
        else:
            builder, x = _builder(chosen, backend, Placement(on_host=on_host)), as_tensor(x)
            s = builder.schedule([Entries.of(x)], variable, merge, x.mode_names)
    return s._labelled(x.labels) if isinstance(x, SparseTensor) else s


def _builder(format: Format, backend: str, placement: Placement) -> Builder:
    device = placement.first_device
    dtype = np.dtype(float if placement.on_host else jax.dtypes.canonicalize_dtype(float))
    backend = resolve_backend(backend, device, dtype)
    costs = backend_named(backend).costs("cpu" if device is None else device.platform)
    return Builder(format, backend, dtype, costs, placement)


def _on_mesh(
    x: object, format: Format, backend: str, mesh: Mesh, variable: bool, merge: bool
) -> Schedule:
    placement = MeshPlacement(mesh)
    with (processes := placement.processes).together():
        builder = _builder(format, backend, placement)
        if variable and processes.count > 1:
            raise ValueError("variable_values needs the whole tensor in one process")
        settings = {"back end": builder.backend, "precision": builder.dtype.name}
        processes.require_same(settings | {"merge_modes": merge, "format": repr(format)})
        shards = local_shards(x, placement)
        return builder.schedule(shards, variable, merge, _common_mode_names(x, processes))


def _common_mode_names(x: object, processes: Processes) -> tuple[str, ...] | None:
    """Parts are joined by their indices, so those that have names or labels must have the same."""
    own: dict[str, Any] = {}
    if isinstance(x, SparseTensor):
        own["mode names"] = x.mode_names
        for mode, labels in enumerate(x.labels if processes.count > 1 else ()):
            if labels is not None:
                text = json.dumps(labels.tolist())
                own[f"labels in mode {mode}"] = hashlib.sha256(text.encode()).hexdigest()
    common: dict[str, Any] = {}
    for part in processes.share(own):
        for what, value in part.items():
            if value is not None and common.setdefault(what, value) != value:
                raise ValueError(
                    f"the processes' parts have different {what}; their indices must be those of "
                    "one whole tensor"
                )
    return tuple(common["mode names"]) if "mode names" in common else None
