"""Refusing work that cannot fit in memory, before any of it is allocated."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from jaxmttkrp._util.errors import TooLargeError

if TYPE_CHECKING:
    import jax

# Asking the system for its free memory takes as long as a pass over this many bytes.
SURELY_FITS = 1 << 26

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_MOUNTS = Path("/sys/fs/cgroup")


class _CgroupNames(NamedTuple):
    """A cgroup's files of limit and usage, and the keys of its page cache in `memory.stat`."""

    limit: str
    usage: str
    page_cache: tuple[str, str]


# The keys are cgroup controllers, which are also their folders' names. Cgroups v2 has the key "".
_CGROUP_NAMES = {
    "": _CgroupNames("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": _CgroupNames(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


class Room(NamedTuple):
    """A number of free bytes, and a phrase for messages that names the limit behind it."""

    free: int
    bound: str

    def refuse(self, task: str, needs: Mapping[str, int], advice: str) -> NoReturn:
        """Raise `TooLargeError` for a task. `needs` lists its bytes by purpose."""
        parts = ", ".join(f"{size / 2**30:,.1f} for {use}" for use, size in needs.items() if size)
        raise TooLargeError(
            f"{task} needs about {sum(needs.values()) / 2**30:,.1f} GiB of memory ({parts}), and "
            f"{max(self.free, 0) / 2**30:,.1f} GiB is free {self.bound}; {advice}"
        )


def require(task: str, needs: Mapping[str, int], advice: str) -> None:
    """Refuse a task on the host unless its `needs`, in bytes for each purpose, are free."""
    if (total := sum(needs.values())) > SURELY_FITS and total > (free := room(None)).free:
        free.refuse(task, needs, advice)


def room(device: "jax.Device | None") -> Room:
    """What is free on a device, which is `None` for the host."""
    stats = None if device is None or device.platform == "cpu" else device.memory_stats()
    if stats and "bytes_limit" in stats:
        return Room(stats["bytes_limit"] - stats["bytes_in_use"], "on the device")
    import psutil  # late, since a small run never asks

    machine = Room(psutil.virtual_memory().available, "on this machine")
    return min([machine, *_cgroup_rooms(), *_ulimit_rooms()])


def _cgroup_rooms() -> Iterator[Room]:
    """The free memory in this process's cgroup and in each of its ancestors.

    Slurm, for one, sets its limit on the job, which is an ancestor of the step's cgroup.
    """
    try:
        lines = _OWN_CGROUPS.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        own = PurePosixPath(path.lstrip("/"))
        for controller in _CGROUP_NAMES.keys() & controllers.split(","):
            for group in (own, *own.parents):
                # A container sees only some of these folders, and no limit reads as "max".
                with contextlib.suppress(OSError, ValueError):
                    folder = _CGROUP_MOUNTS / controller / group
                    yield _cgroup_room(folder, _CGROUP_NAMES[controller])


def _cgroup_room(folder: Path, names: _CgroupNames) -> Room:
    free = int((folder / names.limit).read_text())
    with contextlib.suppress(OSError):
        free -= int((folder / names.usage).read_text())
        # The usage counts cached files, which the kernel drops when it needs the room.
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        free += sum(int(stats.get(key, 0)) for key in names.page_cache)
    return Room(free, "under the cgroup's limit")


def _ulimit_rooms() -> Iterator[Room]:
    import psutil

    if not psutil.LINUX:
        return
    process = psutil.Process()
    used = process.memory_info()
    limits = (("-v", psutil.RLIMIT_AS, used.vms), ("-d", psutil.RLIMIT_DATA, used.data))
    for flag, resource, usage in limits:
        limit, _ = process.rlimit(resource)
        if limit != psutil.RLIM_INFINITY:
            yield Room(limit - usage, f"under `ulimit {flag}`")
