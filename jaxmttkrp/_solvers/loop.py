"""The three programs of a run, for any method: its beginning, its sweeps and its answer."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmttkrp._backends.opaque import alike, varying_like
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense
from jaxmttkrp._solvers.state import Method, SharedOptions, State
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.libraries import is_tracer

LONGEST_BURST = 128

_PREPARED: set[int] = set()


class Loop(NamedTuple):
    """A method at work on one schedule. Its programs are jitted, unless that is on the host."""

    method: Method
    s: Schedule
    options: SharedOptions
    sort: bool

    def begin(self, start: str | None, rank: int, source: Any) -> State:
        """The first state: from a named start and a key's words, or from the model `source`."""
        if ops.namespace(self.s) is not np and self.s.mesh is None:
            self._prepare(start, rank, source)
        return self._program(_begin)(self.method, start, rank, self.s, source, self.options)

    def burst(self, state: State, sweeps: int) -> tuple[State, dict[str, list[float]]]:
        """The state after at least one and at most this many sweeps, and their scores."""
        method, s, options, _ = self
        if ops.namespace(s) is np:
            state = method.step(s, state, options)
            return state, {name: [float(score)] for name, score in state.scores.items()}
        ended = self._program(_advance)(method, LONGEST_BURST, s, state, options, np.int32(sweeps))
        state, past, count = jax.block_until_ready(ended)
        past, count = jax.device_get((past, count))
        return state, {name: scores[:count].tolist() for name, scores in past.items()}

    def whole(self, state: State, max_iters: int) -> tuple[State, dict[str, Array], Array]:
        """A traced run: its last state, its histories and its number of sweeps."""
        method, s, options, _ = self
        exact = not is_tracer(options.tol) and bool(options.tol == 0)
        return _advance(method, max_iters, s, state, options, None if exact else max_iters)

    def answer(self, state: State) -> CPModel:
        """The model to return."""
        return self._program(_answer)(self.method, self.sort, self.s, state)

    def _program(self, function: Callable[..., Any]) -> Any:
        if ops.namespace(self.s) is np:
            return function
        return _jitted(function, *ops.compiler_options(self.s).items())

    def _prepare(self, start: str | None, rank: int, source: Any) -> None:
        """Before a first run, trace the sweep while the other steps compile. JAX keeps it all."""
        method, s, options, sort = self
        leaves, tree = jax.tree.flatten((s, source, options))
        if any(map(is_tracer, leaves)):
            return
        kind = hash((method, start, rank, sort, tree, *map(jax.typeof, leaves)))
        if kind in _PREPARED:
            return
        _PREPARED.add(kind)
        advance = self._program(_advance)
        begin = self._program(_begin).lower(method, start, rank, s, source, options)
        # Arguments that are committed to a device commit the state, and JAX compiles that apart.
        places = (leaf.sharding for leaf in leaves if getattr(leaf, "committed", False))
        place = next((place for place in places if len(place.device_set) == 1), None)
        state = jax.tree.map(lambda leaf: leaf.update(sharding=place), begin.out_info)
        with ThreadPoolExecutor(1) as pool:
            jobs = [pool.submit(begin.compile)]
            jobs.append(pool.submit(self._program(_answer).lower(method, sort, s, state).compile))
            advance.lower(method, LONGEST_BURST, s, state, options, np.int32(0))
        for job in jobs:
            job.result()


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
        state, past, count = lax.while_loop(goes_on, sweep, carry)
        ran = jnp.arange(length, dtype=jnp.int32) < count
        return state, {k: jnp.where(ran, past[k], v) for k, v in state.scores.items()}, count

    return ops.spmd(local, s, state, options, limit)


def _answer(method: Method, sort: bool, s: Schedule, state: State) -> CPModel:
    def local(s: Schedule, state: State) -> CPModel:
        model = method.answer(s, state)
        return dense.heaviest_first(ops.namespace(s), model) if sort else model

    return ops.spmd(local, s, state)


@functools.cache
def _jitted(function: Callable[..., Any], *compiler_options: tuple[str, int]) -> Any:
    if function is not _advance:
        return jax.jit(function, static_argnums=(0, 1, 2) if function is _begin else (0, 1))
    # The old state's memory is reused: the system is slow to hand out fresh pages.
    return jax.jit(
        _advance, static_argnums=(0, 1), donate_argnums=3, compiler_options=dict(compiler_options)
    )
