"""The dense half of a least-squares update, written once for `jax.numpy` and NumPy."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmttkrp._dense.sums import gram, matmul, total
from jaxmttkrp._util.arrays import Array

# Updates are held in units of ‖X‖ / 2^24. Those of a first sweep on a very sparse tensor are
# far below ‖X‖, and their squares would vanish.
HEADROOM = 2.0**24
_LARGEST_ELIMINATION = 256


class Solution(NamedTuple):
    """A factor as `columns * weights`.

    Attributes:
        weights: none is negative.
        columns: their norms are near 1, but only `gram` says how near. One whose weight is 0 is
            constant, so that its component can come back.
        gram: the inner products of `columns`.
        inner: the inner product of the factor with the right-hand side that it solves for.
    """

    weights: Array
    columns: Array
    gram: Array
    inner: Array


class Overshoot(NamedTuple):
    """Over-relaxation: go on past the solution by `beta` times its change from `columns`."""

    columns: Array
    beta: Array


def damping(rank: int, dtype: Any) -> float:
    """The weight of the proximal term that ties an over-relaxed update to the old factor.

    It is multiplied by beta and by the diagonal of the normal matrix.

    Components that diverge make the normal matrix singular to rounding. The least-norm solution
    would then drop what the old factor had gained in that direction, where this one keeps it.
    """
    return 8 * rank * float(np.finfo(dtype).eps)


def least_squares(
    rhs: Array,
    normal: Array,
    weights: Array,
    unit: Array,
    overshoot: Overshoot | None = None,
    *,
    solver: Callable[[Array, Array, Array], Array] | None = None,
) -> Solution:
    """The least-norm factor A with `A @ normal = rhs / unit`, or a point beyond it.

    `unit` is about the tensor's norm. `weights` are those of the factor that A replaces, from which
    a kernel can guess the scale of its columns and spare the pass that normalises them. A back
    end's own `solver` takes the place of `solve`. A column with a zero on the diagonal of `normal`
    is spare: given zeros, it stays zero.
    """
    xp: Any = rhs.__array_namespace__()
    solver = solver or functools.partial(solve, xp)
    if overshoot is None:
        update = solver(rhs, normal, HEADROOM / unit)
    else:
        old = overshoot.columns * (weights * HEADROOM)[None, :]
        pull = xp.diagonal(normal) * (overshoot.beta * damping(len(normal), normal.dtype))
        pulled = rhs * (HEADROOM / unit) + old * pull[None, :]
        update = solver(pulled, normal + xp.diag(pull), xp.ones_like(unit))
        update += overshoot.beta * (update - old)
    norms, columns, products = unit_columns_and_gram(xp, update, xp.diagonal(normal) != 0)
    weights = norms / HEADROOM
    inner = total(rhs * (1 / unit) * columns * weights[None, :])
    return Solution(weights, columns, products, inner)


def cond(xp: Any, holds: Array, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """`then()` if `holds`, else `otherwise()`."""
    if xp is np:
        return then() if holds else otherwise()
    return lax.cond(holds, then, otherwise)


def ratio(xp: Any, top: Array | float, bottom: Array) -> Array:
    """`top / bottom` where `bottom` is positive, and 0 elsewhere."""
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), 0)


def unit_columns_and_gram(
    xp: Any, factor: Array, used: Array | bool = True
) -> tuple[Array, Array, Array]:
    """`unit_columns` and their Gram matrix, in two passes. A zero column becomes constant.

    One that is not `used` becomes zero.
    """
    products = gram(factor, repeatable=False)
    alive = (xp.diagonal(products) > xp.finfo(factor.dtype).tiny) & used
    norms = xp.where(alive, xp.sqrt(xp.where(alive, xp.diagonal(products), 1)), 0)
    inverse = ratio(xp, 1, norms)
    constant = (~alive & used).astype(factor.dtype) * len(factor) ** -0.5
    columns = factor * inverse[None, :] + constant[None, :]
    scaled = products * inverse[:, None] * inverse[None, :]
    return (
        norms,
        columns,
        _shortcut(xp, alive.all(), products, lambda: scaled, lambda: gram(columns)),
    )


def solve(xp: Any, rhs: Array, normal: Array, scale: Array) -> Array:
    """The least-norm A with `A @ normal = scale * rhs`, for a positive semidefinite `normal`.

    Multiplying by the inverse is the fast way for many rows, but its error grows with the
    condition number. An ill-conditioned or singular matrix takes its eigenvectors instead.
    """
    eps = xp.finfo(normal.dtype).eps
    inverse = definite_inverse(xp, normal)

    def by_eigenvectors() -> Array:
        values, vectors = xp.linalg.eigh(normal)
        kept = xp.where(values > 4 * eps * values[-1], values, 0)
        return matmul(matmul(rhs, vectors * scale), (vectors * ratio(xp, 1, kept)[None, :]).T)

    benign = xp.max(xp.abs(inverse)) * normal[0, 0] < eps**-0.4
    return _shortcut(xp, benign, normal, lambda: matmul(rhs, inverse * scale), by_eigenvectors)


def _shortcut(
    xp: Any, holds: Array, source: Array, quick: Callable[[], Array], general: Callable[[], Array]
) -> Array:
    """`quick()` on a CPU if `holds` is true, and else `general()`. `holds` depends on `source`.

    A GPU would wait for the host to read the condition. There it is false, and so compiled away.
    """
    return cond(xp, holds if xp is np else holds & _may_branch(source), quick, general)


@jax.custom_jvp
def _may_branch(source: Array) -> Array:
    return lax.platform_dependent(cpu=lambda: True, default=lambda: False)


# Derivatives keep the shortcut everywhere, since eigenvectors have none at equal eigenvalues.
_may_branch.defjvp(lambda args, tangents: (jnp.bool_(True), np.zeros((), jax.dtypes.float0)))


def definite_inverse(xp: Any, matrix: Array) -> Array:
    """The inverse of a positive definite matrix, which is huge or not finite if it is singular."""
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

    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), pivot, matrix)
