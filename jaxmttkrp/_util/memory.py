"""Refusing work that cannot fit in memory, before any of it is allocated."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil

from jaxmttkrp._util.errors import TooLargeError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(rows: int, rank: int, itemsize: int, shape: Sequence[int], device: Any) -> None:
    """Refuse to hold `rows` factor rows on `device`, which is `None` for the host."""
    needed, room = rows * rank * itemsize, _room(device)
    if needed > room:
        raise TooLargeError(
            f"rank {rank} on shape {tuple(shape)} needs about {needed / 2**30:,.1f} GiB of memory "
            f"for the factors, and {room / 2**30:,.1f} GiB is free; lower the rank, or, if the "
            "indices are raw ids with gaps, renumber them (drop_empty_slices, or --drop-empty)"
        )


def _room(device: Any) -> int:
    stats = None if device is None or device.platform == "cpu" else device.memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats["bytes_in_use"]
    limits = [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
