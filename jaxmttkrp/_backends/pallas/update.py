"""The least-squares update of a long factor, in the memory of its right-hand side.

XLA would keep each product, and a padded copy for the Gram matrix, as large as the factor. Here one
kernel solves for a tile of rows, stores it over its right-hand side and adds up its Gram matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl

from jaxmttkrp._backends.pallas.block import Sum, turns
from jaxmttkrp._backends.pallas.dense import inverse_root
from jaxmttkrp._backends.pallas.launching import Ref, iota, launch, load_rows, shaped, store_rows
from jaxmttkrp._dense.algebra import HEADROOM, Overshoot, Solution, damping, ratio
from jaxmttkrp._dense.sums import EXACT

# Triton multiplies no matrix with a shorter side than this.
_TILE = 16
_ROWS_PER_PROGRAM = 2048
# A thread holds whole columns of the root. With more threads each has too few registers for that.
_THREADS_PER_COLUMN = 4


class _Beyond(NamedTuple):
    """An overshoot solves for `rhs + old * pull`, and gives `solution * gain - old * back`.

    All but `old` are single rows.
    """

    old: Array
    pull: Array
    gain: Array
    back: Array


class _Problem(NamedTuple):
    """The solution is `(rhs * scale) @ root.T @ root`, where `scale` is a single row."""

    root: Array
    scale: Array
    beyond: _Beyond | None = None


class _Sums(NamedTuple):
    """Over a factor's rows: its Gram matrix, its columns, and those times the right-hand side."""

    gram: Array
    columns: Array
    inner: Array


def least_squares(
    rhs: Array,
    normal: Array,
    weights: Array,
    unit: Array,
    overshoot: Overshoot | None,
    interpret: bool,
) -> Solution:
    """See `algebra.least_squares`."""
    ones = jnp.ones((1, len(normal)), rhs.dtype)
    if overshoot is None:
        problem = _Problem(inverse_root(normal, interpret), ones * (HEADROOM / unit))
    else:
        beta, sizes = overshoot.beta, weights[None, :] * HEADROOM
        pull = jnp.diagonal(normal) * (beta * damping(len(normal), normal.dtype))
        root = inverse_root(normal + jnp.diag(pull), interpret)
        rows = sizes * pull[None, :], ones * (1 + beta), sizes * beta
        beyond = _Beyond(jnp.asarray(overshoot.columns), *rows)
        problem = _Problem(root, ones * (HEADROOM / unit), beyond)
    update, sums = _pass_over_rows(rhs, problem, interpret)
    norms, columns, gram = _unit_columns(update, sums)
    return Solution(norms / HEADROOM, columns, gram, sums.inner.sum() / HEADROOM**2)


def normalised(factor: Array, interpret: bool) -> tuple[Array, Array, Array]:
    """See `algebra.unit_columns_and_gram`."""
    return _unit_columns(*_pass_over_rows(factor, None, interpret))


def _unit_columns(factor: Array, sums: _Sums) -> tuple[Array, Array, Array]:
    squares = jnp.diagonal(sums.gram)
    alive = squares > jnp.finfo(factor.dtype).tiny
    norms = jnp.where(alive, jnp.sqrt(squares), 0)
    inverse, constant = ratio(jnp, 1, norms), jnp.where(alive, 0, len(factor) ** -0.5)
    constant = constant.astype(factor.dtype)
    # A zero column becomes constant, and its inner products then follow from the columns' sums.
    mixed = jnp.outer(constant, sums.columns * inverse + constant * (len(factor) / 2))
    gram = sums.gram * inverse[:, None] * inverse[None, :] + (mixed + mixed.T)
    return norms, factor * inverse[None, :] + constant[None, :], gram


def _pass_over_rows(
    matrix: Array, problem: _Problem | None, interpret: bool
) -> tuple[Array, _Sums]:
    """The solution for this right-hand side, or with no `problem` the matrix itself; its sums."""
    length, rank = matrix.shape
    width, programs = max(pl.next_power_of_2(rank), _TILE), pl.cdiv(length, _ROWS_PER_PROGRAM)
    height = rank + 2  # of a program's sums

    def kernel(matrix: Ref, problem: _Problem | None, sums: Ref, *out: Ref) -> None:
        columns, number = iota(width), pl.program_id(0)

        def first_rows(ref: Ref, count: int) -> Array:
            return load_rows(ref, iota(count), columns, iota(count) < ref.shape[0])

        def solved(rhs: Array, rows: Array, given: _Problem) -> Array:
            root, beyond = first_rows(given.root, width), given.beyond
            if beyond is not None:
                old = load_rows(beyond.old, rows, columns, rows < length)
                rhs += old * first_rows(beyond.pull, 1)
            # Two products, since the error of one with the inverse grows with the condition number.
            solution = _product(_product(rhs, root.T), root)
            if beyond is None:
                return solution
            return solution * first_rows(beyond.gain, 1) - old * first_rows(beyond.back, 1)

        def add_tile(first: Array, totals: list[Sum]) -> list[Sum]:
            rows = first + iota(_TILE)
            tile = rhs = load_rows(matrix, rows, columns, rows < length)
            if problem is not None:
                rhs *= first_rows(problem.scale, 1)
                tile = solved(rhs, rows, problem)
                store_rows(out[0], rows, columns, rows < length, tile)
            terms = _product(tile.T, tile), tile, tile * rhs
            return [total.plus(term) for total, term in zip(totals, terms, strict=True)]

        start = number * _ROWS_PER_PROGRAM
        stop = start + jnp.minimum(length - start, jnp.int32(_ROWS_PER_PROGRAM))
        zeros = [Sum.zero((n, width), matrix.dtype, True) for n in (width, _TILE, _TILE)]
        gram, *others = (total.value for total in turns(start, stop, _TILE, add_tile, zeros))
        store_rows(sums, number * height + columns, columns, columns < rank, gram)
        for offset, terms in enumerate(others, rank):
            row = jnp.full(1, number * height + offset)
            store_rows(sums, row, columns, row >= 0, terms.sum(axis=0, keepdims=True))

    solves = problem is not None
    sums, *out = launch(
        kernel,
        "solve_rows" if solves else "sum_rows",
        _THREADS_PER_COLUMN * width,
        out_shape=[
            shaped(matrix, programs * height, rank),
            *[shaped(matrix, length, rank)] * solves,
        ],
        grid=(programs,),
        input_output_aliases={0: 1} if solves else {},
        interpret=interpret,
    )(matrix, problem)
    sums = sums.reshape(programs, height, rank).sum(axis=0)
    return out[0] if solves else matrix, _Sums(sums[:rank], sums[rank], sums[rank + 1])


def _product(left: Array, right: Array) -> Array:
    return lax.dot(left, right, precision=EXACT)
