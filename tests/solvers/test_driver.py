"""What all methods share: tracing, stopping, progress, Ctrl-C and bad arguments."""

import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._dense import sums
from tests.support import assert_close, on_host, random_factors, random_tensor

X = random_tensor((9, 7, 8), 200)


def test_jit_and_vmap_over_keys_give_each_keys_run(jax_backend):
    s = jm.build_schedule(X, backend=jax_backend)
    keys = jax.vmap(jax.random.key)(np.arange(3))
    batch = jax.jit(jax.vmap(lambda s, k: jm.cp_als(s, 2, key=k, tol=2e-3), (None, 0)))(s, keys)
    assert len(set(batch.iterations.tolist())) > 1
    for key in range(3):
        alone = jm.cp_als(on_host(X), 2, key=key, tol=2e-3)
        assert (batch.iterations[key], batch.converged[key]) == (alone.iterations, True)
        assert_close(batch.fits[key, : alone.iterations], alone.fits, 1e-3)
        assert_close(batch.model.weights[key], alone.model.weights, 1e-3)


def test_a_closed_over_tensor_and_a_traced_ridge():
    fit = jax.jit(lambda reg: jm.cp_als(X, 2, max_iters=3, reg=reg).fit)(0.5)
    assert fit == pytest.approx(jm.cp_als(on_host(X), 2, max_iters=3, reg=0.5).fit, abs=1e-5)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("committed", [False, True])
@pytest.mark.parametrize("stage", ["jaxpr_to_mlir_module_duration", "backend_compile_duration"])
def test_a_first_call_compiles_each_step_once(double, committed, stage):
    compiled = []

    def listen(event, _, fun_name=None, **__):
        if event.endswith(stage):
            compiled.append(fun_name)

    with jax.enable_x64(double):
        s = jm.build_schedule(random_tensor((6 + ("mlir" in stage), 11 + committed), 30))
        s = jax.device_put(s, jax.devices()[0]) if committed else s
        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            jm.cp_als(s, 2, max_iters=200, tol=0)
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)
    # The steps compile side by side, so they may end in any order.
    steps = ["jit(_advance)", "jit(_answer)", "jit(_begin)"]
    assert sorted(name for name in compiled if name in steps) == steps


def test_a_run_on_constants_works_inside_a_transformation():
    s = jm.build_schedule(X)
    fit = float(jm.cp_als(s, 2, max_iters=3).fit)

    def scaled(factor):
        return factor * jm.cp_als(s, 2, max_iters=3).fit

    for result in (jax.grad(scaled)(1.0), jax.vmap(scaled)(np.ones(1))[0], jax.jit(scaled)(1.0)):
        assert result == pytest.approx(fit, abs=1e-5)


@pytest.mark.parametrize("backend_name", ["auto", "xla"])
def test_a_second_call_compiles_nothing(caplog, backend_name):
    jax.clear_caches()  # another test may have compiled this run
    with jax.log_compiles():
        jm.cp_als(jm.build_schedule(X, backend=backend_name), 7)
        assert "Compiling" in caplog.text
        caplog.clear()
        other = jm.build_schedule(
            jm.SparseTensor(X.coords, X.values * 3, X.shape), backend=backend_name
        )
        jm.cp_als(other, 7, key=9, max_iters=300, tol=0, reg=0.1)
    assert "Compiling" not in caplog.text


def test_it_stops_at_the_first_small_change():
    s = jm.build_schedule(X)
    whole = jm.cp_als(s, 7, max_iters=300, tol=0)
    assert (whole.iterations, len(whole.fits), whole.converged) == (300, 300, False)
    early = jm.cp_als(s, 7, max_iters=300, tol=1e-3)
    assert early.iterations == np.argmax(np.diff(whole.fits) < 1e-3) + 2
    assert np.array_equal(early.fits, whole.fits[: early.iterations])


def test_progress_reports_every_sweep(capsys):
    seen = []
    result = jm.cp_als(
        X, 7, max_iters=200, tol=0, progress=True, callback=lambda *a: seen.append(a)
    )
    assert seen == list(enumerate(result.fits.tolist(), 1))
    assert "/200" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["xla", "numpy"])
