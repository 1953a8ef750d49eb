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

from jaxmttkrp._backends import backend_named, portable
from jaxmttkrp._backends.protocol import Backend, Work
from jaxmttkrp._dense import rowwise
from jaxmttkrp._dense.algebra import Overshoot, Solution
from jaxmttkrp._dense.moments import squares_and_variances
from jaxmttkrp._distributed.rows import AllRows, divided_rows
from jaxmttkrp._ops import rules
from jaxmttkrp._plumbing.formula import EntryFunction, Formula
from jaxmttkrp._plumbing.opaque import Tree, opaque
from jaxmttkrp._schedule.layout import Core, Schedule
from jaxmttkrp._schedule.packing import rounded_size
from jaxmttkrp._util.arrays import Array, Factors
from jaxmttkrp._util.libraries import is_tracer


def namespace(s: Schedule) -> Any:
    """The array library that the schedule computes with."""
    return _backend(s).xp


def compiler_options(s: Schedule) -> dict[str, int]:
    """XLA options for an outermost `jit` that runs the schedule."""
    return _backend(s).compiler_options(s._core.costs)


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
    return _over_shards(s, flag.astype(np.int32)) > 0 if s._axes else flag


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
        group = _group_of(s, mode)
        if group != self._group:
            self._group = group
            alone = functools.partial(_core_mttkrp, mode=group)
            self._partial, self._memo = _backend(s).mttkrp_in_sweep(
                s._core, _merged(s, factors, skip=group), group, self._memo, alone
            )
        return _unmerged(s, self._partial, factors, mode, rows)


def mttkrp(s: Schedule, factors: Factors, mode: int) -> Array:
    """The MTTKRP in `mode`."""
    group = _group_of(s, mode)
    partial = _core_mttkrp(s._core, _merged(s, factors, skip=group), group)
    return _unmerged(s, partial, factors, mode)


def reweighted_mttkrp(s: Schedule, factors: Factors, mode: int, function: EntryFunction) -> Array:
    """The MTTKRP in `mode` with each stored value replaced by `function(value, model)`."""
    partial = _core_reweighted(s._core, _merged(s, factors), _group_of(s, mode), function)
    return _unmerged(s, partial, factors, mode)


def entry_sum(s: Schedule, factors: Factors, function: EntryFunction) -> Array:
    """The sum of `function(value, model)` over the stored entries."""
    kernels = _backend(s).entry_sum, portable.entry_sum
    merged = _merged(s, factors)
    return _over_shards(s, _entrywise(s._core, *kernels, merged, 0, function, s._norm))


def slice_moments(
    s: Schedule, means: Factors, variances: Factors, mode: int, scale: Array
) -> tuple[Array, Array, Array]:
    """Three sums over each slice's stored entries, for factors whose entries are uncertain.

    With k the product of the other modes' rows, they sum (`scale` · value − model) times the mean
    of k, the square of that mean, and the variance of k. A certain mode has `None` for variances.
    """
    group, merged, spreads = _group_of(s, mode), _merged(s, means), []
    for number, (modes, merge) in enumerate(zip(s._groups, s._merges, strict=True)):
        members = [None if number == group else variances[m] for m in modes]
        if merge is not None and any(member is not None for member in members):
            expand = functools.partial(_expanded, merge)
            members = [squares_and_variances(expand, [means[m] ** 2 for m in modes], members)[1]]
        spreads.append(members[0])
    composed = functools.partial(_composed_moments, mode=group)
    sums = _backend(s).slice_moments(_one_pass(s, group), merged, spreads, scale, group, composed)
    if (merge := s._merges[group]) is None:
        return _over_shards(s, sums)

    # The other members of the mode's own group are multiplied in last.
    others, place = [m for m in s._groups[group] if m != mode], s._groups[group].index(mode)
    moments = squares_and_variances(
        lambda wide: _core_mttkrp(merge, [*wide[:place], None, *wide[place:]], place),
        [*(means[m] ** 2 for m in others), sums[1]],
        [*(variances[m] for m in others), sums[2]],
    )
    return _unmerged(s, sums[0], means, mode), *_over_shards(s, moments)


