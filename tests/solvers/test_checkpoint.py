"""Checkpoints resume exactly, belong to one run, and stay readable."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from tests.support import assert_close, on_host, random_tensor

SIGNED = random_tensor((6, 5, 4), 80)
X = jm.SparseTensor(SIGNED.coords, np.round(np.abs(SIGNED.values) * 4), SIGNED.shape)
RUNS = {
    "als": (jm.cp_als, {"nonnegative": [1], "reg": 0.01}),
    "apr": (jm.cp_apr, {}),
    "complete": (jm.cp_complete, {"init": "random", "validation": np.ones((2, 2, 2))}),
}


@pytest.mark.parametrize(("method", "name"), [("als", "xla"), *((m, "numpy") for m in RUNS)])
def test_it_resumes_to_the_unbroken_result(tmp_path, method, name):
    solver, options = RUNS[method]
    s, path, sweeps = jm.build_schedule(X, backend=name), tmp_path / "run.npz", []
    solver(s, 2, max_iters=3, tol=0, checkpoint=path, **options)
    watch = {"checkpoint": path, "callback": lambda sweep, _: sweeps.append(sweep)}
    resumed = solver(s, 2, max_iters=6, tol=0, **watch, **options)
    unbroken = solver(s, 2, max_iters=6, tol=0, **options)
    assert sweeps == [4, 5, 6]
    assert all(map(np.array_equal, jax.tree.leaves(resumed), jax.tree.leaves(unbroken)))


@pytest.mark.parametrize("method", RUNS)
def test_version_1_files_resume(tmp_path, method):
    """The files hold three sweeps of these runs. They are never written again."""
    solver, options = RUNS[method]
    path = tmp_path / "run.npz"
    path.write_bytes((Path(__file__).parent / "version1" / f"{method}.npz").read_bytes())
    with np.load(path) as stored:
        history = stored["history_log_likelihood" if method == "apr" else "history_fit"]
    result = solver(on_host(X), 2, max_iters=4, tol=0, checkpoint=path, **options)
    assert result[2][:3].tolist() == history.tolist()
    assert result.iterations == 4
    assert result[2][3] == pytest.approx(history[-1], rel=0.1)


def test_an_accelerated_sparse_run_resumes_exactly(tmp_path):
    run = {"x": on_host(X), "rank": 2, "tol": 0, "accelerate": True, "l1": {0: 0.2}}
    jm.cp_als(**run, max_iters=3, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="a different l1"):
        jm.cp_als(**run | {"l1": {1: 0.2}}, checkpoint=tmp_path / "run.npz")
    resumed = jm.cp_als(**run, max_iters=6, checkpoint=tmp_path / "run.npz")
    assert resumed.fits.tolist() == jm.cp_als(**run, max_iters=6).fits.tolist()


def test_the_schedule_and_precision_may_change(tmp_path):
    path = tmp_path / "run.npz"
    jm.cp_als(on_host(X, format="coo"), 2, max_iters=3, tol=0, checkpoint=path)
    resumed = jm.cp_als(X, 2, max_iters=6, tol=0, checkpoint=path)
    assert_close(resumed.fits, jm.cp_als(on_host(X), 2, max_iters=6, tol=0).fits)


def test_a_converged_run_goes_on_only_for_another_tol(tmp_path):
    s, path = on_host(X), tmp_path / "run.npz"
    first = jm.cp_als(s, 2, tol=1e-2, checkpoint=path)
    assert jm.cp_als(s, 2, tol=1e-2, checkpoint=path).iterations == first.iterations
    assert jm.cp_als(s, 2, tol=1e-6, checkpoint=path).iterations > first.iterations


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"x": on_host(jm.SparseTensor(X.coords, X.values[::-1], X.shape))}, "tensor"),
        ({"rank": 3}, "rank"),
        ({"key": 1}, "start"),
        ({"reg": 0.5}, "reg"),
        ({"l1": 0.5}, "l1"),
        ({"accelerate": True}, "accelerate"),
        ({"nonnegative": [0]}, "nonnegative"),
    ],
)
def test_another_runs_file_is_refused_and_kept(tmp_path, change, what):
    run = {"x": on_host(X), "rank": 2, "checkpoint": tmp_path / "run.npz"}
    jm.cp_als(**run, max_iters=2)
    before = run["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=f"a different {what}"):
        jm.cp_als(**(run | change))
    assert run["checkpoint"].read_bytes() == before


def test_other_files_are_refused_and_kept(tmp_path):
    jm.save(path := tmp_path / "tensor.npz", X)
    with pytest.raises(ValueError, match="not a checkpoint"):
        jm.cp_als(on_host(X), 2, checkpoint=path)
    assert jm.load(path).nnz == X.nnz


def test_an_unwritable_path_fails_before_the_first_sweep(tmp_path):
    sweeps = []
    with pytest.raises((OSError, ValueError), match="missing"):
        jm.cp_als(on_host(X), 2, checkpoint=tmp_path / "missing" / "run", callback=sweeps.append)
    assert not sweeps


def test_an_option_that_a_file_predates_counts_as_its_default(tmp_path):
    path = tmp_path / "run.npz"
    path.write_bytes((Path(__file__).parent / "version1" / "apr.npz").read_bytes())
    with pytest.raises(ValueError, match="a different fixed_modes"):
        jm.cp_apr(on_host(X), 2, fixed_modes=[0], checkpoint=path)
