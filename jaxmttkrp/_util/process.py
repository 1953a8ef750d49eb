"""When the package was imported, and whether the process has been forked since JAX started."""

import contextlib
import os
import sys
import time

IMPORT_TIME = time.time()

_jax_has_started = False
_is_fork_of_jax = False


def check_jax_can_run() -> None:
    """Raise an error in a forked process that lacks JAX's threads, where computing would hang."""
    global _jax_has_started
    if _is_fork_of_jax:
        raise RuntimeError(
            "this process was forked after JAX had started, and lacks its threads; start workers "
            "with multiprocessing.get_context('spawn'), or use backend='numpy' in them"
        )
    _jax_has_started = True


def _before_fork() -> None:
    """Note whether the caller's own code has started JAX, as Linux's names of threads show."""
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