def slice_squares(s: Schedule, factors: Factors, mode: int) -> Array:
    """A column with each slice's sum of the model's squares at its stored entries."""
    composed = functools.partial(_composed_squares, mode=(group := _group_of(s, mode)))
    sums = _backend(s).slice_squares(_one_pass(s, group), _merged(s, factors), group, composed)
    if s._merges[group] is None:
        return _over_shards(s, sums)
    return _unmerged(s, sums, [namespace(s).ones((n, 1), s.dtype) for n in s.shape], mode)


def model_at(s: Schedule, factors: Factors, coords: Iterable[Array]) -> Array:
    """The model's values at coordinates in bounds, given as a row per mode."""
    return _backend(s).model_at(s._core.costs, factors, list(coords))


def add_gradients(
    s: Schedule, totals: dict[int, Array], factors: Factors, coords: list[Array], weights: Array
) -> dict[int, Array]:
    """Each mode's total, plus the gradient of the weighted sum of `model_at`."""
    return _backend(s).add_gradients(totals, factors, coords, weights)


def lookup_tables(s: Schedule, factor: Array, counts: Array, slots: int) -> tuple[Array, Array]:
    """Tables to draw a mode's indices from, and their densities. See `sampling.lookup_tables`."""
    return _backend(s).lookup_tables(factor, counts, slots)


def draw(
    s: Schedule, tables: Sequence[Array], words: Array, number: Array, count: int
) -> list[Array]:
    """Per mode, `count` indices from each of its tables. See `sampling.draw`."""
    return _backend(s).draw(tables, words, number, count)


def least_squares(
    s: Schedule, rhs: Array, normal: Array, weights: Array, overshoot: Overshoot | None = None
) -> Solution:
    """The factor A with `A @ normal = rhs / scale(s)`. See `algebra.least_squares`."""
    return _backend(s).least_squares(s._core.costs, rhs, normal, weights, scale(s), overshoot)


def normalised(s: Schedule, factor: Array, weights: Array) -> tuple[Array, Array, Array]:
    """`factor` as weights, columns of length near 1 and their Gram matrix; `weights` is a guess."""
    return _backend(s).normalised(factor, weights)


def map_columns(s: Schedule, function: Callable[..., Array], *arrays: Array) -> tuple[Array, Array]:
    """An elementwise function of a matrix and of more matrices or rows, and its column sums."""
    return _backend(s).map_columns(function, arrays)


def uniform(s: Schedule, rows: int, seed: Array, column_words: Array, scale: Array) -> Array:
    """A random matrix. See `hashing.uniform`."""
    return _backend(s).uniform(rows, seed, column_words, scale)


def multiplier(s: Schedule) -> Callable[[Array, Array], Array]:
    """The function for `factor @ square` in place, which needs no schedule as an argument."""
    return _backend(s).times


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
    return _backend(s).dense_step(step, rows, floats)


def compute(s: Schedule, function: Callable[..., Any], *shared: object, **options: Any) -> Any:
    """`map_rows` without rows, for algebra on numbers and small matrices."""
    return map_rows(s, function, (), *shared, **options)[1]


def hals(s: Schedule, guess: Array, rhs: Array, normal: Array, passes: int) -> Array:
    """A factor A ≥ 0 that is no worse than `guess` for `A @ normal = rhs`. See `hals.hals`."""
    return _backend(s).hals(guess, rhs, normal, passes)


def work(s: Schedule, mode: int) -> Work | None:
    """What a GPU kernel does for a mode's MTTKRP, with the pass that undoes a merging of it."""
    passes = [s._core.passes[group := _group_of(s, mode)]]
    if (merge := s._merges[group]) is not None:
        passes.append(merge.passes[s._groups[group].index(mode)])
    counts = list(filter(None, map(_backend(s).work, passes)))
    return Work(*map(sum, zip(*counts, strict=True))) if counts else None


def footprint(s: Schedule, mode: int) -> tuple[int, int, tuple[int, ...]]:
    """The bytes that a mode's MTTKRP reads, its slots for values, and the modes that share them."""
    main = s._core.passes[group := _group_of(s, mode)]
    # The mode's own group is unmerged by that mode's pass. Any other group's factor is formed by
    # that group's last pass.
    merging = [
        merge.passes[modes.index(mode) if mode in modes else -1]
        for modes, merge in zip(s._groups, s._merges, strict=True)
        if merge is not None
    ]
    nbytes = sum(array.nbytes for array in jax.tree.leaves([main, merging]))
    return nbytes, sum(part.values.size for part in main.parts), s._groups[group]


