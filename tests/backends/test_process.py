"""Forked workers, and float64 schedules where JAX has no float64."""

import pickle
import sys

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from tests.backends.llvm.test_runtime import in_new_process

FORK = """
import multiprocessing, jax, numpy as np, pytest, jaxmttkrp as jm
x, factors = np.eye(3), [np.ones((3, 1))] * 2
def run(expression):
    return eval(expression)
def in_fork(expression):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(run, [expression]).get(120)
def refused(expression):
    with pytest.raises(RuntimeError, match="forked.*spawn"):
        in_fork(expression)

assert in_fork("jm.mttkrp(x, factors, 0).sum()") == 3  # JAX has not started yet
model = [jax.numpy.ones((3, 1))] * 2
if {sees_threads}:
    refused("jm.cp_als(x, 1)")
s = jm.build_schedule(x, backend="xla", variable_values=True)
refused("jm.build_schedule(x, backend='xla')")
refused("jm.mttkrp(s, factors, 0)")
refused("s.with_values(np.ones(3))")
refused("jm.predict(model, [[0, 0]])")
assert in_fork("float(jm.cp_als(jm.build_schedule(x, backend='numpy'), 3).fit)") > 0.99
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
def test_a_fork_computes_or_says_why_it_cannot():
    in_new_process(FORK.format(sees_threads=sys.platform == "linux"))


@pytest.mark.parametrize("way", ["pickle", "device_put", "jit"])
def test_a_float64_schedule_is_not_rounded_in_silence(way):
    with jax.enable_x64(True):
        s = jm.build_schedule(np.eye(3), backend="xla")

    def product(s):
        return jm.mttkrp(s, [None, np.ones((3, 1))], 0)

    ways = {
        "pickle": lambda: product(pickle.loads(pickle.dumps(s))),
        "device_put": lambda: product(jax.device_put(jax.device_get(s))),
        "jit": lambda: jax.jit(product)(jax.device_get(s)),
    }
    with pytest.warns(UserWarning, match="float64 schedule.*rounded to float32") as caught:
        assert ways[way]().tolist() == [[1]] * 3
    assert [warning.filename for warning in caught] == [__file__]
