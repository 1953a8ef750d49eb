"""MTTKRP, TTMc and the squared error, with their arguments checked and converted."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxmttkrp._dense.sums import column_sums, gram
from jaxmttkrp._interop import like
from jaxmttkrp._interop.arrays import done_reading
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import as_schedule, checked_factors, checked_model
from jaxmttkrp._ops.unfolding import Unfolding
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array, Factors
from jaxmttkrp._util.checks import checked_mode

_jitted = functools.cache(jax.jit)


def mttkrp(x: object, factors: Sequence[Any], mode: int) -> Any:
    """The matricised tensor times the Khatri-Rao product of the other modes' factors.

    In mode 0 of a 3-way tensor, `out[i, r] = Σ x[i, j, k] factors[1][j, r] factors[2][k, r]`.

    Args:
        x: a schedule, or a tensor, which is then scheduled on every call.
        factors: a `(length, rank)` matrix per mode. `factors[mode]` is not read, and may be `None`.
        mode: from 0. Static under `jit`.

    Returns:
        A `(shape[mode], rank)` array of the factors' kind, in the schedule's precision.

    >>> mttkrp([[1, 0], [2, 3]], [None, [[1.0], [10.0]]], 0).tolist()
    [[1.0], [32.0]]
    """
    s = as_schedule(x)
    mode = checked_mode("mode", mode, len(s.shape))
    inputs = checked_factors(s, factors, skip=mode)
    return like(_run(_mttkrp, s, inputs, mode=mode), factors[1 if mode == 0 else 0])


def ttmc(x: object, factors: Sequence[Any], mode: int) -> Any:
    """The tensor times the factor of every mode but one: a chain of tensor-times-matrix products.

    In mode 0 of a 3-way tensor, `out[i, a, b] = Σ x[i, j, k] factors[1][j, a] factors[2][k, b]`.

    Args:
        x: a schedule, or a tensor, which is then scheduled on every call.
        factors: a `(length, rank)` matrix per mode, each with a rank of its own. `factors[mode]` is
            not read, and may be `None`.
        mode: from 0. Static under `jit`.

    Returns:
        An array of the factors' kind, in the schedule's precision. Its shape is `shape[mode]` and
        then the other modes' ranks, in their order.

    >>> ttmc([[[1, 0], [2, 3]]], [None, [[1.0], [10.0]], [[1.0, 0.0], [0.0, 2.0]]], 0).tolist()
    [[[21.0, 60.0]]]
    """
    s = as_schedule(x)
    mode = checked_mode("mode", mode, len(s.shape))
    inputs = checked_factors(s, factors, skip=mode, one_rank=False)
    return like(_run(_ttmc, s, inputs, mode=mode), factors[1 if mode == 0 else 0])


def squared_error(x: object, model: object) -> Any:
    """‖X − M‖² for a CP model M, with absent entries as zeros. It takes one MTTKRP.

    It is differentiable in the weights, the factors and, through `with_values`, the values.

    Args:
        x: a schedule, or a tensor, which is then scheduled on every call.
        model: a pair `(weights, factors)`, a list of factors, or any other form of model.

    >>> round(float(squared_error([[1, 0], [0, 3]], [[[0.0], [1.0]]] * 2)), 4)
    5.0
    """
    s = as_schedule(x)
    return _run(_squared_error, s, checked_model(s, model))


def _run(function: Callable[..., Array], s: Schedule, arrays: object, **static: int) -> Array:
    if s._on_host:
        return function(s, arrays, **static)
    # An explicit transfer, which `jax.transfer_guard` allows.
    moved = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), arrays)
    return done_reading(
        arrays, _jitted(function, static_argnames=tuple(static))(s, moved, **static)
    )


def _mttkrp(s: Schedule, factors: Factors, mode: int) -> Array:
    return ops.spmd(functools.partial(ops.mttkrp, mode=mode), s, factors)


def _ttmc(s: Schedule, factors: Factors, mode: int) -> Array:
    matrix = ops.spmd(lambda s, factors: Unfolding(s, factors, mode).whole(), s, factors)
    return matrix.reshape(-1, *(factor.shape[1] for factor in factors if factor is not None))


def _squared_error(s: Schedule, model: CPModel) -> Array:
    xp, (weights, factors) = ops.namespace(s), model
    mode = s.shape.index(min(s.shape))
    inner = xp.sum(column_sums(_mttkrp(s, factors, mode) * factors[mode]) * weights)
    grams = functools.reduce(operator.mul, map(gram, factors))
    return s._norm**2 - 2 * inner + xp.sum(grams * weights[None, :] * weights[:, None])
