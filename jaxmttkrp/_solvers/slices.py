"""Counts and sums over the stored entries of each slice, whatever their values."""

from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._util.arrays import Array


def ones(s: Schedule) -> list[Array]:
    """The factors of the model that is 1 everywhere, for a pass that needs no other."""
    return [ops.namespace(s).ones((length, 1), dtype=s.dtype) for length in s.shape]


def slice_sums(s: Schedule, factors: list[Array], mode: int) -> Array:
    """The MTTKRP in `mode`, as if each stored value were 1."""
    return ops.reweighted_mttkrp(s, factors, mode, lambda x, _: ops.namespace(s).ones_like(x))


def slice_counts(s: Schedule) -> dict[str, Array]:
    """Per mode, a column with the number of entries in each slice, by its name in the state."""
    return {f"counts{mode}": slice_sums(s, ones(s), mode) for mode in range(len(s.shape))}
