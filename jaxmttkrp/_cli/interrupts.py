"""Ctrl-C ends a command with one line, whenever it comes."""

import os
import signal
import sys
import traceback
from types import FrameType
from typing import NoReturn

# 128 plus the signal's number, as a shell reports it.
_STATUS = 130


def report() -> int:
    """Say that the command was interrupted, and return its exit status."""
    print("jaxmttkrp: interrupted", file=sys.stderr, flush=True)
    return _STATUS


def guard_imports() -> None:
    """Let Ctrl-C during an import end the process on the spot.

    A `KeyboardInterrupt` there may be swallowed, become an `ImportError`, or abort an extension.
    """
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _exit_if_importing)


def end_guard() -> None:
    """Put Python's handler back. A solver keeps its last sweep on Ctrl-C only under that one."""
    if signal.getsignal(signal.SIGINT) is _exit_if_importing:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _exit_if_importing(number: int, frame: FrameType | None) -> NoReturn:
    files = (caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
    if "<frozen importlib._bootstrap>" in files:
        os._exit(report())
    raise KeyboardInterrupt
