"""Each solver's options give one answer under `jit` on a mesh, after a resume, and as flags."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._cli import main, runtime
from jaxmttkrp._methods import METHODS
from tests.support import assert_close, on_host, random_factors, random_tensor

SIGNED = random_tensor((9, 7, 8), 300)
X = jm.SparseTensor(
    SIGNED.coords, np.ceil(np.abs(SIGNED.values) * 3), SIGNED.shape, mode_names=("a", "b", "c")
)
# The light component comes first, so that sorting would show.
START = jm.CPModel(np.array([0.01, 1]), [np.abs(f) for f in random_factors(X.shape, 2)])


class Case(NamedTuple):
    method: str
    options: dict
    flags: str

    def run(self, s, max_iters=3, **more):
        shared = {"init": START, "fixed_modes": ["b"], "sort": False, "tol": 0}
        solver = METHODS[self.method].solver()
        return solver(s, 2, max_iters=max_iters, **shared, **self.options, **more)


CASES = [
    Case(
        "als",
        {"accelerate": True, "l1": {"c": 0.5}, "nonnegative": ["a"], "reg": 0.1},
        "--accelerate --l1 c=0.5 --nonnegative-modes a --reg 0.1",
    ),
    Case("apr", {}, ""),
    Case("complete", {"nonnegative": True}, "--nonnegative"),
    Case("complete", {"nonnegative": ["c"], "reg": 0.1}, "--nonnegative-modes c --reg 0.1"),
    Case("gcp", {"loss": "huber", "nonnegative": ["a"]}, "--loss huber --nonnegative-modes a"),
    Case("implicit", {"weight": 3, "reg": 0.1, "items": "c"}, "--weight 3 --reg 0.1 --items c"),
]
pytestmark = pytest.mark.parametrize("case", CASES, ids=lambda case: case.method)


def assert_same_model(found, expected, tolerance):
    for array, reference in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(array, reference, tolerance)
    fixed = START.factors[1]
    assert_close(found.factors[1], fixed / np.linalg.norm(fixed, axis=0), 1e-5)


@pytest.mark.usefixtures("x64")
def test_under_jit_on_a_mesh(case):
    s = jm.build_schedule(X, mesh=jax.sharding.Mesh(jax.devices()[:2], ("shards",)))
    assert_same_model(jax.jit(case.run)(s).model, case.run(on_host(X)).model, 1e-6)


def test_after_a_resume(case, tmp_path):
    s, path, sweeps = on_host(X), tmp_path / "run.npz", []
    case.run(s, 1, checkpoint=path)
    resumed = case.run(s, checkpoint=path, callback=lambda sweep, _: sweeps.append(sweep))
    assert sweeps == [2, 3]
    assert_same_model(resumed.model, case.run(s).model, 1e-12)


def test_as_flags(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "keep_compilations", lambda: None)
    jm.save("x.npz", X)
    jm.save_model("start.npz", START)
    shared = "-r 2 -i 3 --tol 0 --init start.npz --fixed-modes b --no-sort --backend numpy"
    assert main(f"cpd x.npz {shared} -o found.npz --method {case.method} {case.flags}".split()) == 0
    assert_same_model(jm.load_model("found.npz"), case.run(on_host(X)).model, 1e-6)
