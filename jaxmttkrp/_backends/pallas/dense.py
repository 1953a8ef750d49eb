"""The dense half of an update in Pallas, for what would be a loop of launches or a conditional.

Triton cannot index an array in registers, so a row or column is picked out by a masked sum.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl

from jaxmttkrp._backends.pallas.launching import Ref, iota, launch, load_rows, shaped, store_rows

_PER_THREAD = 4  # one 128-bit load in float32
_MOST_THREADS = 256  # with more, `ptxas` spills so as to fit a second program
_HALS_ELEMENTS = 512  # in a program's rows of the factor

_Carry = TypeVar("_Carry")
_Matrices = tuple[Array, Array, Array]


def inverse_root(normal: Array, interpret: bool) -> Array:
    """A matrix W for which `W.T @ W` is the pseudo-inverse of a positive semidefinite `normal`.

    Cholesky's method with pivoting gives `normal = L @ L.T` a column at a time, and Greville's
    recursion keeps W the pseudo-inverse of L so far. As in `algebra.solve`, directions below four
    rounding errors of the largest are left out: ‖W‖² is the sum of the eigenvalues' inverses.
    """
    rank, eps = len(normal), float(jnp.finfo(normal.dtype).eps)
    width = pl.next_power_of_2(rank)

    def kernel(normal: Ref, out: Ref) -> None:
        index = iota(width)
        rest = load_rows(normal, index, index, index < rank)
        least = 4 * eps * jnp.abs(rest).sum(axis=1).max()

        def add_column(number: Array, carry: _Matrices) -> _Matrices:
            rest, lower, root = carry  # `lower` is L transposed
            pivots = _picked(rest, index[:, None] == index[None, :], axis=1)
            largest = pivots.max()
            pivot = jnp.where(pivots == largest, index, jnp.int32(width)).min()
            column = _picked(rest, (index == pivot)[:, None], axis=0) / jnp.sqrt(largest)
            shares = (root * column[None, :]).sum(axis=1)
            new = column - (lower * shares[:, None]).sum(axis=0)
            new /= (new * new).sum()
            here = (index == number)[:, None]
            grown = jnp.where(here, new[None, :], root - shares[:, None] * new[None, :])
            kept = (largest > least) & ((grown * grown).sum(axis=1).sum() * least < 1)
            column = jnp.where(kept, column, jnp.zeros_like(column))
            spent = (index == pivot)[:, None] | (index == pivot)[None, :]
            rest = jnp.where(spent, zeros, rest - column[:, None] * column[None, :])
            return rest, jnp.where(here, column[None, :], lower), jnp.where(kept, grown, root)

        zeros = jnp.zeros_like(rest)
        # A matrix that is not finite would keep no column, and must not pass for zero.
        spoiled = (rest - rest).sum(axis=1).sum()
        *_, root = _repeat(rank, add_column, (rest, zeros, zeros))
        store_rows(out, index, index, index < rank, root + spoiled)

    shape, threads = shaped(normal, rank, rank), min(width**2 // _PER_THREAD, _MOST_THREADS)
    return launch(kernel, "inverse_root", threads, out_shape=shape, interpret=interpret)(normal)


def hals(guess: Array, rhs: Array, normal: Array, passes: int, interpret: bool) -> Array:
    """`hals.hals` in one launch. Rows are independent, so a program makes all passes over a few."""
    length, rank = guess.shape
    width = pl.next_power_of_2(rank)
    height = min(max(_HALS_ELEMENTS // width, 1), pl.next_power_of_2(length))

    def kernel(guess: Ref, rhs: Ref, normal: Ref, out: Ref) -> None:
        rows, columns = pl.program_id(0) * height + iota(height), iota(width)
        targets = load_rows(rhs, rows, columns, rows < length)

        def update(number: Array, factor: Array) -> Array:
            r = jnp.full(1, lax.rem(number, jnp.int32(rank)))
            coupling, here = load_rows(normal, r, columns, r < rank), columns[None, :] == r[:, None]
            best = jnp.where(here, targets, -factor * coupling).sum(axis=1)
            best /= _picked(coupling, here, axis=1)
            return jnp.where(here, jnp.where(best < 0, jnp.zeros_like(best), best)[:, None], factor)

        factor = _repeat(passes * rank, update, load_rows(guess, rows, columns, rows < length))
        store_rows(out, rows, columns, rows < length, factor)

    return launch(
        kernel,
        "hals",
        height * width // _PER_THREAD,
        out_shape=shaped(guess, length, rank),
        grid=(pl.cdiv(length, height),),
        interpret=interpret,
    )(guess, rhs, normal)


def _picked(matrix: Array, mask: Array, axis: int) -> Array:
    return jnp.where(mask, matrix, jnp.zeros_like(matrix)).sum(axis=axis)


def _repeat(count: int, body: Callable[[Array, _Carry], _Carry], carry: _Carry) -> _Carry:
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, carry)
