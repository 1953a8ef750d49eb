"""Sums over the stored entries of each slice, which completion fits its rows with."""

import dataclasses
import functools

from jaxmttkrp._backends import backend_named
from jaxmttkrp._dense import rowwise
from jaxmttkrp._dense.moments import squares_and_variances
from jaxmttkrp._ops import rules
from jaxmttkrp._ops.passes import (
    backend_of,
    core_mttkrp,
    core_reweighted,
    expanded,
    group_of,
    merged_factors,
    over_shards,
    unmerged,
)
from jaxmttkrp._schedule.layout import Core, Schedule
from jaxmttkrp._util.arrays import Array, Factors


def slice_moments(
    s: Schedule, means: Factors, variances: Factors, mode: int, scale: Array
) -> tuple[Array, Array, Array]:
    """Three sums over each slice's stored entries, for factors whose entries are uncertain.

    With k the product of the other modes' rows, they sum (`scale` · value − model) times the mean
    of k, the square of that mean, and the variance of k. A certain mode has `None` for variances.
    """
    group, merged, spreads = group_of(s, mode), merged_factors(s, means), []
    for number, (modes, merge) in enumerate(zip(s._groups, s._merges, strict=True)):
        members = [None if number == group else variances[m] for m in modes]
        if merge is not None and any(member is not None for member in members):
            expand = functools.partial(expanded, merge)
            members = [squares_and_variances(expand, [means[m] ** 2 for m in modes], members)[1]]
        spreads.append(members[0])
    composed = functools.partial(_composed_moments, mode=group)
    sums = backend_of(s).slice_moments(_one_pass(s, group), merged, spreads, scale, group, composed)
    if (merge := s._merges[group]) is None:
        return over_shards(s, sums)

    # The other members of the mode's own group are multiplied in last.
    others, place = [m for m in s._groups[group] if m != mode], s._groups[group].index(mode)
    moments = squares_and_variances(
        lambda wide: core_mttkrp(merge, [*wide[:place], None, *wide[place:]], place),
        [*(means[m] ** 2 for m in others), sums[1]],
        [*(variances[m] for m in others), sums[2]],
    )
    return unmerged(s, sums[0], means, mode), *over_shards(s, moments)


def slice_squares(s: Schedule, factors: Factors, mode: int) -> Array:
    """A column with each slice's sum of the model's squares at its stored entries."""
    composed = functools.partial(_composed_squares, mode=(group := group_of(s, mode)))
    sums = backend_of(s).slice_squares(
        _one_pass(s, group), merged_factors(s, factors), group, composed
    )
    if s._merges[group] is None:
        return over_shards(s, sums)
    return unmerged(s, sums, [backend_of(s).xp.ones((n, 1), s.dtype) for n in s.shape], mode)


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
        return core_reweighted(core, [*wide[:mode], own, *wide[mode:]], mode, _one)

    others = [m for m in range(len(means)) if m != mode]
    squares, spreads = [means[m] ** 2 for m in others], [variances[m] for m in others]
    residuals = core_reweighted(core, means, mode, lambda x, m: x * scale - m)
    return residuals, *squares_and_variances(of_ones, squares, spreads)


def _one(value: Array, _: Array) -> Array:
    return value.__array_namespace__().ones_like(value)


def _composed_squares(core: Core, factors: Factors, mode: int) -> Array:
    products = factors[mode] * core_reweighted(core, factors, mode, lambda _, m: m)
    return rowwise.Algebra(backend_named(core.backend).xp, products.dtype).row_sums(products)
