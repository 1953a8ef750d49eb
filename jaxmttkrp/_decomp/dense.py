"""The dense algebra of a sweep, written once for `jax.numpy` and NumPy."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax import lax

from jaxmttkrp._kernels.ops import matmul
from jaxmttkrp._model import CPModel
from jaxmttkrp._schedule.layout import Array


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


def gram(factor: Array) -> Array:
    """The inner products of a factor's columns."""
    return matmul(factor.T, factor)


def hadamard(matrices: Iterable[Array]) -> Array:
    """The elementwise product."""
    return functools.reduce(operator.mul, matrices)


def ratio(xp: Any, top: Array, bottom: Array) -> Array:
    """`top / bottom` where `bottom` is positive, and 0 elsewhere."""
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), 0)


def unit_columns(xp: Any, factor: Array, fallback: Array) -> tuple[Array, Array]:
    """The columns' norms, and the columns scaled to 1. A zero column becomes `fallback`'s."""
    squares = xp.sum(factor * factor, axis=0)
    alive = squares > xp.finfo(factor.dtype).tiny
    norms = xp.sqrt(xp.where(alive, squares, 1))
    return xp.where(alive, norms, 0), xp.where(alive, factor * (1 / norms), fallback)


def normalised(xp: Any, model: CPModel, typical: Array) -> CPModel:
    """The model with unit columns and no negative weight, whatever the size of its entries.

    One that is absurdly far from `typical` in norm is rescaled as a whole.
    """
    size, factors = _log(xp, xp.abs(model.weights)), []
    for factor in model.factors:
        largest = xp.max(xp.abs(factor), axis=0)
        norms, columns = unit_columns(xp, ratio(xp, factor, largest), len(factor) ** -0.5)
        size = size + _log(xp, largest) + _log(xp, norms)
        factors.append(columns)
    factors[0] = xp.where(model.weights < 0, -factors[0], factors[0])
    excess = xp.max(size) - xp.log(typical)
    shift = xp.where((xp.abs(excess) > 20) & xp.isfinite(excess), excess, 0)
    return CPModel(xp.exp(size - shift), factors)


def heaviest_first(xp: Any, model: CPModel) -> CPModel:
    """The model with its components in order of weight."""
    order = xp.argsort(-model.weights, stable=True)
    return CPModel(model.weights[order], [factor[:, order] for factor in model.factors])


def solve(xp: Any, rhs: Array, normal: Array, scale: Array) -> Array:
    """The least-norm A with `A @ normal = scale * rhs`, for a positive semidefinite `normal`.

    Multiplying by the inverse is the fast way for many rows, but its error grows with the
    condition number. An ill-conditioned or singular matrix takes its eigenvectors instead.
    """
    eps = xp.finfo(normal.dtype).eps
    # The shift is within the rounding of `normal`, and keeps NumPy from refusing a singular one.
    inverse = xp.linalg.inv(normal + 2 * eps * normal[0, 0] * xp.eye(len(normal), dtype=rhs.dtype))

    def by_eigenvectors() -> Array:
        values, vectors = xp.linalg.eigh(normal)
        kept = xp.where(values > 4 * eps * values[-1], values, 0)
        return matmul(matmul(rhs, vectors * scale) * ratio(xp, 1, kept), vectors.T)

    benign = xp.max(xp.abs(inverse)) * normal[0, 0] < eps**-0.4
    return cond(xp, benign, lambda: matmul(rhs, inverse * scale), by_eigenvectors)


def settled(xp: Any, gain: Array, tol: Array, noise: Array) -> Array:
    """Whether a score that gained `gain` has converged; `noise` bounds its rounding error.

    The methods only ever gain, so a small loss means that rounding has taken over.
    """
    return (tol > 0) & ((xp.abs(gain) < tol) | ((gain <= 0) & (-gain <= noise)))


def _log(xp: Any, array: Array) -> Array:
    return xp.where(array > 0, xp.log(xp.where(array > 0, array, 1)), -xp.inf)
