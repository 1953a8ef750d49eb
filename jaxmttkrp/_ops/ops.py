"""What callers can do with a schedule, whatever its back end, merged modes and shards.

All but `spmd` see a single shard, so on a mesh they belong inside a function given to `spmd`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxmttkrp._backends import portable
from jaxmttkrp._backends.protocol import Work
from jaxmttkrp._dense import rowwise
from jaxmttkrp._dense.algebra import Overshoot, Solution
from jaxmttkrp._distributed.rows import AllRows, divided_rows
from jaxmttkrp._ops.passes import (
    backend_of,
    core_mttkrp,
    core_reweighted,
    entrywise,
    group_of,
    merged_factors,
    over_shards,
    unmerged,
)
from jaxmttkrp._plumbing.formula import EntryFunction
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._schedule.packing import rounded_size
from jaxmttkrp._util.arrays import Array, Factors
from jaxmttkrp._util.libraries import is_tracer


def namespace(s: Schedule) -> Any:
    """The array library that the schedule computes with."""
    return backend_of(s).xp


def compiler_options(s: Schedule) -> dict[str, int]:
    """XLA options for an outermost `jit` that runs the schedule."""
    return backend_of(s).compiler_options(s._core.costs)


def norm(s: Schedule) -> Array:
    """The tensor's norm."""
    return s._norm


def scale(s: Schedule) -> Array:
    """The tensor's norm, or 1 if it is zero: the unit in which squares stay in range."""
    return namespace(s).where(s._norm > 0, s._norm, 1)


def shareable(s: Schedule) -> Schedule:
    """The schedule with no `nnz` in its structure, so that similar tensors share programs.

    This is what a method's `init` and `step` get. They ask for `count` or `rough_count`.
    """
    if s.mesh is not None or s._count is not None:  # the arrays of a mesh have exact sizes anyway
        return s
    unknown: Any = None
    return dataclasses.replace(s, nnz=unknown, _count=count(s), _rough_count=rough_count(s))


def has_rounded_sizes(s: Schedule) -> bool:
    """Whether the schedule is small enough to be padded, for the sake of shared programs."""
    return s.mesh is None and rough_count(s) < s._core.costs.rounded_below


def count(s: Schedule) -> Array:
    """The number of stored entries, in the schedule's precision."""
    return np.asarray(s.nnz, s.dtype) if s._count is None else s._count


def rough_count(s: Schedule) -> int:
    """The number of stored entries rounded up, for sizes that must be static.

    It equals the number of the tensor's cells only if no entry is absent.
    """
    if s._count is not None:
        return s._rough_count
    rounded = rounded_size(s.nnz, 1 if s.nnz < 1 << 15 else 4)
    return max(min(rounded, math.prod(s.shape) - 1), s.nnz)


def first_device(s: Schedule) -> Any:
    """A local device that holds the schedule, or `None` if it is traced or on the host."""
    if not isinstance(s._norm, jax.Array) or is_tracer(s._norm):
        return None
    return s._norm.addressable_shards[0].device


def has_negative_values(s: Schedule) -> bool:
    """Whether a value is known to be negative, which traced values are not."""
    values = s._core.values
    if values is None or s._digest is not None:
        return s._negative
    return not is_tracer(least := values.min()) and bool(least < 0)


def tensor_digest(s: Schedule) -> list[int]:
    """A hash of the tensor's entries, which does not depend on the layout."""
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
    """Whether `flag` holds on some shard. Devices of different kinds may round differently."""
    return over_shards(s, flag.astype(np.int32)) > 0 if s._axes else flag


def rows_to_update(s: Schedule, mode: int, independent: bool) -> AllRows:
    """This device's rows of a factor: on a mesh a share of them, if they are `independent`."""
    return (divided_rows if independent else AllRows)(s._axes, s.shape[mode])


class Sweep:
    """MTTKRPs in a row that share work: through merged modes, and the back end's memo.

    Between two calls only the factor of the earlier call's mode may change.
    """

    def __init__(self, s: Schedule) -> None:
        self._schedule = s
        self._group = -1
        self._partial: Any = None
        self._memo: Any = None

    def mttkrp(self, factors: Factors, mode: int, rows: AllRows | None = None) -> Array:
        """The MTTKRP in `mode`, or only the `rows` of it that this device updates."""
        s = self._schedule
        group = group_of(s, mode)
        if group != self._group:
            self._group = group
            alone = functools.partial(core_mttkrp, mode=group)
            self._partial, self._memo = backend_of(s).mttkrp_in_sweep(
                s._core, merged_factors(s, factors, skip=group), group, self._memo, alone
            )
        return unmerged(s, self._partial, factors, mode, rows)


def mttkrp(s: Schedule, factors: Factors, mode: int) -> Array:
    """The MTTKRP in `mode`."""
    group = group_of(s, mode)
    partial = core_mttkrp(s._core, merged_factors(s, factors, skip=group), group)
    return unmerged(s, partial, factors, mode)


def reweighted_mttkrp(s: Schedule, factors: Factors, mode: int, function: EntryFunction) -> Array:
    """The MTTKRP in `mode` with each stored value replaced by `function(value, model)`."""
    partial = core_reweighted(s._core, merged_factors(s, factors), group_of(s, mode), function)
    return unmerged(s, partial, factors, mode)


