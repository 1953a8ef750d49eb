"""The programs of a run, for any method: its beginning, its sweeps and its answer."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmttkrp._ops import ops
from jaxmttkrp._plumbing import compiling, workarounds
from jaxmttkrp._plumbing.opaque import alike, varying_like
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import padding
from jaxmttkrp._solvers.state import Histories, Method, Rank, SharedOptions, State
from jaxmttkrp._tensor.model import CPModel, Model
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.libraries import is_tracer

LONGEST_BURST = 128

# What a run begins from: the words of a key for a named start, or else the caller's model.
Source = Array | Model
# The state, the histories so far, and the number of sweeps.
Progress = tuple[State, dict[str, jax.Array], jax.Array]


class Loop:
    """A method at work on one schedule. Its programs are jitted, unless that is on the host."""

    def __init__(
        self,
        method: Method,
        s: Schedule,
        rank: Any,
        options: SharedOptions,
        sort: bool,
        traced: bool,
    ) -> None:
        self.method, self.s, self.options, self.sort = method, ops.shareable(s), options, sort
        self.on_host = ops.namespace(s) is np
        # Inside a caller's `jit` all is traced, even if no argument is.
        self.is_traced = traced or (not self.on_host and is_tracer(lax.stop_gradient(ops.norm(s))))
        # The programs are for `_width` columns, of which those past `rank` are spare.
        self._may_pad = method.pads(options) and not self.is_traced and padding.suits(s)
        self._rank, self._width = rank, padding.padded_rank(rank) if self._may_pad else rank
        self._begin = self.jit(_begin, static_argnums=(0, 1, 2))
        # Donating lets an array's memory be reused: the system is slow to hand out fresh pages.
        self._advance = self.jit(_advance, static_argnums=(0, 1), donate_argnums=3)

    def begin(self, start: str | None, source: Source) -> State:
        """The first state: from a named start and a key's words, or from the model `source`."""
        return self._begin(*self._beginning(start, source))

    def burst(self, state: State, sweeps: int) -> tuple[State, dict[str, list[float]]]:
        """The state after at least one and at most this many sweeps, and their scores."""
        if self.on_host:
            state = self.method.step(self.s, state, self.options)
            return state, {name: [float(score)] for name, score in state.scores.items()}
        arguments = self.method, LONGEST_BURST, self.s, state, self.options, np.int32(sweeps)
        state, past, count = self._advance(*arguments)
        # Waiting raises the error of a failed allocation, where reading would hang (JAX 0.10).
        count = int(count.block_until_ready())
        return state, {name: np.asarray(scores)[:count].tolist() for name, scores in past.items()}

    def answer(self, state: State) -> tuple[Model, Warning | None]:
        """The model to return, and what to warn of. It uses up the state's model."""
        if self._width == self._rank:
            return self.method.family.answer(self.s, state, self.sort, self.jit)
        # With no weight, the spare columns are sorted last.
        weights = np.where(np.arange(self._width) < self._rank, np.asarray(state.model[0]), 0)
        state = state._replace(model=CPModel(weights, state.model.factors))
        model, warning = self.method.family.answer(self.s, state, self.sort, self.jit)
        return padding.resized_model(model, self._rank), warning

    def stored(self, state: State) -> State:
        """A state as a checkpoint holds it: without spare columns."""
        return state if self._width == self._rank else padding.resized_state(state, self._rank)

    def restored(self, state: State) -> State:
        """The inverse of `stored`."""
        return state if self._width == self._rank else padding.resized_state(state, self._width)

    def traced(self, state: State, max_iters: int) -> tuple[Model, State, Histories, Array]:
        """A run under a JAX transformation: its answer, last state, histories and sweeps."""
        method, tol = self.method, self.options.tol
        limit = None if not is_tracer(tol) and tol == 0 else max_iters
        state, past, count = _advance(method, max_iters, self.s, state, self.options, limit)

        def filled(_: Schedule, past: Histories, count: Array) -> Histories:
            # A history repeats its last score to the end.
            sweeps = jnp.minimum(jnp.arange(max_iters, dtype=jnp.int32), count - 1)
            return {name: scores[sweeps] for name, scores in past.items()}

        model = method.family.traced_answer(self.s, state, self.sort)
        return model, state, ops.spmd(filled, self.s, past, count), count

    def prepare(self, start: str | None, source: Source) -> None:
        """Before a first run, compile its programs side by side."""
        method, s, options = self.method, self.s, self.options
        if self.on_host or self.is_traced:
            return
        about = s.dtype, jax.tree.structure((s, options))
        with compiling.lock:
            if s.mesh is None and not next(_runs_of_kind(method, start, self._width, about)):
                compiling.compile_all(self.programs(start, source))

    def programs(self, start: str | None, source: Source) -> Iterator[jax.stages.Traced]:
        """The programs of a run that is not traced: its beginning, answer and sweeps."""
        method, s, options = self.method, self.s, self.options
        if self.on_host or self.is_traced:
            return
        yield (begin := self._begin.trace(*self._beginning(start, source)))
        # Arguments that are committed to a device commit the state too, and JAX compiles a separate
        # program for a committed state.
        leaves = jax.tree.leaves((s, source, options))
        places = (leaf.sharding for leaf in leaves if getattr(leaf, "committed", False))
        place = next((place for place in places if len(place.device_set) == 1), None)
        state = jax.tree.map(lambda leaf: leaf.update(sharding=place), begin.out_info)
        yield from method.family.answer_programs(s, state, self.jit)
        yield self._advance.trace(method, LONGEST_BURST, s, state, options, np.int32(0))

    def jit(self, function: Callable[..., Any], **settings: Hashable) -> Any:
        """`jax.jit` with the back end's compiler options, or on the host the function itself."""
        if self.on_host:
            return function
        options = {} if self.is_traced else ops.compiler_options(self.s)
        if self.method.loops_in_xla(self.options):
            options = workarounds.fully_optimising(options)
        return _jitted(function, *options.items(), **settings)

    def _beginning(self, start: str | None, source: Source) -> tuple[Any, ...]:
        """The arguments of `_begin`."""
        used = np.int32(self._rank) if self._may_pad else None
        if start is None and self._width != self._rank:
            source = padding.resized_model(source, self._width)
        return self.method, start, self._width, self.s, source, self.options, used


