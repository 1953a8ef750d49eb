"""The generated kernels among threads and processes, and their stand-ins where they cannot go."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from tests.backends.llvm.support import LAYOUTS, laid_out
from tests.support import (
    assert_close,
    dense_mttkrp,
    on_host,
    random_factors,
    random_tensor,
    to_dense,
)


def in_new_process(script, **variables):
    root, env = Path(__file__).parents[3], os.environ | {"JAX_PLATFORMS": "cpu"} | variables
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=root,
        env=env,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_bits_depend_on_neither_the_threads_nor_the_compilation_cache(tmp_path):
    script = """
import hashlib, jax, jaxmttkrp as jm
from tests.support import random_tensor
x = random_tensor((3000, 2000, 9), 150_000, skew=4)
s = jm.build_schedule(jm.SparseTensor(x.coords, abs(x.values)), backend="llvm")
for result in (
    jm.cp_als(s, 32, init="svd", max_iters=3),
    jm.cp_apr(s, 32, max_iters=1),
    jm.cp_complete(s, 32, init="random", max_iters=1),
    jm.cp_gcp(s, 32, max_iters=1),
):
    print(hashlib.sha256(b"".join(a.tobytes() for a in jax.tree.leaves(result))).hexdigest())
"""
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    outputs = {in_new_process(script, PJRT_NPROC=n, NPROC=n, **cache).stdout for n in "127"}
    assert len(outputs) == 1
    assert any("advance" in path.name for path in tmp_path.iterdir())


def test_many_python_threads_compile_and_call_at_once():
    x = random_tensor((300, 200, 40), 30_000)
    s, reference = jm.build_schedule(x, backend="llvm"), on_host(x)

    def work(number):
        factors, mode = random_factors(x.shape, 21 + number % 2, number), number % 3
        results = [jm.mttkrp(s, factors, mode) for _ in range(30)]
        assert_close(results[0], jm.mttkrp(reference, factors, mode))
        return all(np.array_equal(result, results[0]) for result in results)

    with ThreadPoolExecutor(12) as pool:
        assert all(pool.map(work, range(24)))


def test_without_llvmlite_auto_takes_xla_and_says_why():
    script = """
import sys, pytest
sys.modules["llvmlite"] = None
import jaxmttkrp as jm
with pytest.warns(RuntimeWarning, match="using the xla back end.*pip install 'llvmlite'"):
    assert jm.build_schedule([[2.0]]).backend == "xla"
with pytest.raises(ImportError, match="needs llvmlite"):
    jm.mttkrp(jm.build_schedule([[2.0]], backend="llvm"), [None, [[3.0]]], 0)
"""
    in_new_process(script)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_exported_program_is_plain_jax(layout):
    x, s = laid_out(layout)
    factors = [factor.astype(np.float32) for factor in random_factors(x.shape, 4)]
    exported = jax.export.export(jax.jit(lambda factors: jm.mttkrp(s, factors, 0)))(factors)
    assert "custom_call @jaxmttkrp_" not in exported.mlir_module()
    result = exported.call(factors)
    assert_close(result, dense_mttkrp(to_dense(x), factors, 0))


@pytest.mark.parametrize("solver", [jm.cp_als, jm.cp_apr])
def test_a_whole_solver_exports_and_lowers_for_a_gpu(solver):
    x = random_tensor((9, 7, 30), 900)
    s = jm.build_schedule(jm.SparseTensor(x.coords, abs(x.values)), "b-csf", "llvm", block_size=50)
    run = jax.jit(lambda s: solver(s, 3, max_iters=2, tol=0).score)
    assert "custom_call @jaxmttkrp_" in run.lower(s).as_text()
    for_gpu = run.trace(s).lower(lowering_platforms=("cuda",)).as_text()
    assert "custom_call @jaxmttkrp_" not in for_gpu
    assert_close(jax.export.export(run)(s).call(s), run(s), 1e-4)


def test_a_schedule_moves_to_another_device():
    (x, s), device = laid_out("hybrid"), jax.devices("cpu")[3]
    factors = random_factors(x.shape, 4)
    result = jm.mttkrp(jax.device_put(s, device), jax.device_put(factors, device), 1)
    assert result.devices() == {device}
    assert_close(result, dense_mttkrp(to_dense(x), factors, 1))


def test_the_gradient_of_a_whole_run_is_that_of_finite_differences(x64):
    x = random_tensor((5, 6, 4), 80)
    s, start = (
        jm.build_schedule(x, backend="llvm", variable_values=True),
        random_factors(x.shape, 2),
    )
    host, direction = on_host(x, variable_values=True), np.cos(np.arange(x.nnz))

    def fit(s, values):
        return jm.cp_als(s.with_values(values), 2, init=start, max_iters=3, tol=0).fit

    ahead, behind = (fit(host, x.values + step * direction) for step in (1e-6, -1e-6))
    slope = np.asarray(jax.jit(jax.grad(fit, 1))(s, x.values)) @ direction
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)
