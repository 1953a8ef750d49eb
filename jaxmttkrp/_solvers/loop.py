"""The programs of a run, for any method: its beginning, its sweeps and its answer."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmttkrp._dense.sums import gram
from jaxmttkrp._ops import ops
from jaxmttkrp._plumbing.opaque import alike, varying_like
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense
from jaxmttkrp._solvers.state import Method, SharedOptions, State
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.libraries import is_tracer

LONGEST_BURST = 128

_PREPARED: set[int] = set()


class Loop:
    """A method at work on one schedule. Its programs are jitted, unless that is on the host."""

    def __init__(
        self, method: Method, s: Schedule, options: SharedOptions, sort: bool, traced: bool
    ) -> None:
        self.method, self.s, self.options, self.sort = method, s, options, sort
        self.on_host = ops.namespace(s) is np
        # Inside a caller's `jit` all is traced, even if no argument is.
        self.is_traced = traced or (not self.on_host and is_tracer(lax.stop_gradient(ops.norm(s))))

    def begin(self, start: str | None, rank: int, source: Any) -> State:
        """The first state: from a named start and a key's words, or from the model `source`."""
        return self._program(_begin)(self.method, start, rank, self.s, source, self.options)

    def burst(self, state: State, sweeps: int) -> tuple[State, dict[str, list[float]]]:
        """The state after at least one and at most this many sweeps, and their scores."""
        if self.on_host:
            state = self.method.step(self.s, state, self.options)
            return state, {name: [float(score)] for name, score in state.scores.items()}
        arguments = self.method, LONGEST_BURST, self.s, state, self.options, np.int32(sweeps)
        state, past, count = self._program(_advance)(*arguments)
        # Waiting raises the error of a failed allocation, where reading would hang (JAX 0.10).
        count = int(count.block_until_ready())
        return state, {name: np.asarray(scores)[:count].tolist() for name, scores in past.items()}

    def answer(self, state: State) -> tuple[CPModel, Array]:
        """The model to return, and the cosines between its components. It uses up the state's."""
        if self.method.grams is None:
            model, grams = self._program(_model_and_grams)(self.method, self.s, state)
        else:
            model, grams = state.model, self.method.grams(state)
        # On the host this small algebra needs no compiling.
        weights, grams = jax.device_get(jax.block_until_ready((model.weights, grams)))
        weights, moves, cosines = _arrangement(np, weights, grams, self.sort)
        return self._program(_answer)(model.factors, weights, moves), cosines

    def traced(self, state: State, max_iters: int) -> Any:
        """The result of a run under a JAX transformation."""
        method, tol = self.method, self.options.tol
        limit = None if not is_tracer(tol) and tol == 0 else max_iters
        state, past, count = _advance(method, max_iters, self.s, state, self.options, limit)

        def ending(_: Schedule, model: CPModel, grams: Array, past: Any, count: Array) -> Any:
            weights, moves, _cosines = _arrangement(jnp, model.weights, grams, self.sort)
            # A history repeats its last score to the end.
            sweeps = jnp.minimum(jnp.arange(max_iters, dtype=jnp.int32), count - 1)
            return _answer(model.factors, weights, moves), {k: v[sweeps] for k, v in past.items()}

        model, grams = _model_and_grams(method, self.s, state)
        model, past = ops.spmd(ending, self.s, model, grams, past, count)
        return method.result(model, state, past, count, state.converged)

    def prepare(self, start: str | None, rank: int, source: Any) -> None:
        """Before a first run, trace the sweep while the other steps compile. JAX keeps it all."""
        method, s, options = self.method, self.s, self.options
        about = s.shape, s.nnz, s.dtype, s.format, s.backend, jax.tree.structure(options)
        if self.on_host or self.is_traced or s.mesh is not None:
            return
        if (kind := hash((method, start, rank, about))) in _PREPARED:
            return
        _PREPARED.add(kind)
        begin = self._program(_begin).lower(method, start, rank, s, source, options)
        with ThreadPoolExecutor(1) as pool:
            jobs = [pool.submit(begin.compile)]
            # Committed arguments commit the state to their device, and JAX compiles that apart.
            leaves = jax.tree.leaves((s, source, options))
            places = (leaf.sharding for leaf in leaves if getattr(leaf, "committed", False))
            place = next((place for place in places if len(place.device_set) == 1), None)
            state = jax.tree.map(lambda leaf: leaf.update(sharding=place), begin.out_info)
            weights, moves = np.zeros(rank, s.dtype), np.zeros((rank, rank), s.dtype)
            endings: list[Any] = [(_answer, (state.model.factors, weights, [moves] * len(s.shape)))]
            if method.grams is None:
                endings.append((_model_and_grams, (method, s, state)))
            jobs += [pool.submit(self._program(f).lower(*args).compile) for f, args in endings]
            self._program(_advance).lower(method, LONGEST_BURST, s, state, options, np.int32(0))
        for job in jobs:
            job.result()

    def _program(self, function: Callable[..., Any]) -> Any:
        if self.on_host:
            return function
        options = {} if self.is_traced else ops.compiler_options(self.s)
        return _jitted(function, *options.items())


