"""NumPy work on several cores. Its gathers and sorts release the interpreter's lock."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

# Every NumPy call hands the lock over, so smaller chunks would leave threads waiting for it.
_CHUNK = 1 << 18
_MOST_THREADS = 8

Item = TypeVar("Item")
Result = TypeVar("Result")


def usable_cores() -> int:
    """The number of threads worth starting."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("PJRT_NPROC", "")  # which `-t` sets, and XLA obeys
    return max(
        1, min(cores or 1, int(limit) if limit.isdecimal() else _MOST_THREADS, _MOST_THREADS)
    )


def map_chunks(function: Callable[[slice], Result], count: int, width: int = 1) -> Sequence[Result]:
    """`function` of each cache-sized range of `count` items that have `width` elements each."""
    size = _CHUNK // width
    chunks = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    threads = min(usable_cores(), len(chunks) // 2)
    if threads <= 1:
        return list(map(function, chunks))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, chunks))


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int = 1
) -> Iterator[Result]:
    """`map`, with the next results made in the background while the caller works on this one.

    At most two results for each thread exist at once.
    """
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) == 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def take(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`array[positions]` for positions that are in bounds."""
    out = np.empty(len(positions), array.dtype)
    map_chunks(lambda part: array.take(positions[part], out=out[part], mode="clip"), len(out))
    return out
