"""A command in a process of its own, within limits of time and memory."""

import contextlib
import os
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

_ROOT = Path(__file__).resolve().parents[2]
_POLL_SECONDS = 0.02


class Failed(Exception):
    """A command gave no result. The message is short enough for a table's cell."""


class Finished(NamedTuple):
    """What a command printed, and how long its process lived."""

    output: str
    seconds: float


class Limits(NamedTuple):
    """What a process may use before it is stopped."""

    seconds: float
    gigabytes: float

    def run(self, command: Sequence[object], variables: Mapping[str, str]) -> Finished:
        """Run `command` at the root of the checkout, with these environment variables added."""
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
            begin = time.perf_counter()
            with psutil.Popen(
                list(map(str, command)),
                stdout=output,
                stderr=errors,
                env={**os.environ, **variables},
                cwd=_ROOT,
            ) as process:
                try:
                    status = self._wait(process, begin)
                finally:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
            seconds = time.perf_counter() - begin
            output.seek(0)
            errors.seek(0)
            if status:
                cause = errors.read().strip().rpartition("\n")[2] or f"exit status {status}"
                raise Failed("out of memory" if "MemoryError" in cause else f"failed: {cause[:80]}")
            return Finished(output.read(), seconds)

    def _wait(self, process: psutil.Popen, begin: float) -> int:
        while time.perf_counter() - begin < self.seconds:
            with contextlib.suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                return int(process.wait(_POLL_SECONDS))
            # Resident memory, since a limit on address space stops libraries that only reserve it.
            with contextlib.suppress(psutil.NoSuchProcess):
                if process.memory_info().rss > self.gigabytes * 1e9:
                    raise Failed(f"over {self.gigabytes:g} GB")
        raise Failed(f"over {self.seconds:g} s")


def cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
