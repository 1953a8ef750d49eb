"""The dense algebra of a sweep, written once for `jax.numpy` and NumPy."""

import functools
import operator
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxmttkrp._dense.algebra import ratio
from jaxmttkrp._dense.rowwise import Algebra, Matrix
from jaxmttkrp._dense.rowwise import repeat as repeat
from jaxmttkrp._dense.sums import column_sums
from jaxmttkrp._ops import ops
from jaxmttkrp._plumbing.opaque import alike, varying_like
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

Function = TypeVar("Function", bound=Callable[..., object])


def traced_once(*static: int) -> Callable[[Function], Function]:
    """A decorator for a function whose first argument is a schedule, and that a program repeats.

    JAX then traces and lowers it once. `static` gives the places of its hashable arguments.
    """

    def decorate(function: Any) -> Any:
        jitted = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def call(s: Schedule, *args: object) -> object:
            return (function if ops.namespace(s) is np else jitted)(s, *args)

        return call

    return decorate


def scaled(s: Schedule, factor: Array, scales: Array, in_place: bool = True) -> Array:
    """A factor with each column multiplied by a number."""
    return ops.map_rows(s, _scaled_rows, (factor,), scales, overwrite=int(in_place))[0][0]


def _scaled_rows(_: Algebra, factor: Matrix, scales: Matrix) -> tuple[tuple[Matrix], tuple[()]]:
    return (factor * scales,), ()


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


def with_unit_columns(s: Schedule, model: CPModel) -> tuple[CPModel, list[Array]]:
    """The model with columns of length 1, and their Gram matrices.

    The squares of its entries must be in range. A zero column becomes constant.
    """
    modes = []
    for factor in model.factors:
        squares = ops.map_rows(s, _column_squares, (factor,))[1]
        (columns,), rest = ops.map_rows(s, _unit_rows, (factor,), squares, len(factor) ** -0.5)
        modes.append((columns, *rest))
    factors, norms, grams = map(list, zip(*modes, strict=True))
    return CPModel(hadamard([model.weights, *norms]), factors), grams


def _column_squares(xp: Algebra, factor: Matrix) -> tuple[tuple[()], Matrix]:
    return (), xp.column_sums(factor * factor)


def _unit_rows(
    xp: Algebra, factor: Matrix, squares: Matrix, even: Matrix
) -> tuple[tuple[Matrix], tuple[Matrix, Matrix]]:
    norms = xp.sqrt(xp.where(alive := squares > xp.tiny, squares, 1))
    columns = xp.where(alive, factor * (1 / norms), even)
    return (columns,), (xp.where(alive, norms, 0), xp.column_products(columns, columns))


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
