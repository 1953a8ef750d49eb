"""The steps of an operation: merge the factors, run a pass of the core, and undo the merging."""

import functools
from collections.abc import Callable

import jax

from jaxmttkrp._backends import backend_named, portable
from jaxmttkrp._backends.protocol import Backend
from jaxmttkrp._distributed.rows import AllRows
from jaxmttkrp._ops import rules
from jaxmttkrp._plumbing.formula import EntryFunction, Formula
from jaxmttkrp._plumbing.opaque import Tree, opaque
from jaxmttkrp._schedule.layout import Core, Schedule
from jaxmttkrp._util.arrays import Array, Factors


def backend_of(s: Schedule) -> Backend:
    """The back end that a schedule was built for."""
    return backend_named(s.backend)


def expanded(merge: Core, members: list[Array]) -> Array:
    """The factor of merged modes, from those of its members."""
    return core_mttkrp(merge, [*members, None], len(members))


def core_reweighted(core: Core, factors: Factors, mode: int, function: EntryFunction) -> Array:
    """The core's MTTKRP with each stored value replaced by `function(value, model)`."""
    fast = functools.partial(backend_named(core.backend).reweighted_mttkrp, mode=mode)
    plain = functools.partial(portable.mttkrp, mode=mode)
    return entrywise(core, fast, plain, factors, mode, function, factors[mode])


def entrywise(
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


def core_mttkrp(core: Core, factors: Factors, mode: int) -> Array:
    """A core's MTTKRP, which JAX can transform unless the back end is on the host."""
    if (backend := backend_named(core.backend)).on_host:
        return backend.mttkrp(rules.filled(core, mode), factors, mode)
    return rules.mttkrp(core, factors, mode)


def group_of(s: Schedule, mode: int) -> int:
    """The core's mode that stands for a mode of the tensor."""
    return next(group for group, modes in enumerate(s._groups) if mode in modes)


def merged_factors(s: Schedule, factors: Factors, skip: int = -1) -> list[Array]:
    """A factor per mode of the core."""
    merged = []
    for group, (modes, merge) in enumerate(zip(s._groups, s._merges, strict=True)):
        members = [factors[mode] for mode in modes]
        if merge is None or group == skip:
            merged.append(members[0])
        else:
            merged.append(expanded(merge, members))
    return merged


def unmerged(
    s: Schedule, partial: Array, factors: Factors, mode: int, rows: AllRows | None = None
) -> Array:
    """The MTTKRP in `mode`, from the core's MTTKRP in that mode's group."""
    group = group_of(s, mode)
    modes, merge = s._groups[group], s._merges[group]
    if merge is not None:
        partial = core_mttkrp(merge, [*(factors[m] for m in modes), partial], modes.index(mode))
    return over_shards(s, partial) if rows is None else rows.summed(partial)


def over_shards(s: Schedule, arrays: Tree) -> Tree:
    """The sums over all shards."""
    return jax.lax.psum(arrays, s._axes) if s._axes else arrays