def entry_sum(s: Schedule, factors: Factors, function: EntryFunction) -> Array:
    """The sum of `function(value, model)` over the stored entries."""
    kernels = backend_of(s).entry_sum, portable.entry_sum
    merged = merged_factors(s, factors)
    return over_shards(s, entrywise(s._core, *kernels, merged, 0, function, s._norm))


def model_at(s: Schedule, factors: Factors, coords: Iterable[Array]) -> Array:
    """The model's values at coordinates in bounds, given as a row per mode."""
    return backend_of(s).model_at(s._core.costs, factors, list(coords))


def add_gradients(
    s: Schedule, totals: dict[int, Array], factors: Factors, coords: list[Array], weights: Array
) -> dict[int, Array]:
    """Each mode's total, plus the gradient of the weighted sum of `model_at`."""
    return backend_of(s).add_gradients(totals, factors, coords, weights)


def lookup_tables(s: Schedule, factor: Array, counts: Array, slots: int) -> tuple[Array, Array]:
    """Tables to draw a mode's indices from, and their densities. See `sampling.lookup_tables`."""
    return backend_of(s).lookup_tables(factor, counts, slots)


def draw(
    s: Schedule, tables: Sequence[Array], words: Array, number: Array, count: int
) -> list[Array]:
    """Per mode, `count` indices from each of its tables. See `sampling.draw`."""
    return backend_of(s).draw(tables, words, number, count)


def least_squares(
    s: Schedule, rhs: Array, normal: Array, weights: Array, overshoot: Overshoot | None = None
) -> Solution:
    """The factor A with `A @ normal = rhs / scale(s)`. See `algebra.least_squares`."""
    return backend_of(s).least_squares(s._core.costs, rhs, normal, weights, scale(s), overshoot)


def normalised(s: Schedule, factor: Array, weights: Array) -> tuple[Array, Array, Array]:
    """`factor` as weights, columns of length near 1 and their Gram matrix; `weights` is a guess."""
    return backend_of(s).normalised(factor, weights)


def map_columns(s: Schedule, function: Callable[..., Array], *arrays: Array) -> tuple[Array, Array]:
    """An elementwise function of a matrix and of more matrices or rows, and its column sums."""
    return backend_of(s).map_columns(function, arrays)


def uniform(s: Schedule, rows: int, seed: Array, column_words: Array, scale: Array) -> Array:
    """A random matrix. See `hashing.uniform`."""
    return backend_of(s).uniform(rows, seed, column_words, scale)


def multiplier(s: Schedule) -> Callable[[Array, Array], Array]:
    """The function for `factor @ square` in place, which needs no schedule as an argument."""
    return backend_of(s).times


def map_rows(
    s: Schedule,
    function: Callable[..., Any],
    rows: tuple[Array, ...],
    *shared: object,
    overwrite: int = 0,
    **options: Hashable,
) -> tuple[tuple[Array, ...], Any]:
    """`function(xp, *rows, *shared, **options)` in one pass. `_dense/rowwise.py` has the rules.

    The first `overwrite` new matrices take the memory of the first `rows`.
    """
    floats = jax.tree.map(lambda a: np.asarray(a, s.dtype) if np.isscalar(a) else a, shared)
    step = rowwise.Step(function, (*options.items(),), overwrite)
    return backend_of(s).dense_step(step, rows, floats)


def compute(s: Schedule, function: Callable[..., Any], *shared: object, **options: Any) -> Any:
    """`map_rows` without rows, for algebra on numbers and small matrices."""
    return map_rows(s, function, (), *shared, **options)[1]


def hals(s: Schedule, guess: Array, rhs: Array, normal: Array, passes: int) -> Array:
    """A factor A ≥ 0 that is no worse than `guess` for `A @ normal = rhs`. See `hals.hals`."""
    return backend_of(s).hals(guess, rhs, normal, passes)


def work(s: Schedule, mode: int) -> Work | None:
    """What a GPU kernel does for a mode's MTTKRP, with the pass that undoes a merging of it."""
    passes = [s._core.passes[group := group_of(s, mode)]]
    if (merge := s._merges[group]) is not None:
        passes.append(merge.passes[s._groups[group].index(mode)])
    counts = list(filter(None, map(backend_of(s).work, passes)))
    return Work(*map(sum, zip(*counts, strict=True))) if counts else None


def footprint(s: Schedule, mode: int) -> tuple[int, int, tuple[int, ...]]:
    """The bytes that a mode's MTTKRP reads, its slots for values, and the modes that share them."""
    main = s._core.passes[group := group_of(s, mode)]
    # The mode's own group is unmerged by that mode's pass. Any other group's factor is formed by
    # that group's last pass.
    merging = [
        merge.passes[modes.index(mode) if mode in modes else -1]
        for modes, merge in zip(s._groups, s._merges, strict=True)
        if merge is not None
    ]
    nbytes = sum(array.nbytes for array in jax.tree.leaves([main, merging]))
    return nbytes, sum(part.values.size for part in main.parts), s._groups[group]
