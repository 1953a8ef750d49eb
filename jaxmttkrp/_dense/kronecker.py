"""Row-wise Kronecker products, and the TTMc as MTTKRPs, for JAX and NumPy arrays."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmttkrp._util.arrays import Array, Factors


class Window(NamedTuple):
    """The rows of a result from `start` up to `stop`, followed by zeros up to `size` rows."""

    start: Array | np.int32
    stop: Array | np.int32
    size: int

    def of(self, array: Array, axis: int = 0) -> jax.Array:
        """This window of an array that has `size` rows from `start` on."""
        rows = lax.dynamic_slice_in_dim(array, self.start, self.size, axis)
        inside = lax.broadcasted_iota(np.int32, rows.shape, axis) < self.stop - self.start
        return jnp.where(inside, rows, 0)


def row_kronecker(matrices: Iterable[Array]) -> Array:
    """The Kronecker products of the matrices' rows. The last one's column varies fastest."""
    return functools.reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), matrices
    )


class ColumnBlocks:
    """A TTMc as MTTKRPs, none of which is wider than a factor.

    A block takes all columns of the last factor, and one column of each other factor, repeated.
    The blocks side by side are the TTMc as a matrix.

    Args:
        mttkrp: the factors to their MTTKRP in `mode`.
    """

    def __init__(self, mttkrp: Callable[[Factors], Array], factors: Factors, mode: int) -> None:
        self._mttkrp, self._factors = mttkrp, factors
        *self._outer, last = (m for m in range(len(factors)) if m != mode)
        self.width = factors[last].shape[1]
        self.count = math.prod(factors[m].shape[1] for m in self._outer)
        self._on_host = isinstance(factors[last], np.ndarray)

    def block(self, number: Array | int) -> Array:
        """One block."""
        # Making a block again in the backward pass saves keeping its repeated columns.
        make = self._block if self._on_host else jax.checkpoint(self._block, prevent_cse=False)
        return make(number)

    def joined(self) -> Array:
        """All blocks, side by side."""
        if self._on_host or self.count == 1:
            blocks = [self._block(number) for number in range(self.count)]
            return (np if self._on_host else jnp).hstack(blocks)
        stacked = lax.map(self.block, jnp.arange(self.count, dtype=np.int32))
        return stacked.swapaxes(0, 1).reshape(stacked.shape[1], -1)

    def _block(self, number: Array | int) -> Array:
        factors, xp = list(self._factors), np if self._on_host else jnp
        for mode in reversed(self._outer):
            length, rank = factors[mode].shape
            number, column = number // rank, number % rank
            factors[mode] = xp.broadcast_to(factors[mode][:, column, None], (length, self.width))
        return self._mttkrp(factors)
