"""Weighted least squares for implicit feedback (Hu, Koren and Volinsky 2008), at any order.

A row's normal equations are those of a tensor of zeros, which all rows share as a Gram matrix, plus
a term for each of its stored entries. Conjugate gradients only multiply by them, which takes a
small dense product and one entrywise pass.

The penalty is 2 `reg` times the sum of the components' weights. That is the least that a ridge on
a factor and on the Khatri-Rao product of the others can be, over all ways to share a weight out
between the two. So for a matrix it is the usual ridge. A ridge on each of three factors would make
the model of zeros a local minimum, which swallows the lighter components.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxmttkrp._dense import algebra, sums
from jaxmttkrp._methods.results import ImplicitResult
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, starts, stopping
from jaxmttkrp._solvers.cp import CP
from jaxmttkrp._solvers.state import Method, SharedOptions, State, static
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

_CG_STEPS = 2
# A component's ridge is `reg` over its weight. Below this weight it grows no more.
_LIGHTEST = 1e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `cp_implicit`. The amounts are data, so a search compiles one program."""

    weight: Any = None
    reg: Any = None
    items: int = static(1)


def random_start(s: Schedule, rank: int, words: Array) -> CPModel:
    """Nearly orthogonal columns in the two longest modes, and positive ones in any context."""
    longest = sorted(range(len(s.shape)), key=lambda mode: -s.shape[mode])[:2]
    factors = [
        starts.uniform(s, words, mode, (length, rank)) + (-0.5 if mode in longest else 0.5)
        for mode, length in enumerate(s.shape)
    ]
    xp = ops.namespace(s)
    weights = xp.full(rank, 0.3 * xp.sqrt(ops.count(s) / rank), dtype=s.dtype)
    return CPModel(weights, [dense.unit_columns(xp, factor, 0)[1] for factor in factors])


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep. A negative weight gives its sign to a free factor."""
    xp, factors = ops.namespace(s), list(start.factors)
    for mode in options.free_modes(s)[:1]:
        factors[mode] = xp.where(start.weights[None, :] < 0, -factors[mode], factors[mode])
    model, loss = CPModel(xp.abs(start.weights), factors), xp.asarray(xp.inf, dtype=s.dtype)
    return State(model, {"loss": loss}, xp.asarray(False), {"balance": _balance(s, model.weights)})


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep, and its loss."""
    xp, weights, factors = ops.namespace(s), state.model.weights, list(state.model.factors)
    balance, free = state.extra["balance"], options.free_modes(s)
    grams = [sums.gram(factor) for factor in factors]
    for mode in free:
        shared = dense.hadamard(grams[:mode] + grams[mode + 1 :]) + xp.diag(options.reg / balance)
        update = _improved(s, factors, weights, mode, shared, options.weight)
        weights, factors[mode] = dense.unit_columns(xp, update, factors[mode])
        grams[mode] = sums.gram(factors[mode])
        # One free mode is being folded in, under the ridge that the model's own rows had.
        if len(free) > 1:
            balance = _balance(s, weights)

    def beyond_a_zero(x: Array, m: Array) -> Array:
        return xp.where(x > 0, _confidence(s, x, options.weight) * (1 - m) ** 2 - m**2, 0)

    loss = ops.entry_sum(s, [factors[0] * weights[None, :], *factors[1:]], beyond_a_zero)
    loss += xp.sum(dense.hadamard(grams) * xp.outer(weights, weights))
    loss += options.reg * xp.sum(weights**2 / balance + balance)
    gain = algebra.ratio(xp, state.scores["loss"] - loss, loss)
    converged = stopping.settled_at_once(xp, gain, options.tol, 16 * xp.finfo(s.dtype).eps)
    return State(CPModel(weights, factors), {"loss": loss}, converged, {"balance": balance})


def _improved(
    s: Schedule, factors: list[Array], weights: Array, mode: int, shared: Array, weight: Array
) -> Array:
    """A factor times the weights, after some steps of conjugate gradients on each of its rows."""
    xp = ops.namespace(s)
    precondition = algebra.ratio(xp, 1, xp.diagonal(shared))[None, :]

    def advance(number: int, carry: Any) -> Any:
        # Step 0 finds the residual with the kernel that later steps use for their products.
        factor, residual, direction, size = carry
        first = xp.asarray(number == 0).astype(s.dtype)

        def beyond_a_zero(x: Array, m: Array) -> Array:
            return xp.where(x > 0, _confidence(s, x, weight) * (first - m) + m, 0)

        current = [*factors[:mode], direction, *factors[mode + 1 :]]
        pull = ops.reweighted_mttkrp(s, current, mode, beyond_a_zero)
        pull = pull - sums.matmul(direction, shared)
        length = algebra.ratio(xp, size, -_dot(direction, pull))
        factor, residual = factor + length * direction, residual + (first + length) * pull
        steepest = residual * precondition
        new_size = _dot(residual, steepest)
        return factor, residual, steepest + algebra.ratio(xp, new_size, size) * direction, new_size

    factor = factors[mode] * weights[None, :]
    carry = factor, xp.zeros_like(factor), factor, xp.zeros_like(factor[:, :1])
    return dense.repeat(xp, _CG_STEPS + 1, advance, carry)[0]


def _confidence(s: Schedule, values: Array, weight: Array) -> Array:
    """A stored entry's weight. It grows slowly, so that a few large counts do not dominate."""
    return weight * (1 / math.log(2)) * ops.namespace(s).log1p(values)


def _balance(s: Schedule, weights: Array) -> Array:
    """The squared norm that the other modes take of each component, when a mode is updated."""
    return ops.namespace(s).maximum(weights, _LIGHTEST)


def _dot(a: Array, b: Array) -> Array:
    products = a * b
    return (products.sum(axis=1) if isinstance(a, np.ndarray) else sums.row_sums(products))[:, None]


METHOD = Method(
    result=ImplicitResult,
    family=CP(typical_norm=lambda s: ops.count(s) ** 0.5),  # it predicts 1, whatever the value
    passes=2 * (_CG_STEPS + 1),
    copies=6,
    starts=(("random", random_start),),
    init=init,
    step=step,
)
