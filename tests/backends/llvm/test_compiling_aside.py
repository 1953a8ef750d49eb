"""Kernels that compile on another thread while their programs are traced."""

import threading
import time

import jax
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends.llvm import machine_code
from jaxmttkrp._plumbing.compiling import compile_all
from tests.support import assert_close, dense_mttkrp, random_factors, random_tensor, to_dense

X = random_tensor((9, 8, 7), 100)


@pytest.fixture
def product(monkeypatch):
    """A traced MTTKRP and its arguments. The tests' ranks are too odd to have been compiled."""
    monkeypatch.setenv("JAXMTTKRP_NO_CACHE", "1")
    s = jm.build_schedule(X, backend="llvm", merge_modes=False)

    def at_rank(rank):
        factors = [f.astype("f4") for f in random_factors(X.shape, rank)]
        return jax.jit(lambda s, factors: jm.mttkrp(s, factors, 0)).trace(s, factors), s, factors

    return at_rank


def test_xla_waits_for_a_slow_kernel(product, monkeypatch):
    threads, object_file = set(), machine_code.object_file

    def slowly(*args):
        threads.add(threading.current_thread())
        time.sleep(0.3)
        return object_file(*args)

    traced, s, factors = product(1201)
    monkeypatch.setattr(machine_code, "object_file", slowly)
    (compiled,) = compile_all([traced])
    assert_close(compiled(s, factors), dense_mttkrp(to_dense(X), factors, 0))
    assert threads
    assert threading.current_thread() not in threads


def test_a_kernels_error_reaches_the_caller_and_the_kernel_is_tried_again(product, monkeypatch):
    def fail(*_):
        raise RuntimeError("LLVM gave up")

    traced, s, factors = product(1203)
    with monkeypatch.context() as patch:
        patch.setattr(machine_code, "object_file", fail)
        with pytest.raises(RuntimeError, match="LLVM gave up"):
            compile_all([traced])
    (compiled,) = compile_all([traced])
    assert_close(compiled(s, factors), dense_mttkrp(to_dense(X), factors, 0))
