"""Running any method: as one loop under a JAX transformation, and else in bursts of sweeps."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmttkrp._distributed.processes import Processes
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._io.model_files import Described
from jaxmttkrp._methods.options import plain_options
from jaxmttkrp._methods.results import Result, with_options
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import checked_model
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import starts
from jaxmttkrp._solvers.checkpoint import Checkpoint, describe_run
from jaxmttkrp._solvers.loop import LONGEST_BURST, Loop
from jaxmttkrp._solvers.memory import check_run
from jaxmttkrp._solvers.state import Histories, Method, Rank, SharedOptions, State
from jaxmttkrp._solvers.watch import Watcher
from jaxmttkrp._tensor.matching import Axes, rearranged
from jaxmttkrp._tensor.model import Model
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.checks import (
    check_norm,
    checked_amount,
    checked_choice,
    checked_int,
    checked_modes,
    checked_switch,
)
from jaxmttkrp._util.errors import Interrupted, warn
from jaxmttkrp._util.libraries import is_tracer

# Modes by number or by name.
Modes = Iterable[int | str]


class Shared(NamedTuple):
    """The arguments that every solver takes, as the caller gave them. `cp_als` describes them."""

    rank: object
    key: starts.Key
    init: object
    max_iters: int
    tol: float
    fixed_modes: Modes
    sort: bool
    progress: bool
    callback: Callable[[int, float], object] | None
    checkpoint: StrPath | None


def amount(s: Schedule, name: str, value: Any) -> Array:
    """An option that is a number of zero or more, and that may be traced."""
    if is_tracer(value):
        return value.astype(s.dtype)
    return np.asarray(checked_amount(name, value), dtype=s.dtype)


def modes(s: Schedule, name: str, value: Modes) -> tuple[int, ...]:
    """An option that lists modes, by number or by name."""
    return checked_modes(name, value, len(s.shape), s.mode_names)


def all_or_some_modes(s: Schedule, name: str, value: bool | Modes) -> tuple[int, ...]:
    """An option that lists modes, or is `True` for all of them."""
    return checked_modes(name, value, len(s.shape), s.mode_names, or_all=True)


def check_nonnegative_fixed(s: Schedule, init: object, fixed_modes: tuple[int, ...]) -> None:
    """For a model with no negative entry, refuse to keep a factor of `init` that has one."""
    for mode in () if isinstance(init, str) else fixed_modes:
        factor = checked_model(s, _by_label(s, init)).factors[mode]
        if not is_tracer(factor) and jax.device_get(factor).min() < 0:
            raise ValueError(f"cannot keep factor {mode} of init: it has negative entries")


def run(method: Method, s: Schedule, options: SharedOptions, shared: Shared) -> Any:
    """Check the arguments, and run a method until it converges or `max_iters` sweeps are done.

    It returns a `method.result`.
    """
    # The arguments and the scores cross between host and device on purpose, a few times a run.
    with jax.transfer_guard("allow"):
        result, warning = _run(method, s, options, shared)
    if warning is not None:
        warn(str(warning), type(warning))
    return result


def _run(
    method: Method, s: Schedule, options: SharedOptions, shared: Shared
) -> tuple[Result, Warning | None]:
    rank = method.family.checked_rank(s, shared.rank)
    max_iters = checked_int("max_iters", shared.max_iters, 1)
    sort = checked_switch("sort", shared.sort)
    options = dataclasses.replace(
        options,
        tol=amount(s, "tol", shared.tol),
        fixed_modes=modes(s, "fixed_modes", shared.fixed_modes),
    )
    if shared.callback is not None and not callable(shared.callback):
        raise TypeError(f"callback must be callable, not {shared.callback!r}")
    start = None
    if isinstance(shared.init, str):
        start = checked_choice("init", shared.init, [name for name, _ in method.starts])

    traced = _is_traced((s, shared.key, shared.init, options))
    processes = Processes(() if traced or s.mesh is None else s.mesh.devices.flat)
    with processes.together():
        source = starts.key_words(shared.key) if start else _given(method, s, shared.init, rank)
        loop = Loop(method, s, rank, options, sort, traced)
        check_run(method, s, rank, loop.programs(start, source))
        if processes.count > 1:
            ends = {"max_iters": max_iters, "tol": float(options.tol), "sort": sort}
            ends["use of a checkpoint"] = shared.checkpoint is not None
            processes.require_same(describe_run(method, s, rank, start, source, options) | ends)

    if not traced:
        check_norm(float(ops.norm(s)), s.dtype)
        loop.prepare(start, source)
    elif loop.on_host:
        raise TypeError(f"the {s.backend} back end cannot be traced; use another under jit or grad")
    state = loop.begin(start, source)
    if loop.is_traced:
        if shared.progress or shared.callback or shared.checkpoint is not None:
            raise ValueError(
                "progress, callback and checkpoint work only outside jit, vmap and grad"
            )
        return _result(loop, *loop.traced(state, max_iters)), None

    checkpoint = None
    if shared.checkpoint is not None:
        about = describe_run(method, s, rank, start, source, options)
        checkpoint = Checkpoint(shared.checkpoint, method, about, options, processes)
    watcher = Watcher(loop, processes, shared.progress, shared.callback, checkpoint)
    with processes.together():
        state = _run_in_bursts(loop, state, max_iters, watcher)
        if (interrupted := watcher.is_stopping()) and not watcher.sweeps:
            raise KeyboardInterrupt
        model, warning = loop.answer(state)
        past = {name: np.array(values, s.dtype) for name, values in watcher.past.items()}
        record = past, np.asarray(watcher.sweeps, np.int32)
        past, count = record if loop.on_host else jax.device_put(record)
        result = _result(loop, jax.block_until_ready(model), state, past, count)
        if interrupted:
            raise Interrupted(result)
    return result, warning


def _result(loop: Loop, model: Model, state: State, past: Histories, count: Array) -> Result:
    method, listing = loop.method, loop.method.listing
    own = state.scores[listing.score], past[listing.score]
    scores = method.scores(state, past) if method.scores else own
    result = method.result._make((model, *scores, count, state.converged))
    options = {name: getattr(loop.options, name) for name in listing.defaults}
    return with_options(result, plain_options(listing, options, len(loop.s.shape)))


def _run_in_bursts(loop: Loop, state: State, max_iters: int, watcher: Watcher) -> State:
    state = watcher.resume(state)
    width = loop.method.family.width(state.model.rank)
    burst = _burst_length(loop.method, loop.s, width, watcher.is_watched())
    with watcher.watching(max_iters):
        # The first state cannot have converged, so the first burst is dispatched without waiting
        # for it.
        while watcher.sweeps < max_iters and not watcher.is_stopping():
            if watcher.sweeps and state.converged:
                break
            state, news = loop.burst(state, min(burst, max_iters - watcher.sweeps))
            watcher.record(state, news)
        watcher.finish(state)
    return state


def _burst_length(method: Method, s: Schedule, width: int, watched: bool) -> int:
    """Sweeps per compiled call: enough to repay its set-up, few enough to answer Ctrl-C soon.

    It is an estimate and not a timing, since all processes of a run must choose alike.
    """
    seconds = (
        1e-10 * width * method.passes * (len(s.shape) * ops.rough_count(s) + 50 * sum(s.shape))
    )
    # Set-up is mostly mapping fresh memory, which for large factors takes half a sweep's time.
    sweeps = 1 / seconds if watched else max(4 / seconds, min(12 / seconds, 20))
    return int(np.clip(sweeps, 1, LONGEST_BURST))


def _given(method: Method, s: Schedule, init: object, rank: Rank) -> Model:
    """The caller's start, checked."""
    model = method.family.checked_start(s, _by_label(s, init))
    if model.rank != rank:
        raise ValueError(f"init has rank {model.rank}, but rank is {rank}")
    arrays = (array for array in jax.tree.leaves(model) if not is_tracer(array))
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError(f"init holds NaN, or numbers that are infinite in {s.dtype}")
    return model


def _by_label(s: Schedule, init: object) -> object:
    """A labelled start with its rows where the tensor has their labels. Any other stays."""
    if isinstance(init, Described) and s._labels is not None:
        model: Any = init.model  # of either kind
        return rearranged(model, init._axes, Axes(s.mode_names, s._labels))
    return init


def _is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
