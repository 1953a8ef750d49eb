"""`jaxmttkrp cpd` over several devices and processes."""

import json
import socket

import jax
import pytest

import jaxmttkrp as jm
from jaxmttkrp._cli import main, runtime
from tests.distributed.support import finished, free_address, heavy_slice_tensor, started
from tests.support import assert_close

X = heavy_slice_tensor()
LOST = "jaxmttkrp: error: lost contact with another process"


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def cpd(tmp_path, cache):
    """Starts the command in some processes, each in a folder of its own."""
    jm.save(tmp_path / "x.tns", X)

    def cpd(count, *options):
        address = free_address()
        shared = ["-m", "jaxmttkrp", "cpd", tmp_path / "x.tns", "-r", 3, "--tol", 0, *options]
        shared += ["--format", "coo"]  # the quickest to compile
        shared += ["--coordinator", address, "--bind-address", address, "--num-processes", count]
        commands = [[*shared, "--process-id", me] for me in range(count)]
        return started(commands, [tmp_path / str(me) for me in range(count)], cache)

    return cpd


def on_host(sweeps, starts=1):
    return jm.best_of(jm.build_schedule(X, backend="numpy"), 3, starts, max_iters=sweeps, tol=0)


def test_only_process_0_prints_and_writes(cpd, tmp_path):
    with cpd(2, "-i", 4, "--starts", 2, "--json") as processes:
        (out, errors, status), other = map(finished, processes)
    assert status == 0, errors
    report = json.loads(out)
    assert (report["shape"], report["nnz"]) == (list(X.shape), X.nnz)
    assert_close(report["fits"], on_host(4, starts=2).fits, 1e-4)
    assert sorted(path.name for path in (tmp_path / "0").iterdir()) == sorted(report["files"])
    assert other == ("", "", 0)
    assert not list((tmp_path / "1").iterdir())


def test_a_killed_process_stops_the_other_and_the_run_resumes(cpd, tmp_path):
    firsts = []
    for victim in (0, 1):
        with cpd(2, "-i", 10**8, "-v", "--checkpoint", "run.npz") as processes:
            first = next(line for line in processes[0].stdout if line.startswith("  sweep"))
            processes[victim].kill()
            _, errors, status = finished(processes[1 - victim])
        assert status != 0
        assert errors.startswith(LOST)
        assert errors.count("\n") == 1
        firsts.append(int(first.split()[1]))
    assert 1 == firsts[0] < firsts[1]

    s, sweeps = jm.build_schedule(X, backend="numpy"), firsts[1] + 3
    alone = jm.cp_als(s, 3, max_iters=sweeps, tol=0, checkpoint=tmp_path / "0" / "run.npz")
    assert_close(alone.fits[:sweeps], on_host(sweeps).fits, 1e-4)


def test_an_output_that_process_0_cannot_write_stops_both(cpd):
    with cpd(2, "-o", "absent/model.npz") as processes:
        for out, errors, status in map(finished, processes):
            assert (out, errors.count("\n"), status) == ("", 1, 1)
            assert "absent" in errors


@pytest.fixture
def here(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, which must join no others and keep its own settings."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(runtime, "keep_compilations", lambda: None)
    monkeypatch.delattr("jax.distributed.initialize")
    jm.save(tmp_path / "x.tns", X)

    def here(options):
        status = main(["cpd", str(tmp_path / "x.tns"), "--nowrite", *options.split()])
        return *capsys.readouterr(), status

    return here


def test_devices_in_one_process(here):
    if jax.device_count() < 3:
        pytest.skip("it takes three devices")
    out, errors, _ = here("-r 3 -i 4 --tol 0 --devices 3 --format coo --json")
    assert "3 devices" in errors
    assert_close(json.loads(out)["fits"], on_host(4).fits, 1e-4)
    assert "--devices is 999, but JAX sees only" in here("--devices 999")[1]


def test_a_port_in_use_is_refused(here):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        _, errors, status = here(f"--coordinator {address} --num-processes 1 --process-id 0")
    assert status == 1
    assert f"cannot listen on {address}" in errors


JOIN = "--coordinator 127.0.0.1:1 --num-processes 2 --process-id"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--process-id 0", "--process-id needs --coordinator and --num-processes"),
        ("--coordinator 127.0.0.1", "must be HOST:PORT"),
        ("--devices 2 --backend numpy", "--backend numpy runs on the host"),
        (f"{JOIN} 2", "must be below --num-processes"),
        (f"{JOIN} 1 --drop-empty", "--drop-empty needs the whole tensor"),
        (f"{JOIN} 1 --modes a,b", "--modes needs the whole tensor"),
        (f"{JOIN} 1 --method complete --holdout 0.1", "--holdout needs the whole tensor"),
    ],
)
def test_options_are_refused_before_any_process_waits(here, options, cause):
    _, errors, status = here(options)
    assert status != 0
    assert cause in errors
