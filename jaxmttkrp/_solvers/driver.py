"""The one loop that runs every method: as a whole under a JAX transformation, else in bursts."""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import SingleDeviceSharding

from jaxmttkrp._distributed.placement import Placement
from jaxmttkrp._distributed.processes import Processes
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._kernels.vectors import widest_vectors
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import checked_model
from jaxmttkrp._schedule.layout import Array, Schedule
from jaxmttkrp._solvers import dense, starts
from jaxmttkrp._solvers.checkpoint import Checkpoint, describe_run
from jaxmttkrp._solvers.state import Method, State
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.checks import check_norm, checked_amount, checked_choice, checked_int
from jaxmttkrp._util.errors import Interrupted
from jaxmttkrp._util.libraries import is_tracer
from jaxmttkrp._util.memory import check_fits

_LONGEST_BURST = 128


class Watch(NamedTuple):
    """The ways in which a caller follows a run."""

    progress: bool
    callback: Callable[[int, float], object] | None
    checkpoint: StrPath | None


def amount(s: Schedule, name: str, value: Any) -> Array:
    """An option that is a number of zero or more, and that may be traced."""
    if is_tracer(value):
        return value.astype(s.dtype)
    return np.asarray(checked_amount(name, value), dtype=s.dtype)


def run(
    method: Method,
    s: Schedule,
    rank: int,
    key: Any,
    init: Any,
    max_iters: int,
    options: Any,
    watch: Watch,
) -> Any:
    """Check the arguments, and run a method until it converges or `max_iters` sweeps are done."""
    rank, max_iters = checked_int("rank", rank, 1), checked_int("max_iters", max_iters, 1)
    if watch.callback is not None and not callable(watch.callback):
        raise TypeError(f"callback must be callable, not {watch.callback!r}")
    names = [name for name, _ in method.starts]
    name = checked_choice("init", init, names) if isinstance(init, str) else None
    # The state, the result and, for a start that is computed, its wider factors.
    rows = (2 if name in (None, "random") else 4) * sum(s.shape) + method.copies * max(s.shape)
    rows += (2 * len(s.shape) + 4) * rank  # the Gram matrices, and solving with their product
    traced = any(map(is_tracer, jax.tree.leaves((s, key, init, options))))
    processes = Placement(None if traced else s.mesh).processes
    with processes.together():
        check_fits(rows, rank, s.dtype.itemsize, s.shape, ops.first_device(s))
        source = starts.key_words(key) if name else _checked_start(s, init, rank)
        if processes.count > 1:
            ends = {"max_iters": max_iters, "tol": float(options.tol)}
            ends["use of a checkpoint"] = watch.checkpoint is not None
            processes.require_same(describe_run(method, s, rank, name, source, options) | ends)

    if not traced:
        check_norm(float(ops.norm(s)), s.dtype)
    elif s.backend == "numpy":
        raise TypeError("the numpy back end cannot be traced; under jit, vmap or grad use xla")

    if not traced and s.backend != "numpy" and s.mesh is None:
        _prepare(method, name, rank, s, source, options)
    state = _on_backend(_begin, s)(method, name, rank, s, source, options)
    if not any(map(is_tracer, jax.tree.leaves((state, s, options)))):
        checkpoint = None
        if watch.checkpoint is not None:
            about = describe_run(method, s, rank, name, source, options)
            checkpoint = Checkpoint(watch.checkpoint, about, float(options.tol), processes)
        with processes.together():
            return _run_in_bursts(
                method, s, state, max_iters, options, watch, checkpoint, processes
            )
    if watch.progress or watch.callback or watch.checkpoint is not None:
        raise ValueError("progress, callback and checkpoint work only outside jit, vmap and grad")
    exact = not is_tracer(options.tol) and bool(options.tol == 0)
    state, past, count = _advance(
        method, max_iters, s, state, options, None if exact else max_iters
    )
    return method.result(_answer(method, s, state), state, past, count, state.converged)