def test_ctrl_c_keeps_the_last_whole_sweep(name):
    s = jm.build_schedule(X, backend=name)

    def press(sweep, _):
        if sweep == 3:
            os.kill(os.getpid(), signal.SIGINT)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as stop:
            jm.cp_als(s, 7, max_iters=10**9, tol=0, callback=press)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)
    kept = stop.value.result
    unbroken = jm.cp_als(s, 7, max_iters=int(kept.iterations), tol=0)
    assert all(map(np.array_equal, jax.tree.leaves(kept), jax.tree.leaves(unbroken)))


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"rank": 0}, ValueError, "rank must be at least 1"),
        ({"rank": 2.0}, TypeError, "rank must be an integer"),
        ({"max_iters": 0}, ValueError, "max_iters must be at least 1"),
        ({"tol": -1}, ValueError, "tol must be finite and not negative"),
        ({"reg": float("nan")}, ValueError, "reg must be finite"),
        ({"init": "pilot"}, ValueError, "init must be one of 'random', 'svd'"),
        ({"init": random_factors(X.shape, 3)}, ValueError, "init has rank 3, but rank is 2"),
        ({"init": random_factors((9, 7, 7), 2)}, ValueError, r"factor 2 must have shape \(8, 2\)"),
        ({"init": [f * np.nan for f in random_factors(X.shape, 2)]}, ValueError, "init holds NaN"),
        ({"fixed_modes": [3]}, ValueError, "fixed_modes: mode 3 is out of range"),
        ({"nonnegative": 1}, TypeError, "nonnegative must be a list of modes"),
        ({"sort": None}, TypeError, "sort must be True or False"),
        ({"fixed_modes": ["user"]}, TypeError, "the modes have no names"),
        ({"l1": [0.1, 0.2]}, ValueError, "l1 must be one number or one per mode"),
        ({"l1": {1: -1}}, ValueError, "l1 must be finite and not negative"),
        ({"callback": 1}, TypeError, "callback must be callable"),
    ],
)
def test_bad_arguments_are_named(arguments, error, cause):
    with pytest.raises(error, match=cause):
        jm.cp_als(on_host(X), **({"rank": 2} | arguments))


def test_a_mode_may_be_named():
    s = on_host(jm.SparseTensor(X.coords, X.values, X.shape, mode_names=("who", "what", "when")))
    by_name = jm.cp_als(s, 2, nonnegative="when", fixed_modes=["who"])
    assert by_name.fit == jm.cp_als(s, 2, nonnegative=[2], fixed_modes=[0]).fit
    with pytest.raises(ValueError, match="'where' does not name one mode: the modes are 'who', "):
        jm.cp_als(s, 2, fixed_modes=["where"])


@pytest.mark.parametrize("solver", [jm.cp_als, jm.cp_apr])
@pytest.mark.parametrize("gappy", [np.array([[1, np.nan]]), np.ma.masked_equal([[1, 2]], 2)])
def test_missing_entries_are_sent_to_completion(solver, gappy):
    with pytest.raises(ValueError, match="cp_complete"):
        solver(gappy, 1)


def test_a_long_factor_is_sorted_block_by_block(monkeypatch):
    monkeypatch.setattr(sums, "_BLOCK", 9)
    factor, square = random_factors((200, 3), 3)
    assert_close(jax.jit(sums.times_in_blocks)(factor, square), factor @ square)


def test_the_numpy_back_end_says_that_it_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda s: jm.cp_als(s, 2))(on_host(X))


def test_new_values_out_of_range_are_refused_at_once():
    s = jm.build_schedule(X, variable_values=True)
    with pytest.raises(ValueError, match="out of range for float32"):
        jm.cp_als(s.with_values(X.values * 1e-35), 2)


def test_watching_needs_a_concrete_run():
    with pytest.raises(ValueError, match="only outside jit"):
        jax.jit(lambda: jm.cp_als(X, 2, progress=True))()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("solver", [jm.cp_als, jm.cp_apr, jm.cp_complete])
def test_values_that_are_not_finite_give_no_result(solver, bad):
    with np.errstate(all="ignore"):
        s = on_host(X, variable_values=True).with_values(np.where(X.values > 1, bad, 1))
        with pytest.raises(ValueError, match="not finite"):
            solver(s, 2)


def test_nor_does_a_traced_run_score_them():
    s = jm.build_schedule(X, variable_values=True)
    values = np.where(X.values > 1, np.nan, 1)
    assert np.isnan(jax.jit(lambda s, v: jm.cp_als(s.with_values(v), 2).fit)(s, values))


@pytest.mark.parametrize("solver", [jm.cp_als, jm.cp_apr, jm.cp_complete, jm.cp_gcp])
def test_a_run_too_large_for_memory_is_refused(solver):
    raw = jm.SparseTensor([[5, 10**9, 7], [10**9, 3, 10**9]], [1, 2])
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GiB.*drop_empty_slices"):
        solver(raw, 512)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_an_allocation_that_fails_raises_and_does_not_hang():
    code = """
import resource, jax, psutil, jaxmttkrp as jm
from jaxmttkrp._solvers import driver
driver.check_run = lambda *_: None
s = jm.build_schedule(jm.SparseTensor([[0, 0], [10**8, 1]], [1, 2]))
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (8 << 30),) * 2)
try:
    jm.cp_als(s, 64, max_iters=1)
except jax.errors.JaxRuntimeError as error:
    print(error)
"""
    assert "memory" in subprocess.check_output([sys.executable, "-c", code], text=True, timeout=600)
