"""NumPy work on several cores. Its gathers and sorts release the interpreter's lock."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

# Every NumPy call hands the lock over, so smaller chunks would leave threads waiting for it.
_CHUNK = 1 << 18
_MOST_THREADS = 8

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_chunks(function: Callable[[slice], Result], count: int, width: int = 1) -> Sequence[Result]:
    """`function` of each cache-sized range of `count` items that have `width` elements each."""
    size = _CHUNK // width
    chunks = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, _MOST_THREADS, len(chunks) // 2)
    if threads <= 1:
        return list(map(function, chunks))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, chunks))


def map_ahead(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`, with the next result made in the background while the caller works on this one."""
    with ThreadPoolExecutor(1) as pool:
        pending = deque(pool.submit(function, item) for item in items[:1])
        for item in items[1:]:
            pending.append(pool.submit(function, item))
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def take(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`array[positions]` for positions that are in bounds."""
    out = np.empty(len(positions), array.dtype)
    map_chunks(lambda part: array.take(positions[part], out=out[part], mode="clip"), len(out))
    return out
