"""A progress bar for stages that turn out to be long."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 1.0


@contextlib.contextmanager
def progress(stage: str, total: int | None, unit: str = "") -> Iterator[Callable[[int], None]]:
    """A function that takes the amount of work just done. Any thread may call it.

    The bar appears only on a terminal, once the stage has run for a second, and is erased at the
    end. A short stage therefore never imports tqdm. `total` is `None` if it is unknown.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda amount: None
        return
    due, lock, done, bar = time.monotonic() + _QUIET_SECONDS, threading.Lock(), 0, None

    def advance(amount: int) -> None:
        nonlocal done, bar
        with lock:
            done += amount
            if bar is not None:
                bar.update(amount)
            elif time.monotonic() >= due:
                from tqdm import tqdm

                bar = tqdm(
                    desc=stage, total=total, initial=done, unit=unit, unit_scale=True, leave=False
                )

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
