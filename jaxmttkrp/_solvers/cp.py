"""CP models for the driver: how a start is taken in, and how the answer is scaled and sorted."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import checked_model
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense
from jaxmttkrp._solvers.degeneracy import degeneracy
from jaxmttkrp._solvers.state import Family, Jit, State
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.checks import checked_int


@dataclasses.dataclass(frozen=True)
class CP(Family):
    """CP models. A start has columns near length 1, and an answer's have exactly that length.

    Attributes:
        chosen: a function from a state to the model to return, if that is not the state's own.
        grams: a function from a state to the Gram matrices of its model's factors, if it keeps them
            anyway and no column is zero. That saves a pass over the factors.
        typical_norm: a function from a schedule to the norm of a good model. A start that is
            absurdly far from it is rescaled.
    """

    chosen: Callable[[State], CPModel] = lambda state: state.model
    grams: Callable[[State], Array] | None = None
    typical_norm: Callable[[Schedule], Array] = ops.scale

    def checked_rank(self, s: Schedule, rank: object) -> int:
        return checked_int("rank", rank, 1)

    def checked_start(self, s: Schedule, init: object) -> CPModel:
        return checked_model(s, init)

    def scaled_start(self, s: Schedule, start: CPModel) -> CPModel:
        return dense.normalised(ops.namespace(s), start, self.typical_norm(s))

    def answer(
        self, s: Schedule, state: State, sort: bool, jit: Jit
    ) -> tuple[CPModel, Warning | None]:
        # Gram matrices that the state keeps need no program.
        find = _model_and_grams if self.grams else jit(_model_and_grams, static_argnums=0)
        model, grams = find(self, s, state)
        # On the host this small algebra needs no compiling.
        weights, grams = jax.device_get(jax.block_until_ready((model.weights, grams)))
        weights, moves, cosines = _arrangement(np, weights, grams, sort)
        model = jit(_answer, static_argnums=0, donate_argnums=1)(
            ops.multiplier(s), model.factors, weights, moves
        )
        return model, degeneracy(model._replace(weights=weights), cosines)

    def traced_answer(self, s: Schedule, state: State, sort: bool) -> CPModel:
        def local(s: Schedule, model: CPModel, grams: Array) -> CPModel:
            weights, moves, _ = _arrangement(jnp, model.weights, grams, sort)
            return _answer(ops.multiplier(s), model.factors, weights, moves)

        return ops.spmd(local, s, *_model_and_grams(self, s, state))

    def answer_programs(self, s: Schedule, state: State, jit: Jit) -> Iterator[jax.stages.Traced]:
        rank, factors = state.model.rank, state.model.factors
        weights, moves = np.zeros(rank, s.dtype), [np.zeros((rank, rank), s.dtype)] * len(factors)
        answer = jit(_answer, static_argnums=0, donate_argnums=1)
        yield answer.trace(ops.multiplier(s), factors, weights, moves)
        if self.grams is None:
            yield jit(_model_and_grams, static_argnums=0).trace(self, s, state)


def norm_if_full(s: Schedule) -> Array:
    """The norm that the tensor would have if its absent entries were like the stored ones."""
    return ops.scale(s) / ops.count(s) ** 0.5 * math.prod(length**0.5 for length in s.shape)


def _model_and_grams(family: CP, s: Schedule, state: State) -> tuple[CPModel, Array]:
    if family.grams is not None:
        return state.model, family.grams(state)

    def local(s: Schedule, state: State) -> tuple[CPModel, Array]:
        model, grams = dense.with_unit_columns(s, family.chosen(state))
        return model, ops.namespace(s).stack(grams)

    return ops.spmd(local, s, state)


def _arrangement(
    xp: ModuleType, weights: Array, grams: Array, sort: bool
) -> tuple[Array, list[Array], Array]:
    """The final weights, a matrix per mode that scales and sorts its columns, and the cosines."""
    squares = xp.diagonal(grams, axis1=1, axis2=2)
    lengths = xp.sqrt(xp.where(squares > 0, squares, 1))
    sizes = dense.hadamard(lengths)
    weights, cosines = weights * sizes, dense.hadamard(grams) / xp.outer(sizes, sizes)
    order = xp.argsort(-xp.abs(weights), stable=True) if sort else xp.arange(len(weights))
    moves = [xp.diag(1 / mode_lengths)[:, order] for mode_lengths in lengths]
    return weights[order], moves, cosines[order][:, order]


def _answer(
    times: Callable[[Array, Array], Array], factors: list[Array], weights: Array, moves: list[Array]
) -> CPModel:
    # One product scales and sorts. XLA would gather columns by transposing twice.
    return CPModel(weights, list(map(times, factors, moves)))
