"""Keeping the logs of Gloo and of JAX's coordinator out of the command's output.

When the coordinator finds a process dead, native code logs pages and aborts the others, with no
exception that Python could catch. So native stderr goes through this file, run as a script, which
outlives the abort and says it in one line.
"""

import contextlib
import os
import re
import subprocess
import sys
from collections.abc import Iterator

_LOST = (
    b"jaxmttkrp: error: lost contact with another process, or never reached it; "
    b"start all of them again, and a run with --checkpoint resumes\n"
)
_COORDINATOR_LOG = re.compile(
    rb"([IWEF])\d{4} [\d:. ]+ (coordination\w*\.cc|client\.h|client\.cc):"
)


@contextlib.contextmanager
def filtered_native_output() -> Iterator[None]:
    """Drop native stdout and filter native stderr. Python's streams go where they went."""
    sys.stdout.flush()
    with (
        open(os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors) as out,
        open(os.dup(2), "w", 1, sys.stderr.encoding, sys.stderr.errors) as err,
        open(os.devnull, "wb") as nowhere,
        # Its own session keeps Ctrl-C from it.
        subprocess.Popen(
            [sys.executable, "-I", "-S", __file__],
            stdin=subprocess.PIPE,
            stdout=err,
            start_new_session=True,
        ) as script,
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        assert script.stdin is not None
        os.dup2(nowhere.fileno(), 1)
        os.dup2(script.stdin.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(out.fileno(), 1)
            os.dup2(err.fileno(), 2)


def report_lost_contact() -> None:
    """Say that a process is lost, unless native code has. It needs `filtered_native_output`."""
    os.write(2, _LOST)


def _filter() -> None:
    for line in sys.stdin.buffer:
        log = _COORDINATOR_LOG.match(line)
        if line.endswith(_LOST) or (log and log[1] in b"EF"):
            os.write(1, _LOST)
            break
        if not log:
            os.write(1, line)
    sys.stdin.buffer.read()


if __name__ == "__main__":
    _filter()
