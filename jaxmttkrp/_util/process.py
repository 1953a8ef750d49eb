"""What the package must know of its process: when it was imported, and whether that was forked."""

import contextlib
import os
import sys
import time

IMPORT_TIME = time.time()

_jax_has_started = False
_is_fork_of_jax = False


def check_jax_can_run() -> None:
    """Call this before computing with JAX. In a fork that lacks JAX's threads, that would hang."""
    global _jax_has_started
    if _is_fork_of_jax:
        raise RuntimeError(
            "this process was forked after JAX had started, and lacks its threads; start workers "
            "with multiprocessing.get_context('spawn'), or use backend='numpy' in them"
        )
    _jax_has_started = True


def _before_fork() -> None:
    """The caller's own code may have started JAX. Linux shows that in the names of threads."""
    global _jax_has_started
    if "jax" in sys.modules and not _jax_has_started and os.path.isdir("/proc/self/task"):
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(OSError), open(f"/proc/self/task/{thread}/comm", "rb") as name:
                _jax_has_started |= name.read().startswith(b"tf_XLA")


def _in_child() -> None:
    global _is_fork_of_jax
    _is_fork_of_jax = _jax_has_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
