"""What the two ways to complete a tensor share: their options, and passes over its entries.

Both work in units in which the stored values have a mean square of 1.
"""

import dataclasses

import jax

from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers.state import SharedOptions, static
from jaxmttkrp._util.arrays import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `cp_complete`. `validation` is a pair of coordinates and values."""

    reg: Array | None = None
    validation: tuple[Array, Array] | None = None
    nonnegative: tuple[int, ...] = static(())


def unit(s: Schedule) -> Array:
    """The root mean square of the stored values."""
    return ops.scale(s) / s.nnz**0.5


def slice_sums(s: Schedule, factors: list[Array], mode: int) -> Array:
    """The MTTKRP in `mode`, as if each stored value were 1."""
    return ops.reweighted_mttkrp(s, factors, mode, lambda x, _: ops.namespace(s).ones_like(x))


def slice_counts(s: Schedule) -> dict[str, Array]:
    """Per mode, a column with the number of entries in each slice, by its name in the state."""
    ones = _ones(s)
    return {f"counts{mode}": slice_sums(s, ones, mode) for mode in range(len(ones))}


def squared_error(s: Schedule, factors: list[Array]) -> Array:
    """The mean squared error of the stored entries."""
    size = unit(s)
    return ops.entry_sum(s, factors, lambda x, m: (x / size - m) ** 2) / float(s.nnz)


def mean_and_variance(s: Schedule) -> tuple[Array, Array]:
    """The mean and the variance of the stored values."""
    size, ones = unit(s), _ones(s)
    mean = ops.entry_sum(s, ones, lambda x, _: x / size) / float(s.nnz)
    return mean, ops.entry_sum(s, ones, lambda x, _: (x / size - mean) ** 2) / float(s.nnz)


def _ones(s: Schedule) -> list[Array]:
    return [ops.namespace(s).ones((length, 1), dtype=s.dtype) for length in s.shape]
