"""The estimates of memory against measured peaks, and the refusals that rest on them."""

import json
import re
import struct
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._building.memory import schedule_bytes
from jaxmttkrp._cli import main
from jaxmttkrp._formats.csf import fiber_counts
from jaxmttkrp._solvers import memory
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util import memory as system

# It prints both estimates, and how far a run's resident memory then rises.
MEASURE = """
import json, re, sys, jax, numpy as np, jaxmttkrp as jm
from pathlib import Path
from jaxmttkrp._methods import METHODS
from jaxmttkrp._solvers import memory
from jaxmttkrp._util.memory import Room

def status(name):
    return int(re.search(name + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) << 10

listing, shape, rng = METHODS[sys.argv[1]], (600_000, 300_000, 50), np.random.default_rng(0)
coords = np.unique(rng.integers(0, shape, (300_000, 3)), axis=0)
s = jm.build_schedule(jm.SparseTensor(coords, rng.integers(1, 6, len(coords)), shape))
early, figures = memory.solver_bytes(listing.method(), shape, 32, 4), []
memory.room = lambda device: Room(early, "")

def check_fits(free, shape, rank, solver):  # the programs are compiled by now, and have not run
    Path("/proc/self/clear_refs").write_text("5")
    figures.extend([solver, status("VmRSS")])

memory.check_fits = check_fits
jax.block_until_ready(listing.solver()(s, 32, max_iters=1, **json.loads(sys.argv[2])))
print(json.dumps([early, figures[0], status("VmHWM") - figures[1]]))
"""


def slow(*args):
    return pytest.param(*args, marks=pytest.mark.slow)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("als", {}),
        slow("als", {"accelerate": True, "nonnegative": True}),
        slow("als", {"init": "svd"}),
        slow("apr", {}),
        slow("complete", {"init": "random"}),
        slow("gcp", {"loss": "poisson"}),
        slow("implicit", {"weight": 1.0, "reg": 1.0}),
    ],
)
def test_the_estimates_hold_against_a_measured_peak(method, options, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "False")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    command = [sys.executable, "-W", "ignore", "-c", MEASURE, method, json.dumps(options)]
    early, compiled, peak = json.loads(subprocess.check_output(command))
    assert 0.95 * peak < compiled < 1.2 * peak
    # The early estimate knows no options, and only spares the wait for a sure refusal.
    assert early < 1.2 * peak
    assert early > 0.7 * peak or (method == "als" and options)


@pytest.mark.parametrize(
    ("shape", "skew"), [((300_000, 70_000, 50), 1), ((400, 300, 1000), 3), ((50_000, 90_000), 2)]
)
def test_the_estimate_of_a_schedule_is_near_its_size(shape, skew):
    rng = np.random.default_rng(0)
    coords = (rng.random((400_000, len(shape))) ** skew * shape).astype(int)
    x = jm.SparseTensor(coords, rng.random(len(coords)), shape)
    mesh = jax.make_mesh((1,), ("d",), devices=jax.devices("cpu")[:1])  # its sizes are not rounded
    size = jm.build_schedule(x, backend="llvm", mesh=mesh).nbytes
    estimate = schedule_bytes(shape, x.nnz, 4, fiber_counts(Entries.of(x)))
    assert estimate == pytest.approx(size, rel=0.15)
    assert schedule_bytes(shape, x.nnz, 4) < size


def test_the_rank_that_a_refusal_names_fits(monkeypatch):
    s = jm.build_schedule(jm.SparseTensor([[0, 0], [1_000_000, 1]], [1, 2]))
    monkeypatch.setattr(memory, "room", lambda device: system.Room(42 << 20, "here"))
    with pytest.raises(jm.TooLargeError, match="would fit") as refusal:
        jm.cp_als(s, 32)
    rank = int(re.search(r"rank (\d+) would fit", str(refusal.value))[1])
    assert rank == 10
    assert jm.cp_als(s, rank, max_iters=1).model.rank == rank


def test_a_file_is_refused_by_its_header_before_it_is_read(tmp_path, capsys):
    # Its only value is NaN, which reading would report.
    header = struct.pack("=iQQ4I", 0, 4, 4, 2, 2_000_000_000, 5, 1)
    (tmp_path / "x.bin").write_bytes(header + struct.pack("=IIf", 0, 0, np.nan))
    assert main(["cpd", str(tmp_path / "x.bin"), "-r", "9999", "--nowrite"]) == 1
    assert "GiB of memory" in capsys.readouterr().err


def test_a_schedule_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(system, "SURELY_FITS", 0)
    monkeypatch.setattr(system, "room", lambda device: system.Room(1000, "here"))
    with pytest.raises(jm.TooLargeError, match=r"scheduling 400 nonzeros needs .* the schedule"):
        jm.build_schedule(np.ones((20, 20)), backend="numpy")


def test_reading_stops_when_memory_runs_short(tmp_path, monkeypatch):
    (tmp_path / "x.tns").write_text("".join(f"{i} 1 1\n" for i in range(1, 99)))
    monkeypatch.setattr("jaxmttkrp._tensor.columns._CHECKED_EVERY", 64)
    monkeypatch.setattr(system, "SURELY_FITS", 0)
    monkeypatch.setattr(system, "room", lambda device: system.Room(1000, "here"))
    with pytest.raises(jm.TooLargeError, match="several machines"):
        jm.load(tmp_path / "x.tns")
