"""Earlier output survives whatever happens to a write."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from jaxmttkrp import CPModel, SparseTensor
from jaxmttkrp._io import atomic
from jaxmttkrp._io.atomic import atomic_write, check_writable
from jaxmttkrp._io.model_files import save_model
from jaxmttkrp._io.tensor_files import save

resource = pytest.importorskip("resource")

# The module is run from its file, as importing the package would take most of the test's time.
WRITER = """
import itertools, runpy, sys
atomic_write = runpy.run_path(sys.argv[1])["atomic_write"]
for turn in itertools.count():
    with atomic_write(sys.argv[2]) as file:
        for _ in range(8):
            file.write(bytes([turn % 256]) * 10_000)
            print(flush=True)
            sys.stdin.readline()
"""


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("steps", [0, 7, 8, 13, 24])
def test_sigkill_leaves_a_whole_file(tmp_path, steps):
    (path := tmp_path / "x").write_bytes(b"e" * 80_000)
    command = [sys.executable, "-I", "-c", WRITER, atomic.__file__, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdin.write(b"\n" * steps)
        writer.stdin.flush()
        for _ in range(max(steps, 1)):
            writer.stdout.readline()
        writer.kill()
    assert writer.returncode == -signal.SIGKILL
    data = path.read_bytes()
    assert data == data[:1] * 80_000


@pytest.mark.parametrize("name", ["x.tns", "x.tns.gz", "x.bin", "x.npz", "model", "model.npz"])
def test_a_full_disk_changes_nothing(tmp_path, name):
    def write(length):
        values = np.random.default_rng(length).random(length)
        if name.startswith("model"):
            # The first factor fits, and must not replace the earlier one either.
            save_model(tmp_path / name, CPModel(values[:1], [values[:2, None], values[:, None]]))
        else:
            save(tmp_path / name, SparseTensor(np.c_[:length, :length], values))

    write(2)
    before = snapshot(tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match=f"cannot write .*{name}"):
            write(5_000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert snapshot(tmp_path) == before


def test_links_and_permissions_are_kept(tmp_path):
    (link := tmp_path / "link").symlink_to(target := tmp_path / "target")
    (usual := tmp_path / "usual").touch()
    with atomic_write(link) as file:
        file.write(b"1")
    assert target.stat().st_mode == usual.stat().st_mode
    target.chmod(0o600)
    with atomic_write(link) as file:
        file.write(b"2")
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"2", 0o600)


def test_an_open_descriptor_is_written_through(tmp_path):
    with open(tmp_path / "log", "w+b") as log:
        with atomic_write(f"/dev/fd/{log.fileno()}") as file:
            file.write(b"1")
        assert os.pread(log.fileno(), 9, 0) == b"1"


def test_check_writable(tmp_path):
    check_writable(tmp_path / ("x" * 255))
    assert not snapshot(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"cannot write .*missing/x"):
        check_writable(tmp_path / "missing" / "x")
    with pytest.raises(IsADirectoryError, match="cannot write"):
        check_writable(tmp_path)
