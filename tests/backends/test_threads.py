"""Threads that use one schedule for the first time, all at once."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import jaxmttkrp as jm
from tests.support import assert_close, dense_mttkrp, random_factors, random_tensor, to_dense

THREADS = 6
X = random_tensor((30, 20, 10), 2000)


@pytest.fixture
def at_once():
    """Call a function on several threads that start together and take turns very often."""

    def results(function):
        barrier = threading.Barrier(THREADS)

        def run(_):
            barrier.wait()
            return function()

        with ThreadPoolExecutor(THREADS) as pool:
            return list(pool.map(run, range(THREADS)))

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield results
    sys.setswitchinterval(interval)


def test_first_products(backend, at_once):
    factors = random_factors(X.shape, 4)
    expected = dense_mttkrp(to_dense(X), factors, 1)
    for _ in range(10):
        s = jm.build_schedule(X, backend=backend)
        for product in at_once(lambda s=s: jm.mttkrp(s, factors, 1)):
            assert_close(product, expected)


def test_first_fits(backend, at_once):
    s = jm.build_schedule(X, backend=backend)
    results = at_once(lambda: jm.cp_als(s, 4, max_iters=3))
    alone = jm.cp_als(jm.build_schedule(X, backend=backend), 4, max_iters=3)
    for result in results:
        assert_close(result.model.weights, alone.model.weights)
