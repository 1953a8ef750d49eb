"""Non-negative least squares for one factor, by hierarchical ALS (HALS)."""

from typing import Any

import numpy as np

from jaxmttkrp._backends.sums import matmul
from jaxmttkrp._schedule.layout import Array
from jaxmttkrp._solvers import dense

# More passes drive entries to zero while the other factors are still poor, and end in worse fits.
_MOST_PASSES = 5


def improve(xp: Any, guess: Array, rhs: Array, normal: Array, nnz: int) -> Array:
    """A factor A ≥ 0 that is no worse than `guess` for `A @ normal = rhs`.

    A pass sets each column in turn to its best value given the others.
    """
    rows, rank = guess.shape
    diagonal = xp.diagonal(normal)[:, None]
    coupling = normal * (1 - xp.eye(rank, dtype=normal.dtype)) / diagonal
    targets = rhs.T / diagonal

    def update(number: Any, columns: Array) -> Array:
        r = number % rank
        column = xp.maximum(targets[r] - matmul(coupling[r], columns), 0)
        if xp is np:
            columns[r] = column
            return columns
        return columns.at[r].set(column)

    return dense.repeat(xp, _passes(rows, rank, nnz) * rank, update, xp.array(guess.T)).T


def _passes(rows: int, rank: int, nnz: int) -> int:
    """As many as cost a fraction of the MTTKRP, which they all reuse.

    It depends on the tensor alone, so that every schedule gives the same result.
    """
    affordable = (nnz + 4_000_000) // (rank * (rows * rank + 10_000))
    return min(max(affordable, 1), _MOST_PASSES)
