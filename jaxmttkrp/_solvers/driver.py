"""Running any method: as one loop under a JAX transformation, and else in bursts of sweeps."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmttkrp._distributed.placement import Placement
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import checked_model
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import starts
from jaxmttkrp._solvers.checkpoint import Checkpoint, describe_run
from jaxmttkrp._solvers.degeneracy import warn_if_degenerate
from jaxmttkrp._solvers.loop import LONGEST_BURST, Loop
from jaxmttkrp._solvers.state import Method, SharedOptions, State
from jaxmttkrp._solvers.watch import Watcher
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.checks import (
    check_norm,
    checked_amount,
    checked_choice,
    checked_int,
    checked_modes,
    checked_switch,
)
from jaxmttkrp._util.errors import Interrupted
from jaxmttkrp._util.libraries import is_tracer
from jaxmttkrp._util.memory import check_fits

# Modes by number or by name.
Modes = Iterable[int | str]


class Shared(NamedTuple):
    """The arguments that every solver takes, as the caller gave them. `cp_als` describes them."""

    rank: int
    key: Any
    init: Any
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
    if isinstance(value, bool | np.bool_):
        return tuple(range(len(s.shape) if value else 0))
    return modes(s, name, value)


# The arguments and the scores cross between host and device on purpose, and a few times a run.
@jax.transfer_guard("allow")
def run(method: Method, s: Schedule, options: SharedOptions, shared: Shared) -> Any:
    """Check the arguments, and run a method until it converges or `max_iters` sweeps are done."""
    rank = checked_int("rank", shared.rank, 1)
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
    processes = Placement(None if traced else s.mesh).processes
    with processes.together():
        _check_memory(method, s, rank, start)
        source = starts.key_words(shared.key) if start else _checked_start(s, shared.init, rank)
        if processes.count > 1:
            ends = {"max_iters": max_iters, "tol": float(options.tol), "sort": sort}
            ends["use of a checkpoint"] = shared.checkpoint is not None
            processes.require_same(describe_run(method, s, rank, start, source, options) | ends)
    if not traced:
        check_norm(float(ops.norm(s)), s.dtype)
    elif ops.namespace(s) is np:
        raise TypeError(f"the {s.backend} back end cannot be traced; use another under jit or grad")

    loop = Loop(method, s, options, sort)
    state = loop.begin(start, rank, source)
    # Inside `jit` the state is traced even if no argument is.
    if _is_traced((state, s, options)):
        if shared.progress or shared.callback or shared.checkpoint is not None:
            raise ValueError(
                "progress, callback and checkpoint work only outside jit, vmap and grad"
            )
        state, past, count = loop.whole(state, max_iters)
        return method.result(loop.answer(state), state, past, count, state.converged)

    checkpoint = None
    if shared.checkpoint is not None:
        about = describe_run(method, s, rank, start, source, options)
        checkpoint = Checkpoint(shared.checkpoint, method, about, options, processes)
    watcher = Watcher(method, processes, shared.progress, shared.callback, checkpoint)
    with processes.together():
        result = _run_in_bursts(loop, state, max_iters, watcher)
    warn_if_degenerate(result.model, stacklevel=4)
    return result


def _run_in_bursts(loop: Loop, state: State, max_iters: int, watcher: Watcher) -> Any:
    state = watcher.resume(state)
    burst = _burst_length(loop.method, loop.s, state.model.rank, watcher.is_watched())
    with watcher.watching(max_iters):
        while watcher.sweeps < max_iters and not _converged(state) and not watcher.is_stopping():
            state, news = loop.burst(state, min(burst, max_iters - watcher.sweeps))
            watcher.record(state, news)
        watcher.finish(state)
    interrupted = watcher.is_stopping()
    if interrupted and not watcher.sweeps:
        raise KeyboardInterrupt
    put = np.asarray if ops.namespace(loop.s) is np else jax.device_put
    past = {name: put(np.array(values, loop.s.dtype)) for name, values in watcher.past.items()}
    count = put(np.int32(watcher.sweeps))
    result = loop.method.result(loop.answer(state), state, past, count, state.converged)
    if interrupted:
        raise Interrupted(result)
    return result


def _converged(state: State) -> bool:
    # Waiting raises the error of a failed allocation, where reading alone would hang (JAX 0.10).
    return bool(jax.block_until_ready(state).converged)


def _burst_length(method: Method, s: Schedule, rank: int, watched: bool) -> int:
    """Sweeps per compiled call: enough to repay its set-up, few enough to answer Ctrl-C soon.

    It is an estimate and not a timing, since all processes of a run must choose alike.
    """
    seconds = 1e-10 * rank * method.passes * (len(s.shape) * s.nnz + 50 * sum(s.shape))
    # Set-up is mostly mapping fresh memory, which for large factors takes half a sweep's time.
    sweeps = 1 / seconds if watched else max(4 / seconds, min(12 / seconds, 20))
    return int(np.clip(sweeps, 1, LONGEST_BURST))


def _check_memory(method: Method, s: Schedule, rank: int, start: str | None) -> None:
    # The state, the result and, for a start that is computed, its wider factors.
    rows = (2 if start in (None, "random") else 4) * sum(s.shape) + method.copies * max(s.shape)
    rows += (2 * len(s.shape) + 4) * rank  # the Gram matrices, and solving with their product
    check_fits(rows, rank, s.dtype.itemsize, s.shape, ops.first_device(s))


def _checked_start(s: Schedule, init: Any, rank: int) -> CPModel:
    model = checked_model(s, init)
    if model.rank != rank:
        raise ValueError(f"init has rank {model.rank}, but rank is {rank}")
    arrays = (array for array in jax.tree.leaves(model) if not is_tracer(array))
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError(f"init holds NaN, or numbers that are infinite in {s.dtype}")
    return model


def _is_traced(tree: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))