def _backend(s: Schedule) -> Backend:
    return backend_named(s.backend)


def _one_pass(s: Schedule, group: int) -> Core:
    return dataclasses.replace(rules.filled(s._core, group), values=None)


def _composed_moments(
    core: Core, means: Factors, variances: Factors, scale: Array, mode: int
) -> tuple[Array, Array, Array]:
    def of_ones(wide: list[Array]) -> Array:
        # This pass does not read the mode's own factor, so any of the right shape will do.
        own = backend_named(core.backend).xp.zeros(
            (core.shape[mode], wide[0].shape[1]), scale.dtype
        )
        return _core_reweighted(core, [*wide[:mode], own, *wide[mode:]], mode, _one)

    others = [m for m in range(len(means)) if m != mode]
    squares, spreads = [means[m] ** 2 for m in others], [variances[m] for m in others]
    residuals = _core_reweighted(core, means, mode, lambda x, m: x * scale - m)
    return residuals, *squares_and_variances(of_ones, squares, spreads)


def _one(value: Array, _: Array) -> Array:
    return value.__array_namespace__().ones_like(value)


def _composed_squares(core: Core, factors: Factors, mode: int) -> Array:
    products = factors[mode] * _core_reweighted(core, factors, mode, lambda _, m: m)
    return rowwise.Algebra(backend_named(core.backend).xp, products.dtype).row_sums(products)


def _expanded(merge: Core, members: list[Array]) -> Array:
    return _core_mttkrp(merge, [*members, None], len(members))


def _core_reweighted(core: Core, factors: Factors, mode: int, function: EntryFunction) -> Array:
    fast = functools.partial(backend_named(core.backend).reweighted_mttkrp, mode=mode)
    plain = functools.partial(portable.mttkrp, mode=mode)
    return _entrywise(core, fast, plain, factors, mode, function, factors[mode])


def _entrywise(
    core: Core,
    fast: Callable[..., Array],
    plain: Callable[..., Array],
    factors: Factors,
    mode: int,
    function: EntryFunction,
    like: Array,
) -> Array:
    """A back end's entrywise kernel, with the derivative of the portable one."""
    if backend_named(core.backend).on_host:
        return fast(rules.filled(core, mode), factors, function=function)

    def call(kernel: Callable[..., Array]) -> Callable[..., Array]:
        return lambda core, *args: kernel(rules.filled(core, mode), args[0], function=args[1])

    operands = core, list(factors), Formula.of(function, like.dtype)
    return opaque(call(fast), call(plain), operands, like)


def _core_mttkrp(core: Core, factors: Factors, mode: int) -> Array:
    if (backend := backend_named(core.backend)).on_host:
        return backend.mttkrp(rules.filled(core, mode), factors, mode)
    return rules.mttkrp(core, factors, mode)


def _group_of(s: Schedule, mode: int) -> int:
    return next(group for group, modes in enumerate(s._groups) if mode in modes)


def _merged(s: Schedule, factors: Factors, skip: int = -1) -> list[Array]:
    """A factor per mode of the core."""
    merged = []
    for group, (modes, merge) in enumerate(zip(s._groups, s._merges, strict=True)):
        members = [factors[mode] for mode in modes]
        if merge is None or group == skip:
            merged.append(members[0])
        else:
            merged.append(_expanded(merge, members))
    return merged


def _unmerged(
    s: Schedule, partial: Array, factors: Factors, mode: int, rows: AllRows | None = None
) -> Array:
    """The MTTKRP in `mode`, from the core's MTTKRP in that mode's group."""
    group = _group_of(s, mode)
    modes, merge = s._groups[group], s._merges[group]
    if merge is not None:
        partial = _core_mttkrp(merge, [*(factors[m] for m in modes), partial], modes.index(mode))
    return _over_shards(s, partial) if rows is None else rows.summed(partial)


def _over_shards(s: Schedule, arrays: Tree) -> Tree:
    return jax.lax.psum(arrays, s._axes) if s._axes else arrays
