"""The l1 term of `cp_als`, and the update of a factor that it makes sparse.

For a mode of length I the term is `l1 * Σ_r weights[r]² ‖a_r‖₁² / I`, with columns of length 1.
Squaring the 1-norm makes it grow with the data as the error does, so `l1` has no unit. It also
makes the term a ridge to every other mode, and keeps it from emptying a whole column.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from jaxmttkrp._dense.sums import column_sums, matmul, summed
from jaxmttkrp._methods.options import amounts_by_mode
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, driver
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.libraries import is_tracer

Amounts = float | Sequence[float] | Mapping[int | str, float]

# Newton's method for a column's threshold starts from the previous column's, so it needs few steps.
_NEWTON_STEPS = 4


def checked_amounts(s: Schedule, l1: Amounts) -> dict[int, Array]:
    """The option as an amount per mode, without those that are known to be zero."""
    given = amounts_by_mode("l1", l1, len(s.shape), s.mode_names)
    amounts = {mode: driver.amount(s, "l1", value) for mode, value in enumerate(given)}
    return {mode: amount for mode, amount in amounts.items() if is_tracer(amount) or amount}


def as_ridge(xp: ModuleType, l1: Array, factor: Array, gram: Array) -> Array:
    """The ridge per component that one mode's term puts on the others."""
    return l1 / len(factor) * column_sums(xp.abs(factor)) ** 2 / xp.diagonal(gram)


def update(
    xp: ModuleType,
    guess: Array,
    rhs: Array,
    normal: Array,
    l1: Array,
    nonnegative: bool,
    passes: int,
) -> Array:
    """A sparse factor for `A @ normal = rhs`, by passes that set each column given the others.

    A column's best value is its least-squares one, moved towards zero by `l1[r]` times the mean
    size of the result.
    """
    rows, rank = guess.shape
    diagonal = xp.diagonal(normal)[:, None]
    coupling = normal * (1 - xp.eye(rank, dtype=normal.dtype)) / diagonal
    targets, rates = rhs.T / diagonal, l1 / rows

    def set_column(number: int, columns: Any) -> Array:
        r = number % rank
        best = targets[r] - matmul(coupling[r], columns)
        sizes = xp.maximum(best, 0) if nonnegative else xp.abs(best)

        def newton(_: int, threshold: Array) -> Array:
            # It solves threshold = rate × Σ (sizes − threshold), over the sizes above it.
            above = (sizes > threshold).astype(sizes.dtype)
            return rates[r] * summed(sizes * above) / (1 + rates[r] * xp.sum(above))

        threshold = dense.repeat(xp, _NEWTON_STEPS, newton, rates[r] * summed(xp.abs(columns[r])))
        column = xp.where(sizes > threshold, best - xp.sign(best) * threshold, 0)
        if xp is not np:
            return columns.at[r].set(column)
        columns[r] = column
        return columns

    return dense.repeat(xp, passes * rank, set_column, xp.array(guess.T)).T