def _run_in_bursts(
    method: Method,
    s: Schedule,
    state: State,
    max_iters: int,
    options: Any,
    watch: Watch,
    checkpoint: Checkpoint | None,
    processes: Processes,
) -> Any:
    past: dict[str, list[float]] = {name: [] for name in state.scores}
    if checkpoint is not None:
        state, past = checkpoint.resume(state, past)
    scores = past[method.score]
    burst = _burst_length(method, s, state.model.rank, watched=any(processes.share(any(watch))))

    def stopping(pressed: threading.Event) -> bool:
        return any(processes.share(pressed.is_set()))

    def result() -> Any:
        put = np.asarray if s.backend == "numpy" else jax.device_put
        histories = {name: put(np.array(values, s.dtype)) for name, values in past.items()}
        model = _on_backend(_answer, s)(method, s, state)
        return method.result(model, state, histories, put(np.int32(len(scores))), state.converged)

    with _progress_bar(watch.progress, len(scores), max_iters) as bar, _held_interrupt() as pressed:
        while len(scores) < max_iters and not state.converged and not stopping(pressed):
            try:
                done, due = len(scores), np.int32(min(burst, max_iters - len(scores)))
                state, news, count = _on_backend(_advance, s)(
                    method, _LONGEST_BURST, s, state, options, due
                )
                for name, values in news.items():
                    past[name] += np.asarray(values)[: int(count)].tolist()
                _check_finite(method, scores)
                if checkpoint is not None:
                    checkpoint.save_if_due(state, past)
                if bar is not None:
                    bar.set_postfix_str(f"{method.score} {scores[-1]:.6g}", refresh=False)
                    bar.update(len(scores) - done)
                for number in range(done, len(scores)) if watch.callback else ():
                    watch.callback(number + 1, scores[number])  # type: ignore[misc]
            except KeyboardInterrupt:
                if pressed.is_set():
                    raise
                pressed.set()  # a callback raised it, so the state is whole
        if checkpoint is not None:
            checkpoint.save(state, past)
    if stopping(pressed):
        raise Interrupted(result()) if scores else KeyboardInterrupt
    return result()


def _begin(
    method: Method, name: str | None, rank: int, s: Schedule, source: Any, options: Any
) -> State:
    def local(s: Schedule, source: Any, options: Any) -> State:
        if name is None:
            return method.init(s, dense.normalised(ops.namespace(s), source, ops.scale(s)), options)
        return method.init(s, dict(method.starts)[name](s, rank, source), options)

    return ops.spmd(local, s, source, options)


def _advance(
    method: Method, length: int, s: Schedule, state: State, options: Any, due: Any
) -> tuple[State, dict[str, Array], Array]:
    """Up to `due` sweeps: the state, histories of this `length`, and the number of sweeps.

    With `due=None` it runs all `length` sweeps in a loop that `grad` can reverse.
    """
    if s.backend == "numpy":
        state = method.step(s, state, options)
        return state, {name: np.reshape(score, 1) for name, score in state.scores.items()}, 1

    def local(s: Schedule, state: State, options: Any, due: Any) -> Any:
        def sweep(carry: Any) -> Any:
            state, past, count = carry
            state = method.step(s, state, options)
            state = state._replace(converged=ops.on_any_shard(s, state.converged))
            return state, {k: past[k].at[count].set(v) for k, v in state.scores.items()}, count + 1

        carry = state, {k: jnp.zeros(length, s.dtype) for k in state.scores}, jnp.int32(0)
        if due is None:
            return lax.fori_loop(0, length, lambda _, carry: sweep(carry), carry)
        state, past, count = lax.while_loop(lambda c: (c[2] < due) & ~c[0].converged, sweep, carry)
        ran = jnp.arange(length) < count
        return state, {k: jnp.where(ran, past[k], v) for k, v in state.scores.items()}, count

    return ops.spmd(local, s, state, options, due)


