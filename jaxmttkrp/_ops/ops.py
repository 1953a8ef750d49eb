"""What callers can do with a schedule, whatever its back end, merged modes and shards.

All but `spmd` see a single shard, so on a mesh they belong inside a function given to `spmd`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxmttkrp._backends.sums import column_sums
from jaxmttkrp._kernels import device, host, xla
from jaxmttkrp._ops import rules
from jaxmttkrp._schedule.layout import Array, Core, Schedule
from jaxmttkrp._util.libraries import is_tracer

# A function of the stored values and of the model's values at the same coordinates.
EntryFunction = Callable[[Array, Array], Array]


def namespace(s: Schedule) -> Any:
    """The array library that the schedule computes with."""
    return np if s.backend == "numpy" else jnp


def norm(s: Schedule) -> Array:
    """The tensor's norm."""
    return s._norm


def scale(s: Schedule) -> Array:
    """The tensor's norm, or 1 if it is zero: the unit in which squares stay in range."""
    return namespace(s).where(s._norm > 0, s._norm, 1)


def first_device(s: Schedule) -> Any:
    """A local device that holds the schedule, or `None` if it is traced or on the host."""
    if s.backend == "numpy" or is_tracer(s._norm):
        return None
    return s._norm.addressable_shards[0].device


def has_negative_values(s: Schedule) -> bool:
    """Whether a value is known to be negative, which traced values are not."""
    values = s._core.values
    if values is None or s._digest is not None:
        return s._negative
    return not is_tracer(least := values.min()) and bool(least < 0)


def tensor_digest(s: Schedule) -> list[int]:
    """What tells the tensor from others, whatever the schedule."""
    if s._digest is None:
        raise ValueError("a schedule from with_values cannot take a checkpoint; build a new one")
    return np.asarray(s._digest).tolist()


def spmd(function: Callable[..., Any], s: Schedule, *args: Any) -> Any:
    """`function(s, *args)`, run on every shard with the arguments and the result replicated."""
    if s.mesh is None:
        return function(s, *args)
    axes = tuple(s.mesh.axis_names)

    def local(cores: Any, norm: Array, args: Any) -> Any:
        core, merges = jax.tree.map(lambda array: array[0], cores)
        shard = dataclasses.replace(
            s, _core=core, _merges=merges, _norm=norm, _axes=axes, mesh=None
        )
        return function(shard, *args)

    everywhere = PartitionSpec()
    specs = (PartitionSpec(axes), everywhere, everywhere)
    # Pallas's interpreter does not track which values vary over the mesh.
    mapped = jax.shard_map(
        local, mesh=s.mesh, in_specs=specs, out_specs=everywhere, check_vma=False
    )
    operands = (s._core, s._merges), s._norm, args
    if explicit := s.mesh.explicit_axes:
        # Along such axes `shard_map` moves nothing itself.
        layouts = (PartitionSpec(explicit), everywhere, everywhere)
        operands = jax.reshard(operands, tuple(NamedSharding(s.mesh, spec) for spec in layouts))
    return mapped(*operands)


def on_any_shard(s: Schedule, flag: Array) -> Array:
    """Whether `flag` holds on some shard. Unlike devices may round their replicas apart."""
    return _over_shards(s, flag.astype(np.int32)) > 0 if s._axes else flag


class Sweep:
    """MTTKRPs in a row that share work where the schedule has merged modes.

    Between two calls only the factor of the earlier call's mode may change.
    """

    def __init__(self, s: Schedule) -> None:
        self._schedule = s
        self._group = -1
        self._partial: Array = None

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """The MTTKRP in `mode`."""
        s = self._schedule
        group = _group_of(s, mode)
        if group != self._group:
            self._group = group
            self._partial = _core_mttkrp(s._core, _merged(s, factors, skip=group), group)
        return _unmerged(s, self._partial, factors, mode)


def mttkrp(s: Schedule, factors: Sequence[Array], mode: int) -> Array:
    """The MTTKRP in `mode`."""
    return Sweep(s).mttkrp(factors, mode)


def reweighted_mttkrp(
    s: Schedule, factors: Sequence[Array], mode: int, function: EntryFunction
) -> Array:
    """The MTTKRP in `mode` with each stored value replaced by `function(value, model)`."""
    group, merged = _group_of(s, mode), _merged(s, factors)
    passes = list(s._core.passes)
    parts = _mapped_parts(s, merged, group, function)
    passes[group] = dataclasses.replace(passes[group], parts=parts)
    core = dataclasses.replace(s._core, passes=tuple(passes), values=None)
    return _unmerged(s, _core_mttkrp(core, merged, group), factors, mode)


def entry_sum(s: Schedule, factors: Sequence[Array], function: EntryFunction) -> Array:
    """The sum of `function(value, model)` over the stored entries."""
    parts = _mapped_parts(s, _merged(s, factors), 0, function)
    return _over_shards(s, sum(column_sums(part.values.reshape(-1, 1))[0] for part in parts))


def model_at(s: Schedule, factors: Sequence[Array], coords: Array) -> Array:
    """The model's values at coordinates in bounds, given as a row per mode."""
    if s.backend == "numpy":
        return np.prod([f[index] for f, index in zip(factors, coords, strict=True)], 0).sum(1)
    return xla.sample_coords(dict(enumerate(coords)), factors, s._core.chunk_bytes)


def _mapped_parts(
    s: Schedule, factors: Sequence[Array], mode: int, function: EntryFunction
) -> tuple[Any, ...]:
    xp, core = namespace(s), s._core
    kernels = host if xp is np else device
    folds, factors = core.passes[mode], list(factors)
    if len(folds.piece_bundles):
        piece_rows = factors[mode][folds.bundle_rows[folds.piece_bundles]]
        factors[mode] = xp.concatenate([factors[mode], piece_rows])
    parts = []
    for part in kernels.filled_parts(core, mode):
        model = kernels.sample_part(core, part, factors, mode)
        padding = (part.values == 0) & xp.signbit(part.values)
        values = xp.where(padding, 0, function(part.values, model))
        parts.append(dataclasses.replace(part, values=values))
    return tuple(parts)


def _core_mttkrp(core: Core, factors: Sequence[Array], mode: int) -> Array:
    return (host if core.backend == "numpy" else rules).mttkrp(core, factors, mode)


def _group_of(s: Schedule, mode: int) -> int:
    return next(group for group, modes in enumerate(s._groups) if mode in modes)


def _merged(s: Schedule, factors: Sequence[Array], skip: int = -1) -> list[Array]:
    """A factor per mode of the core."""
    merged = []
    for group, (modes, merge) in enumerate(zip(s._groups, s._merges, strict=True)):
        members = [factors[mode] for mode in modes]
        if merge is None or group == skip:
            merged.append(members[0])
        else:
            merged.append(_core_mttkrp(merge, [*members, None], len(modes)))
    return merged


def _unmerged(s: Schedule, partial: Array, factors: Sequence[Array], mode: int) -> Array:
    """The MTTKRP in `mode`, from the core's MTTKRP in that mode's group."""
    group = _group_of(s, mode)
    modes, merge = s._groups[group], s._merges[group]
    if merge is not None:
        partial = _core_mttkrp(merge, [*(factors[m] for m in modes), partial], modes.index(mode))
    return _over_shards(s, partial)


def _over_shards(s: Schedule, array: Array) -> Array:
    return jax.lax.psum(array, s._axes) if s._axes else array
