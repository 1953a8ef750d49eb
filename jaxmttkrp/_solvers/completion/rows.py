"""Least squares for every row of a factor at once, over the stored entries alone.

Each row has normal equations of its own, and forming them would take rank² numbers per row or
per nonzero. Conjugate gradients only multiply by them, which is an MTTKRP whose values are a
model's.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxmttkrp._dense import algebra, sums
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense
from jaxmttkrp._util.arrays import Array


class RowProblem(NamedTuple):
    """For each row a, the least of Σ (target(x) − m)² + Σ (ridge a² − 2 anchor a).

    Attributes:
        target: the stored values to what the model should give.
        ridge: it and `anchor` are numbers, or have the factor's shape.
        diagonal: about the diagonal of each row's normal equations.
        precondition: residuals to about the steps that would remove them.
        nonnegative: whether the rows may have no negative entry.
    """

    target: Callable[[Array], Array]
    ridge: Array
    anchor: Array | float
    diagonal: Array
    precondition: Callable[[Array], Array]
    nonnegative: bool


def improved(s: Schedule, factors: list[Array], mode: int, rows: RowProblem, steps: int) -> Array:
    """A factor after some steps of conjugate gradients, none of which raises the objective."""
    xp = ops.namespace(s)

    def advance(number: int, carry: Any) -> Any:
        # Step 0 finds the residual with the kernel that later steps use for their products.
        factor, residual, direction, size = carry
        first = xp.asarray(number == 0).astype(s.dtype)
        current = [*factors[:mode], direction, *factors[mode + 1 :]]
        pull = ops.reweighted_mttkrp(s, current, mode, lambda x, m: first * rows.target(x) - m)
        pull = pull - rows.ridge * direction + first * rows.anchor
        length = (1 - first) * algebra.ratio(xp, _dot(residual, direction), -_dot(direction, pull))
        if rows.nonnegative:
            room = xp.where(direction < 0, algebra.ratio(xp, factor, -direction), xp.inf)
            length = xp.minimum(length, xp.min(room, axis=1, keepdims=True))
        factor, residual = factor + length * direction, residual + (first + length) * pull
        if rows.nonnegative:
            factor = xp.maximum(factor, 0)
            return (
                factor,
                residual,
                *_feasible_direction(xp, rows, factor, residual, direction, size),
            )
        return factor, residual, *_conjugate_direction(xp, rows, residual, direction, size)

    factor = factors[mode]
    carry = (factor, xp.zeros_like(factor), factor, xp.zeros_like(factor[:, :1]))
    return dense.repeat(xp, steps + 1, advance, carry)[0]


def _conjugate_direction(
    xp: ModuleType, rows: RowProblem, residual: Array, last: Array, last_size: Array
) -> tuple[Array, Array]:
    steepest = rows.precondition(residual)
    size = _dot(residual, steepest)
    return steepest + algebra.ratio(xp, size, last_size) * last, size


def _feasible_direction(
    xp: ModuleType, rows: RowProblem, factor: Array, residual: Array, last: Array, last_size: Array
) -> tuple[Array, Array]:
    """A way down that stays non-negative for a whole step (a two-metric projection).

    An entry that would reach zero if it moved alone heads straight there, and the rest are free.
    """
    alone = algebra.ratio(xp, residual, rows.diagonal)
    free = factor + alone > 0
    direction, size = _conjugate_direction(xp, rows, xp.where(free, residual, 0), last, last_size)
    direction = xp.where(free, xp.maximum(direction, -factor), -factor)
    return xp.where(_dot(residual, direction) > 0, direction, xp.maximum(alone, -factor)), size


def _dot(a: Array, b: Array) -> Array:
    products = a * b
    return (products.sum(axis=1) if isinstance(a, np.ndarray) else sums.row_sums(products))[:, None]
