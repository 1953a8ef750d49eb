"""NumPy work on several cores. Its gathers and sorts release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

# Every NumPy call releases and retakes the GIL, so with smaller chunks threads would queue for it.
CHUNK = 1 << 18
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


def chunks(count: int, size: int = CHUNK) -> list[slice]:
    """Consecutive ranges of `count` items, each of `size` but the last."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def map_chunks(function: Callable[[slice], Result], count: int, width: int = 1) -> Sequence[Result]:
    """`function` of each cache-sized range of `count` items that have `width` elements each."""
    return map_on_cores(function, chunks(count, CHUNK // width))


def map_on_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map` on all cores, or in this thread if the items are too few to pay for others."""
    threads = min(usable_cores(), len(items) // 2) if len(items) > 3 else 1
    if threads == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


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


def map_shares(function: Callable[[int, slice], Result], count: int, threads: int) -> list[Result]:
    """`function` of each thread's number, and of its equal share of `count` items."""

    def run(thread: int) -> Result:
        return function(thread, slice(count * thread // threads, count * (thread + 1) // threads))

    return list(map_ahead(run, range(threads), threads)) if threads > 1 else [run(0)]


def reuse_freed_memory() -> None:
    """Call this before a long loop whose every turn makes temporaries of a few megabytes.

    Once it has freed a large array, glibc keeps smaller ones for reuse. Until then each temporary
    is fresh pages, and faulting those in takes as long as the work on them.
    """
    np.empty(1 << 24, np.uint8)


def take(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`array[positions]` for positions that are in bounds."""
    out = np.empty(len(positions), array.dtype)
    map_chunks(lambda part: array.take(positions[part], out=out[part], mode="clip"), len(out))
    return out
