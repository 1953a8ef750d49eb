"""Products with a TTMc's matrix Y, which is stored only if it is small.

A large one is made again for each product: a window of rows at a time where a kernel can do that,
and else a block of columns at a time.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmttkrp._dense.kronecker import ColumnBlocks, Window
from jaxmttkrp._dense.sums import column_products, matmul
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.unfolding import Unfolding, wide_gram
from jaxmttkrp._plumbing.opaque import varying_like
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense
from jaxmttkrp._util.arrays import Array

# A window fits in the last-level cache, unless it would then have too few rows for efficient matrix
# products.
WINDOW_BYTES, FEWEST_ROWS = 1 << 22, 512
# Blocks of columns cost much more to recompute, so up to this size their matrix is stored.
STORED_BYTES = 1 << 28


class Stored:
    """Y in one array. The other forms have the same methods."""

    def __init__(self, s: Schedule, matrix: Array) -> None:
        self._s, self._matrix = s, matrix

    def gram(self) -> Array:
        """YᵀY."""
        return wide_gram(self._s, self._matrix)

    def transposed_times(self, left: Array) -> Array:
        """Yᵀ left."""
        return _inner(self._matrix, left)

    def there_and_back(self, right: Array, room: Array | None = None) -> tuple[Array | None, Array]:
        """Y right, if there is an array whose `room` it may take, and YᵀY right."""
        left = matmul(self._matrix, right)
        return left, self.transposed_times(left)


class ByRows:
    """Y as windows of its rows."""

    def __init__(self, s: Schedule, y: Unfolding, size: int) -> None:
        self._s, self._y = s, y
        self._count = math.ceil(y.shape[0] / size)
        self._size = math.ceil(y.shape[0] / self._count)

    def gram(self) -> Array:
        """See `Stored`."""
        return self._sum(lambda rows, *_: (wide_gram(self._s, rows), None), self._y.shape[1])[0]

    def transposed_times(self, left: Array) -> Array:
        """See `Stored`."""
        return self._sum(lambda rows, at, _: (_inner(rows, at.of(left)), None), left.shape[1])[0]

    def there_and_back(self, right: Array, room: Array | None = None) -> tuple[Array | None, Array]:
        """See `Stored`."""

        def term(rows: Array, window: Window, room: Array | None) -> tuple[Array, Array | None]:
            left = matmul(rows, right)
            if room is not None:
                room = lax.dynamic_update_slice_in_dim(room, left, window.start, 0)
            return _inner(rows, left), room

        back, there = self._sum(term, right.shape[1], room)
        return there, back

    def _sum(self, term: Callable[..., Any], width: int, carry: Any = None) -> tuple[Array, Any]:
        """The sum over the windows of `term(rows, window, carry)`, which gives a new carry too."""
        length, columns = self._y.shape

        def add(number: Array, state: Any) -> Any:
            total, lost, carry = state
            # Only the first window is short, so the next overwrites what its padding has written.
            stop = length - (self._count - 1 - number.astype(np.int32)) * self._size
            window = Window(jnp.maximum(stop - self._size, 0), stop, self._size)
            addend, carry = term(self._y.rows(window), window, carry)
            # Kahan's summation, since there may be thousands of windows.
            new = total + (addend := addend - lost)
            return new, (new - total) - addend, carry

        zeros = jnp.zeros((columns, width), self._s.dtype)
        first = varying_like((zeros, zeros, carry), ops.norm(self._s))
        total, _, carry = dense.repeat(jnp, self._count, add, first)
        return total, carry


class ByColumns:
    """Y as blocks of its columns."""

    def __init__(self, s: Schedule, blocks: ColumnBlocks) -> None:
        self._xp, self._blocks = ops.namespace(s), blocks

    def gram(self) -> Array:
        """See `Stored`."""
        return self._stacked(lambda number: self.transposed_times(self._blocks.block(number)).T)

    def transposed_times(self, left: Array) -> Array:
        """See `Stored`."""
        return self._stacked(lambda number: column_products(self._blocks.block(number), left))

    def there_and_back(self, right: Array, room: Array | None = None) -> tuple[Array | None, Array]:
        """See `Stored`."""
        blocks = self._blocks
        parts = right.reshape(blocks.count, blocks.width, -1)

        def add(number: Array, total: Array) -> Array:
            return total + matmul(blocks.block(number + 1), parts[number + 1])

        left = dense.repeat(self._xp, blocks.count - 1, add, matmul(blocks.block(0), parts[0]))
        return left, self.transposed_times(left)

    def _stacked(self, rows_of: Callable[[Any], Array]) -> Array:
        if self._xp is np:
            return np.vstack([rows_of(number) for number in range(self._blocks.count)])
        stacked = jax.lax.map(rows_of, jnp.arange(self._blocks.count, dtype=np.int32))
        return stacked.reshape(-1, stacked.shape[2])


Products = Stored | ByRows | ByColumns


def products_of(s: Schedule, y: Unfolding) -> Products:
    """The form of Y that suits its size and its back end."""
    length, row_bytes = y.shape[0], y.shape[1] * s.dtype.itemsize
    if not y.has_kernel:
        return (
            Stored(s, y.whole()) if length * row_bytes <= STORED_BYTES else ByColumns(s, y.blocks)
        )
    size = max(WINDOW_BYTES // row_bytes, FEWEST_ROWS)
    return Stored(s, y.whole()) if length <= 2 * size else ByRows(s, y, size)


def _inner(wide: Array, narrow: Array) -> Array:
    """wideᵀ narrow, in the order that has XLA transpose the smaller matrix."""
    return matmul(narrow.T, wide).T
