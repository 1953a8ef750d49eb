"""Threads that share a schedule, and whose calls overlap."""

import functools
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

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


@pytest.mark.parametrize("solve", [jm.tucker_als, functools.partial(jm.best_of, starts=2)])
def test_overlapping_calls_leave_the_settings_of_the_process_as_they_were(solve):
    def settings():
        return [pool["num_threads"] for pool in threadpool_info()], list(warnings.filters)

    def run(number):
        def meet(*_):
            inside[number].set()
            assert (inside[1] if number == 0 else first_is_done).wait(60)

        assert number == 0 or inside[0].wait(60)
        solve(s, 2, init="random", max_iters=1, callback=meet)
        first_is_done.set()

    s = jm.build_schedule(X)
    solve(s, 2, init="random", max_iters=1)
    inside, first_is_done = [threading.Event(), threading.Event()], threading.Event()
    with ThreadPoolExecutor(2) as pool:
        before = settings()
        list(pool.map(run, range(2)))
        assert settings() == before
