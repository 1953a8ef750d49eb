"""The commands run a small job on NumPy by themselves."""

import argparse

import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._cli import main, runtime, small_jobs
from tests.support import assert_close, on_host, random_tensor

X = random_tensor((9, 7, 8), 200)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "keep_compilations", lambda: None)
    jm.save("x.tns", X)
    return lambda command: (main(command.split()), *capsys.readouterr())


@pytest.mark.parametrize(
    ("options", "dtype"),
    [("", np.float32), ("--float64", np.float64), ("--backend numpy", np.float64)],
)
def test_a_small_job_writes_the_precision_that_was_asked_for(run, options, dtype):
    status, out, _ = run(f"cpd x.tns -r 2 --reg 0.1 -o m.npz {options}")
    assert status == 0
    assert "on numpy, float64" in out
    assert "using" not in out
    model, expected = jm.load_model("m.npz"), jm.cp_als(on_host(X), 2, reg=0.1).model
    assert {array.dtype for array in (model.weights, *model.factors)} == {np.dtype(dtype)}
    assert_close(model.weights, expected.weights, 1e-6)


@pytest.mark.parametrize("command", ["cpd x.tns -r 2 -v --nowrite", "ranks x.tns -r 1-2 -v"])
def test_verbose_says_why(run, command):
    assert "using the numpy back end: about" in run(command)[1]
    assert "about" not in run(f"{command} --backend numpy")[1]


def test_a_model_that_float32_cannot_hold_is_refused(run):
    jm.save("huge.tns", jm.SparseTensor(X.coords, X.values * 1e60, X.shape))
    status, _, error = run("cpd huge.tns -r 2")
    assert status == 1
    assert "out of range for float32" in error
    assert run("cpd huge.tns -r 2 --float64")[0] == 0


@pytest.mark.parametrize(
    ("change", "chosen"),
    [
        ({}, "numpy"),
        ({"ranks": range(1, 9), "runs": 6}, "numpy"),
        ({"method": "apr", "iters": 10}, "numpy"),
        ({"method": "complete", "iters": 10}, "numpy"),
        ({"method": "complete", "iters": 10, "x": np.ones((300, 300))}, "auto"),
        ({"backend": "xla"}, "xla"),
        ({"devices": 2}, "auto"),
        ({"coordinator": "localhost:1"}, "auto"),
        ({"method": "gcp", "iters": 1}, "auto"),
        ({"iters": 10_000}, "auto"),
        ({"runs": 100}, "auto"),
        ({"ranks": [500]}, "auto"),
        ({"x": jm.SparseTensor([[0, 0]], [1.0], (10**6, 10**6))}, "auto"),
        ({"x": np.ones((100, 100, 100))}, "auto"),
    ],
)
def test_the_choice_follows_the_work(change, chosen):
    usual = {"backend": "auto", "method": "als", "iters": None, "x": X, "ranks": [10], "runs": 1}
    args = argparse.Namespace(**usual | change)
    why = small_jobs.choose_backend(args, jm.as_tensor(args.x), args.ranks, args.runs)
    assert (args.backend, why is not None) == (chosen, chosen == "numpy")