def _begin(
    method: Method, start: str | None, rank: int, s: Schedule, source: Any, options: Any
) -> State:
    def local(s: Schedule, source: Any, options: Any) -> State:
        if ops.namespace(s) is not np:
            s, source, options = alike((s, source, options))
        if start is None:
            return method.init(s, dense.normalised(ops.namespace(s), source, ops.scale(s)), options)
        return method.init(s, dict(method.starts)[start](s, rank, source), options)

    return ops.spmd(local, s, source, options)


def _advance(
    method: Method, length: int, s: Schedule, state: State, options: Any, limit: Any
) -> tuple[State, dict[str, Array], Array]:
    """Up to `limit` sweeps: the state, histories of this `length`, and the number of sweeps.

    With `limit=None` it runs all `length` sweeps in a loop that `grad` can reverse.
    """

    def local(s: Schedule, state: State, options: Any, limit: Any) -> Any:
        # Inside a caller's `shard_map`, all that a loop carries must vary as any input does.
        s, state, options = alike((s, state, options))

        def sweep(carry: Any) -> Any:
            state, past, count = carry
            state = method.step(s, state, options)
            state = state._replace(converged=ops.on_any_shard(s, state.converged))
            past = {name: past[name].at[count].set(score) for name, score in state.scores.items()}
            return varying_like((state, past, count + 1), count)

        def goes_on(carry: Any) -> Array:
            state, _, count = carry
            return (count < limit) & ~state.converged

        carry = alike((state, {k: jnp.zeros(length, s.dtype) for k in state.scores}, jnp.int32(0)))
        if limit is None:
            return lax.fori_loop(0, length, lambda _, carry: sweep(carry), carry)
        return lax.while_loop(goes_on, sweep, carry)

    return ops.spmd(local, s, state, options, limit)


def _model_and_grams(method: Method, s: Schedule, state: State) -> tuple[CPModel, Array]:
    def local(s: Schedule, state: State) -> tuple[CPModel, Array]:
        if method.grams is not None:
            return state.model, method.grams(state)
        model = method.answer(s, state)
        return model, ops.namespace(s).stack([gram(factor) for factor in model.factors])

    return ops.spmd(local, s, state)


def _arrangement(
    xp: Any, weights: Array, grams: Array, sort: bool
) -> tuple[Array, list[Array], Array]:
    """The final weights, a matrix per mode that scales and sorts its columns, and the cosines."""
    squares = xp.diagonal(grams, axis1=1, axis2=2)
    lengths = xp.sqrt(xp.where(squares > 0, squares, 1))
    sizes = dense.hadamard(lengths)
    weights, cosines = weights * sizes, dense.hadamard(grams) / xp.outer(sizes, sizes)
    order = xp.argsort(-xp.abs(weights), stable=True) if sort else xp.arange(len(weights))
    moves = [xp.diag(1 / mode_lengths)[:, order] for mode_lengths in lengths]
    return weights[order], moves, cosines[order][:, order]


def _answer(factors: list[Array], weights: Array, moves: list[Array]) -> CPModel:
    # One product scales and sorts. XLA would gather columns by transposing twice.
    return CPModel(weights, [dense.times(f, move) for f, move in zip(factors, moves, strict=True)])


@functools.cache
def _jitted(function: Callable[..., Any], *compiler_options: tuple[str, int]) -> Any:
    # Donating lets an array's memory be reused: the system is slow to hand out fresh pages.
    settings: dict[Any, dict[str, Any]] = {
        _begin: {"static_argnums": (0, 1, 2)},
        _advance: {"static_argnums": (0, 1), "donate_argnums": 3},
        _model_and_grams: {"static_argnums": 0},
        _answer: {"donate_argnums": 0},
    }
    return jax.jit(function, compiler_options=dict(compiler_options) or None, **settings[function])
