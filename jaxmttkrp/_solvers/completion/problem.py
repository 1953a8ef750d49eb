"""What the two ways to complete a tensor share: their options, and passes over its entries.

Both work in units in which the stored values have a mean square of 1.
"""

import dataclasses

import jax

from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, slices
from jaxmttkrp._solvers.state import SharedOptions, static
from jaxmttkrp._util.arrays import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `cp_complete`. `validation` is a pair of coordinates and values."""

    reg: Array | None = None
    validation: tuple[Array, Array] | None = None
    nonnegative: tuple[int, ...] = static(())


@dense.traced_once()
def unit(s: Schedule) -> Array:
    """The root mean square of the stored values."""
    return ops.scale(s) / ops.count(s) ** 0.5


def squared_errors(s: Schedule, factors: list[Array]) -> Array:
    """The sum of the stored entries' squared errors."""
    size = unit(s)
    return ops.entry_sum(s, factors, lambda x, m: (x / size - m) ** 2)


@dense.traced_once()
def mean_and_variance(s: Schedule) -> tuple[Array, Array]:
    """The mean and the variance of the stored values."""
    size, ones = unit(s), slices.ones(s)
    mean = ops.entry_sum(s, ones, lambda x, _: x / size) / ops.count(s)
    return mean, ops.entry_sum(s, ones, lambda x, _: (x / size - mean) ** 2) / ops.count(s)