def _answer(method: Method, s: Schedule, state: State) -> CPModel:
    return ops.spmd(
        lambda s, state: dense.heaviest_first(ops.namespace(s), method.answer(s, state)), s, state
    )


@functools.cache
def _jitted(function: Callable[..., Any]) -> Any:
    if function is not _advance:
        return jax.jit(function, static_argnums=(0, 1, 2) if function is _begin else 0)
    # The old state's memory is reused: the system is slow to hand out fresh pages.
    return jax.jit(
        _advance, static_argnums=(0, 1), donate_argnums=3, compiler_options=widest_vectors()
    )


_PREPARED: set[int] = set()


def _prepare(
    method: Method, name: str | None, rank: int, s: Schedule, source: Any, options: Any
) -> None:
    """Before a first run, trace the sweep while the other steps compile. JAX keeps it all."""
    leaves, tree = jax.tree.flatten((s, source, options))
    kind = hash((method, name, rank, tree, *((leaf.shape, leaf.dtype) for leaf in leaves)))
    if kind not in _PREPARED:
        _PREPARED.add(kind)
        advance = _jitted(_advance)
        begin = _jitted(_begin).lower(method, name, rank, s, source, options)
        # Arguments that are committed to a device commit the state, and JAX compiles that apart.
        places = (leaf.sharding for leaf in leaves if getattr(leaf, "committed", False))
        place = next((p for p in places if isinstance(p, SingleDeviceSharding)), None)
        state = jax.tree.map(lambda leaf: leaf.update(sharding=place), begin.out_info)
        with ThreadPoolExecutor(1) as pool:
            jobs = [pool.submit(begin.compile)]
            jobs.append(pool.submit(_jitted(_answer).lower(method, s, state).compile))
            advance.lower(method, _LONGEST_BURST, s, state, options, np.int32(0))
        for job in jobs:
            job.result()


def _on_backend(function: Callable[..., Any], s: Schedule) -> Callable[..., Any]:
    return function if s.backend == "numpy" else _jitted(function)


def _checked_start(s: Schedule, init: Any, rank: int) -> CPModel:
    model = checked_model(s, init)
    if model.rank != rank:
        raise ValueError(f"init has rank {model.rank}, but rank is {rank}")
    if not all(is_tracer(array) or np.isfinite(array).all() for array in jax.tree.leaves(model)):
        raise ValueError(f"init holds NaN, or numbers that are infinite in {s.dtype}")
    return model


def _check_finite(method: Method, scores: list[float]) -> None:
    if not np.isfinite(scores[-1]):
        raise ValueError(
            f"{method.name} reached a {method.score} of {scores[-1]} in sweep {len(scores)}: the "
            "values are not finite, or too large or small for this precision"
        )


def _burst_length(method: Method, s: Schedule, rank: int, watched: bool) -> int:
    """Sweeps per compiled call: enough to repay its set-up, few enough to answer Ctrl-C soon.

    It is an estimate and not a timing, since all processes of a run must choose alike.
    """
    seconds = 1e-10 * rank * method.passes * (len(s.shape) * s.nnz + 50 * sum(s.shape))
    # Set-up is mostly mapping fresh memory, which for large factors takes half a sweep's time.
    sweeps = 1 / seconds if watched else max(4 / seconds, min(12 / seconds, 20))
    return int(np.clip(sweeps, 1, _LONGEST_BURST))


@contextlib.contextmanager
def _held_interrupt() -> Iterator[threading.Event]:
    """Turn a first Ctrl-C into an event, so that it cannot strike while the state is in flight."""
    pressed = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def hold(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, hold)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _progress_bar(shown: bool, done: int, total: int) -> Any:
    if not shown:
        return contextlib.nullcontext()
    from tqdm import tqdm

    return tqdm(initial=done, total=total, unit="sweep", leave=False)
