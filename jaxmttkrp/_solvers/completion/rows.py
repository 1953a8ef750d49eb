"""Least squares for every row of a factor at once, over the stored entries alone.

Each row has normal equations of its own, and forming them would take rank² numbers per row or
per nonzero. A descent method only multiplies by them, which is a pass over the nonzeros. These are
the parts of a step, for functions that `ops.map_rows` runs.
"""

import math
from collections.abc import Callable

from jaxmttkrp._dense.rowwise import Algebra, Matrix


def search_direction(
    xp: Algebra,
    factor: Matrix,
    residual: Matrix,
    diagonal: Matrix,
    precondition: Callable[[Matrix], Matrix],
    nonnegative: bool,
    last: tuple[Matrix, Matrix] | None = None,
) -> tuple[Matrix, Matrix]:
    """Each row's direction of descent, and its residual's squared norm under the preconditioner.

    Args:
        residual: that of the rows' normal equations, whose diagonals are about `diagonal`.
        nonnegative: keep the rows so for a whole step, by a two-metric projection. An entry that
            would reach zero if it moved alone heads straight there, and the rest are free.
        last: the results of the step before, to which the new direction is made conjugate.
    """
    free_residual = residual
    if nonnegative:
        alone = xp.ratio(residual, diagonal)
        free_residual = xp.where(is_free := factor + alone > 0, residual, 0)
    direction = precondition(free_residual)
    size = xp.row_sums(free_residual * direction)
    if last is not None:
        direction = direction + xp.ratio(size, last[1]) * last[0]
    if nonnegative:
        direction = xp.where(is_free, xp.maximum(direction, -factor), -factor)
        descends = xp.row_sums(residual * direction) > 0
        direction = xp.where(descends, direction, xp.maximum(alone, -factor))
    return direction, size


def moved(
    xp: Algebra, factor: Matrix, direction: Matrix, length: Matrix, nonnegative: bool
) -> tuple[Matrix, Matrix]:
    """The rows after a step, and each one's length, which is cut short at a bound."""
    if not nonnegative:
        return factor + length * direction, length
    room = xp.where(direction < 0, xp.ratio(factor, -direction), math.inf)
    length = xp.minimum(length, -xp.row_maxima(-room))
    return xp.maximum(factor + length * direction, 0), length
