"""What follows a run between its bursts: its history, a bar, a callback, a checkpoint, Ctrl-C."""

import contextlib
import math
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from jaxmttkrp._distributed.processes import Processes
from jaxmttkrp._solvers.checkpoint import Checkpoint, History
from jaxmttkrp._solvers.loop import Loop
from jaxmttkrp._solvers.state import State


class Watcher:
    """The watcher of one run. All processes of that run must make the same calls."""

    def __init__(
        self,
        loop: Loop,
        processes: Processes,
        progress: bool,
        callback: Callable[[int, float], object] | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.past: History = {}
        self._loop, self._listing = loop, loop.method.listing
        self._processes = processes
        self._progress = progress
        self._callback = callback
        self._checkpoint = checkpoint
        self._bar: Any = None
        self._pressed = threading.Event()

    @property
    def sweeps(self) -> int:
        """How many are done, those in the checkpoint included."""
        return len(self.past[self._listing.score])

    def is_watched(self) -> bool:
        """Whether any process has a progress bar, a callback or a checkpoint."""
        return any(self._processes.share(any((self._progress, self._callback, self._checkpoint))))

    def is_stopping(self) -> bool:
        """Whether Ctrl-C was pressed, in any process."""
        return any(self._processes.share(self._pressed.is_set()))

    def resume(self, first: State) -> State:
        """The state to go on from: the checkpoint's, if there is one."""
        self.past = {name: [] for name in first.scores}
        if self._checkpoint is None:
            return first
        state, self.past = self._checkpoint.resume(self._loop.stored(first), self.past)
        return self._loop.restored(state)

    @contextlib.contextmanager
    def watching(self, max_iters: int) -> Iterator[None]:
        """The block in which the bar shows, and in which a first Ctrl-C is held."""
        with contextlib.ExitStack() as stack:
            if self._progress:
                from tqdm import tqdm

                bar = tqdm(initial=self.sweeps, total=max_iters, unit="sweep", leave=False)
                self._bar = stack.enter_context(bar)
            stack.enter_context(_held_interrupt(self._pressed))
            yield

    def record(self, state: State, news: History) -> None:
        """Take in a burst's scores, and the state after it."""
        name, done = self._listing.score, self.sweeps
        for key, values in news.items():
            self.past[key] += values
        if not math.isfinite(last := news[name][-1]):
            raise ValueError(
                f"{self._listing.function_name} reached a {name} of {last} in sweep {self.sweeps}: "
                "the values are not finite, or too large or small for this precision"
            )
        if self._checkpoint is not None:
            self._checkpoint.save_if_due(self._loop.stored(state), self.past)
        if self._bar is not None:
            self._bar.set_postfix_str(f"{name} {last:.6g}", refresh=False)
            self._bar.update(self.sweeps - done)
        if self._callback is not None:
            try:
                for number, score in enumerate(news[name], done + 1):
                    self._callback(number, score)
            except KeyboardInterrupt:
                if self._pressed.is_set():
                    raise
                self._pressed.set()  # the callback raised it, so the state is whole

    def finish(self, state: State) -> None:
        """Keep the last state."""
        if self._checkpoint is not None:
            self._checkpoint.save(self._loop.stored(state), self.past)


@contextlib.contextmanager
def _held_interrupt(pressed: threading.Event) -> Iterator[None]:
    """Turn a first Ctrl-C into an event, so that it cannot interrupt an update of the state."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def hold(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
