"""The dense algebra of a sweep, written once for `jax.numpy` and NumPy."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmttkrp._backends.sums import column_sums, gram, matmul
from jaxmttkrp._schedule.layout import Array
from jaxmttkrp._tensor.model import CPModel

_LARGEST_ELIMINATION = 256


def cond(xp: Any, holds: Array, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """`then()` if `holds`, else `otherwise()`."""
    if xp is np:
        return then() if holds else otherwise()
    return lax.cond(holds, then, otherwise)


def repeat(xp: Any, count: int, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    """`carry = body(i, carry)` for each i below `count`, with `body` compiled once."""
    if xp is np:
        return functools.reduce(lambda carry, i: body(i, carry), range(count), carry)
    return lax.fori_loop(0, count, body, carry)


def hadamard(matrices: Iterable[Array]) -> Array:
    """The elementwise product."""
    return functools.reduce(operator.mul, matrices)


def ratio(xp: Any, top: Array, bottom: Array) -> Array:
    """`top / bottom` where `bottom` is positive, and 0 elsewhere."""
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), 0)


def unit_columns(xp: Any, factor: Array, fallback: Array) -> tuple[Array, Array]:
    """The columns' norms, and the columns scaled to 1. A zero column becomes `fallback`'s."""
    squares = column_sums(factor * factor)
    alive = squares > xp.finfo(factor.dtype).tiny
    norms = xp.sqrt(xp.where(alive, squares, 1))
    return xp.where(alive, norms, 0), xp.where(alive, factor * (1 / norms), fallback)


def unit_columns_and_gram(xp: Any, factor: Array) -> tuple[Array, Array, Array]:
    """`unit_columns` and their Gram matrix, in two passes. A zero column becomes constant."""
    products = gram(factor)
    alive = xp.diagonal(products) > xp.finfo(factor.dtype).tiny
    norms = xp.where(alive, xp.sqrt(xp.where(alive, xp.diagonal(products), 1)), 0)
    inverse = ratio(xp, 1, norms)
    # The clip changes only rounding, but LLVM leaves a loop with a smaller body scalar.
    columns = xp.clip(factor * inverse + (~alive).astype(factor.dtype) * len(factor) ** -0.5, -1, 1)
    scaled = products * inverse[:, None] * inverse[None, :]
    return norms, columns, cond(xp, alive.all(), lambda: scaled, lambda: gram(columns))


def normalised(xp: Any, model: CPModel, typical: Array) -> CPModel:
    """The model with unit columns, whatever the size of its entries.

    One that is absurdly far from `typical` in norm is rescaled as a whole.
    """
    size, factors = _log(xp, xp.abs(model.weights)), []
    for factor in model.factors:
        largest = xp.max(xp.abs(factor), axis=0)
        norms, columns = unit_columns(xp, ratio(xp, factor, largest), len(factor) ** -0.5)
        size = size + _log(xp, largest) + _log(xp, norms)
        factors.append(columns)
    excess = xp.max(size) - xp.log(typical)
    shift = xp.where((xp.abs(excess) > 20) & xp.isfinite(excess), excess, 0)
    return CPModel(xp.sign(model.weights) * xp.exp(size - shift), factors)


def heaviest_first(xp: Any, model: CPModel) -> CPModel:
    """The model with its components in order of weight."""
    order = xp.argsort(-xp.abs(model.weights), stable=True)
    # XLA gathers columns by transposing twice, which takes far longer than this exact product.
    moves = (xp.arange(len(order))[:, None] == order[None, :]).astype(model.weights.dtype)
    return CPModel(model.weights[order], [matmul(factor, moves) for factor in model.factors])


def solve(xp: Any, rhs: Array, normal: Array, scale: Array) -> Array:
    """The least-norm A with `A @ normal = scale * rhs`, for a positive semidefinite `normal`.

    Multiplying by the inverse is the fast way for many rows, but its error grows with the
    condition number. An ill-conditioned or singular matrix takes its eigenvectors instead.
    """
    eps = xp.finfo(normal.dtype).eps
    inverse = _inverse(xp, normal)

    def by_eigenvectors() -> Array:
        values, vectors = xp.linalg.eigh(normal)
        kept = xp.where(values > 4 * eps * values[-1], values, 0)
        return matmul(matmul(rhs, vectors * scale), (vectors * ratio(xp, 1, kept)).T)

    benign = xp.max(xp.abs(inverse)) * normal[0, 0] < eps**-0.4
    return cond(xp, benign, lambda: matmul(rhs, inverse * scale), by_eigenvectors)


def _inverse(xp: Any, matrix: Array) -> Array:
    """The inverse, which is huge or not finite if the matrix is singular."""
    if xp is np:
        try:
            return np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.inf)
    return _device_inverse(matrix)


@functools.partial(jax.jit, inline=True)  # traced once for all the modes
def _device_inverse(matrix: Array) -> Array:
    if len(matrix) > _LARGEST_ELIMINATION:
        return jnp.linalg.inv(matrix)
    return lax.platform_dependent(matrix, cpu=_eliminate, default=jnp.linalg.inv)


def _eliminate(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, by Gauss-Jordan elimination.

    LAPACK's would wake OpenBLAS's threads, which then spin and take cores from the next MTTKRP.
    """
    index = np.arange(len(matrix), dtype=np.int32)

    def pivot(k: Array, a: Array) -> Array:
        row = jnp.where(index == k, 1, a[k]) / a[k, k]
        rest = jnp.where(index[None, :] == k, 0, a) - a[:, k, None] * row[None, :]
        return jnp.where(index[:, None] == k, row[None, :], rest)

    return lax.fori_loop(0, len(matrix), pivot, matrix)


def settled(xp: Any, gain: Array, tol: Array, noise: Array) -> Array:
    """Whether a score that gained `gain` has converged; `noise` bounds its rounding error.

    The methods only ever gain, so a small loss means that rounding has taken over.
    """
    return (tol > 0) & ((xp.abs(gain) < tol) | ((gain <= 0) & (-gain <= noise)))


def _log(xp: Any, array: Array) -> Array:
    return xp.where(array > 0, xp.log(xp.where(array > 0, array, 1)), -xp.inf)
