"""The memory check sees the limits of cgroups and of `ulimit`, and what is in use under them."""

import sys
from types import SimpleNamespace

import psutil
import pytest

from jaxmttkrp import TooLargeError
from jaxmttkrp._util import memory

GIB = 2**30


def assert_room(gibibytes, bound):
    def check(needed):
        memory.require("it", {"this": int(needed * GIB)}, "so there")

    check(gibibytes - 0.2)
    with pytest.raises(TooLargeError, match=f"{gibibytes:.1f} GiB is free .*{bound}"):
        check(gibibytes + 0.2)


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Makes the cgroups of a machine with 64 GiB free."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GIB))
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_MOUNTS", tmp_path)

    def cgroups(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return cgroups


def test_without_cgroups_the_machine_is_the_limit(cgroups):
    assert_room(64, "machine")


def test_a_limit_above_the_own_cgroup_counts_less_what_is_in_use(cgroups):
    cgroups(
        {
            "own": "0::/slurm/job/step",
            "slurm/memory.max": 32 * GIB,
            "slurm/job/memory.max": 8 * GIB,
            "slurm/job/memory.current": 6 * GIB,
            "slurm/job/memory.stat": f"anon {3 * GIB}\nactive_file {GIB}\ninactive_file {2 * GIB}",
            "slurm/job/step/memory.max": "max",
            "slurm/other/memory.max": GIB,
        }
    )
    assert_room(5, "cgroup")


@pytest.mark.parametrize("folder", ["memory/docker/abc", "memory"], ids=["host", "container"])
def test_cgroups_of_version_1(cgroups, folder):
    cgroups(
        {
            "own": "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n0::/",
            f"{folder}/memory.limit_in_bytes": 8 * GIB,
            f"{folder}/memory.usage_in_bytes": 6 * GIB,
            f"{folder}/memory.stat": f"inactive_file 0\ntotal_inactive_file {GIB}",
            "memory/other/memory.limit_in_bytes": GIB,
        }
    )
    assert_room(3, "cgroup")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces them")
@pytest.mark.parametrize(("flag", "limit", "usage"), [("-v", "AS", "vms"), ("-d", "DATA", "data")])
def test_a_ulimit_counts_less_what_is_in_use(cgroups, flag, limit, usage):
    process, resource = psutil.Process(), getattr(psutil, f"RLIMIT_{limit}")
    before = process.rlimit(resource)
    process.rlimit(resource, (getattr(process.memory_info(), usage) + 2 * GIB, before[1]))
    try:
        assert_room(2, f"ulimit {flag}")
    finally:
        process.rlimit(resource, before)
