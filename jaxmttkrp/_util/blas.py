"""Limiting BLAS's threads, which is a setting of the whole process."""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_is_limited = threading.Lock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A block in which BLAS has one thread. One that starts inside another changes nothing."""
    with contextlib.ExitStack() as stack:
        # It would otherwise take the limit of 1 for the setting to restore.
        if _is_limited.acquire(blocking=False):
            stack.callback(_is_limited.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # which loads the LAPACK that JAX calls
    return ThreadpoolController()
