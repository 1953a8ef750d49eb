"""The dense algebra of a sweep, written once for `jax.numpy` and NumPy."""

import functools
import operator
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import numpy as np
from jax import lax

from jaxmttkrp._dense.algebra import ratio
from jaxmttkrp._dense.sums import column_sums
from jaxmttkrp._plumbing.opaque import alike, varying_like
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array


def repeat(xp: ModuleType, count: int, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    """`carry = body(i, carry)` for each i below `count`, with `body` compiled once."""
    if xp is np:
        return functools.reduce(lambda carry, i: body(i, carry), range(count), carry)
    # Inside a caller's `shard_map`, a carry must vary over the same axes from start to end.
    carry = alike(carry)
    return lax.fori_loop(0, count, lambda i, now: varying_like(body(i, now), now), carry)


def repeat_while(
    xp: ModuleType, most: int, holds: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any
) -> Any:
    """`carry = body(carry)` while `holds(carry)`, `most` times at most. It has no gradient."""

    def goes_on(state: tuple[Any, Any]) -> Any:
        return (state[0] < most) & holds(state[1])

    def advance(state: tuple[Any, Any]) -> tuple[Any, Any]:
        return state[0] + 1, body(state[1])

    state = np.int32(0), carry
    if xp is not np:
        return lax.while_loop(goes_on, lambda now: varying_like(advance(now), now), alike(state))[1]
    while goes_on(state):
        state = advance(state)
    return state[1]


def hadamard(matrices: Iterable[Array]) -> Array:
    """The elementwise product."""
    return functools.reduce(operator.mul, matrices)


def unit_columns(xp: ModuleType, factor: Array, fallback: Array | float) -> tuple[Array, Array]:
    """The columns' norms, and the columns scaled to 1. A zero column becomes `fallback`'s."""
    squares = column_sums(factor * factor)
    alive = squares > xp.finfo(factor.dtype).tiny
    norms = xp.sqrt(xp.where(alive, squares, 1))
    return xp.where(alive, norms, 0), xp.where(
        alive[None, :], factor * (1 / norms)[None, :], fallback
    )


def with_unit_columns(xp: ModuleType, model: CPModel) -> CPModel:
    """The same tensor, if the squares of its entries are in range. A zero column becomes even."""
    norms, columns = zip(*(unit_columns(xp, f, len(f) ** -0.5) for f in model.factors), strict=True)
    return CPModel(hadamard([model.weights, *norms]), list(columns))


def normalised(xp: ModuleType, model: CPModel, typical: Array) -> CPModel:
    """The model with unit columns, whatever the size of its entries.

    One that is absurdly far from `typical` in norm is rescaled as a whole.
    """
    size, factors = _log(xp, xp.abs(model.weights)), []
    for factor in model.factors:
        largest = xp.max(xp.abs(factor), axis=0)
        norms, columns = unit_columns(xp, ratio(xp, factor, largest[None, :]), len(factor) ** -0.5)
        size = size + _log(xp, largest) + _log(xp, norms)
        factors.append(columns)
    excess = xp.max(size) - xp.log(typical)
    shift = xp.where((xp.abs(excess) > 20) & xp.isfinite(excess), excess, 0)
    return CPModel(xp.sign(model.weights) * xp.exp(size - shift), factors)


def _log(xp: ModuleType, array: Array) -> Array:
    return xp.where(array > 0, xp.log(xp.where(array > 0, array, 1)), -xp.inf)
