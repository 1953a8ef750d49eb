"""The leading left singular vectors of a TTMc's matrix Y, from its smaller Gram matrix."""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._dense.sums import gram, matmul
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.unfolding import Unfolding, wide_gram
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, starts
from jaxmttkrp._solvers.tucker.products import Products, products_of
from jaxmttkrp._util.arrays import Array

# A Gram matrix up to this size is formed and solved whole. Beyond it, iterating costs less.
LARGEST_GRAM = 512
# The iteration carries this many extra vectors, which make the last wanted ones converge faster.
SPARE_VECTORS = 4
_MOST_ITERATIONS = 100
# A random matrix is well conditioned only if it has many more rows than columns.
_SHORT, _SHORT_PER_COLUMN = 64, 4


def is_short(length: int, columns: int, rank: int) -> bool:
    """Whether the vectors of a matrix of this shape come straight from YYᵀ."""
    return length <= max(min(columns, LARGEST_GRAM), _SHORT, _SHORT_PER_COLUMN * rank)


def leading_vectors(s: Schedule, y: Unfolding, old: Array, guess: Array) -> tuple[Array, Array]:
    """Y's leading left singular vectors U, and UᵀY.

    Where Y has too few, U is filled up with other orthonormal columns.

    Args:
        old: the factor that U replaces, which gives it its shape and its memory.
        guess: an estimate of UᵀY.
    """
    xp, rank, (length, columns) = ops.namespace(s), old.shape[1], y.shape
    if is_short(length, columns, rank):
        matrix = y.whole()
        vectors = leading_eigenvectors(xp, wide_gram(s, matrix.T), rank)[1]
        return vectors, matmul(vectors.T, matrix)
    form, count = products_of(s, y), min(rank, columns)
    if columns <= LARGEST_GRAM:
        right = leading_eigenvectors(xp, form.gram(), count)[1]
    else:
        right = _iterated(s, form, guess.T[:, :count])
    right = xp.pad(right, ((0, 0), (0, rank - count)))
    left, back = form.there_and_back(right, old)
    assert left is not None

    # A Gram matrix does not resolve singular values below the root of the rounding error.
    squares = xp.sum(right * back, axis=0)
    limits = xp.finfo(s.dtype)
    alive = squares > xp.maximum(16 * limits.eps * squares.max(), limits.tiny / limits.eps)
    scales = xp.where(alive, 1 / xp.sqrt(xp.where(alive, squares, 1)), 0)[None, :]
    filler = _random(s, old.shape) * (12 / length) ** 0.5
    left = xp.where(alive[None, :], left * scales, filler)
    # These columns are nearly orthonormal, so one Cholesky factor makes them so.
    whitening = xp.linalg.inv(xp.linalg.cholesky(gram(left, repeatable=False))).T
    return ops.multiplier(s)(left, whitening), _coefficients(xp, back * scales, whitening, alive)


def _coefficients(xp: ModuleType, back: Array, whitening: Array, alive: Array) -> Array:
    """UᵀY. Once a filler is orthogonal to the other columns, Y has nothing along it."""
    return xp.where(alive[:, None], matmul(back, whitening).T, 0)


def leading_eigenvectors(xp: ModuleType, matrix: Array, count: int) -> tuple[Array, Array]:
    """A symmetric matrix's largest eigenvalues, falling, and their vectors."""
    values, vectors = np.linalg.eigh(matrix) if xp is np else _eigh(matrix, count)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _eigh(matrix: Array, count: int) -> tuple[Array, Array]:
    """`eigh`, with a derivative for the last `count` vectors alone."""
    return tuple(jnp.linalg.eigh(matrix, symmetrize_input=False))


@_eigh.defjvp
def _eigh_derivative(count: int, args: tuple[Array], tangents: tuple[Array]) -> Any:
    # JAX's own rule divides by every gap, and a Gram matrix may have many zero eigenvalues.
    values, vectors = _eigh(*args, count)
    change = matmul(vectors.T, matmul(tangents[0], vectors[:, -count:]))
    gaps = values[None, -count:] - values[:, None]
    apart = jnp.abs(gaps) > jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    turn = matmul(vectors, change * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0))
    others = len(values) - count
    growth = jnp.pad(jnp.diagonal(change, -others), (others, 0))
    return (values, vectors), (growth, jnp.pad(turn, ((0, 0), (others, 0))))


def _iterated(s: Schedule, form: Products, guess: Array) -> Array:
    """The leading eigenvectors of YᵀY, by the locally optimal block conjugate gradient method.

    Each step takes the best vectors in the span of the present ones, their residuals and the ones
    before. See Knyazev, "Toward the Optimal Preconditioned Eigensolver" (2001).
    """
    xp, (columns, count), eps = ops.namespace(s), guess.shape, np.finfo(s.dtype).eps
    width = min(count + SPARE_VECTORS, columns)

    def improve(carry: Any) -> Any:
        span, _ = carry
        basis = xp.linalg.qr(span)[0]
        image = form.there_and_back(basis)[1]
        values, mix = leading_eigenvectors(xp, matmul(basis.T, image), width)
        vectors = matmul(basis, mix)
        residuals = matmul(image, mix) - vectors * values[None, :]
        # This estimates each eigenvalue's error: its squared residual, divided by its size.
        allowed = eps * values[0] * (xp.abs(values) + 256 * eps * values[0])
        is_rough = xp.any((xp.sum(residuals**2, axis=0) > allowed)[:count])
        span = xp.hstack([vectors, residuals, span[:, :width]])
        return span, ops.on_any_shard(s, is_rough)

    first = xp.hstack([guess, _random(s, (columns, 3 * width - count))]), np.True_
    carry = dense.repeat_while(xp, _MOST_ITERATIONS, lambda carry: carry[1], improve, first)
    return carry[0][:, :count]


def _random(s: Schedule, shape: tuple[int, ...]) -> Array:
    """Fixed numbers between −0.5 and 0.5."""
    return starts.uniform(s, np.zeros(2, np.uint32), 0, (shape[0], shape[1])) - 0.5