def _begin(
    method: Method,
    start: str | None,
    rank: Rank,
    s: Schedule,
    source: Source,
    options: SharedOptions,
    used: Array | None,
) -> State:
    def local(s: Schedule, source: Any, options: SharedOptions) -> State:
        if ops.namespace(s) is not np:
            s, source, options = alike((s, source, options))
        if start is None:
            return method.init(s, method.family.scaled_start(s, source), options)
        more = () if used is None else (used,)
        return method.init(s, dict(method.starts)[start](s, rank, source, *more), options)

    state = ops.spmd(local, s, source, options)
    return state if used is None else padding.cleared(state, used)


def _advance(
    method: Method,
    length: int,
    s: Schedule,
    state: State,
    options: SharedOptions,
    limit: int | None,
) -> Progress:
    """Up to `limit` sweeps: the state, histories of this `length`, and the number of sweeps.

    With `limit=None` it runs all `length` sweeps in a loop that `grad` can reverse.
    """

    def local(s: Schedule, state: State, options: SharedOptions, limit: Any) -> Progress:
        # Inside a caller's `shard_map`, all that a loop carries must vary as any input does.
        s, state, options = alike((s, state, options))

        def sweep(carry: Progress) -> Progress:
            state, past, count = carry
            state = method.step(s, state, options)
            state = state._replace(converged=ops.on_any_shard(s, state.converged))
            past = {name: past[name].at[count].set(score) for name, score in state.scores.items()}
            return varying_like((state, past, count + 1), count)

        def goes_on(carry: Progress) -> Array:
            state, _, count = carry
            return (count < limit) & ~state.converged

        carry = alike((state, {k: jnp.zeros(length, s.dtype) for k in state.scores}, jnp.int32(0)))
        if limit is None:
            return lax.fori_loop(0, length, lambda _, carry: sweep(carry), carry)
        return lax.while_loop(goes_on, sweep, carry)

    return ops.spmd(local, s, state, options, limit)


@functools.lru_cache(maxsize=256)
def _runs_of_kind(*kind: Hashable) -> Iterator[int]:
    """A counter of the runs that share their programs. JAX does not tell what it has compiled."""
    return itertools.count()


@functools.cache
def _jitted(function: Callable[..., Any], *options: tuple[str, int], **settings: Any) -> Any:
    return jax.jit(function, compiler_options=dict(options) or None, **settings)
