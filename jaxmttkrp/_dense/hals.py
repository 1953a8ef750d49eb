"""Passes of hierarchical ALS (HALS) over one non-negative factor, for `jax.numpy` and NumPy."""

from typing import Any

import numpy as np
from jax import lax

from jaxmttkrp._dense.sums import matmul
from jaxmttkrp._util.arrays import Array


def hals(guess: Array, rhs: Array, normal: Array, passes: int) -> Array:
    """A factor A ≥ 0 that is no worse than `guess` for `A @ normal = rhs`.

    A pass sets each column in turn to its best value given the others.
    """
    xp: Any = rhs.__array_namespace__()
    rank = len(normal)
    diagonal = xp.diagonal(normal)[:, None]
    coupling = normal * (1 - xp.eye(rank, dtype=normal.dtype)) / diagonal
    targets, columns = rhs.T / diagonal, xp.array(guess.T)

    def best(r: Any, columns: Array) -> Array:
        return xp.maximum(targets[r] - matmul(coupling[r], columns), 0)

    if xp is not np:
        return lax.fori_loop(
            0, passes * rank, lambda n, c: c.at[n % rank].set(best(n % rank, c)), columns
        ).T
    for r in [*range(rank)] * passes:
        columns[r] = best(r, columns)
    return columns.T
