"""The arguments, results and errors of `build_schedule`, `mttkrp` and `with_values`."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxmttkrp as jm
from jaxmttkrp._ops import ops
from tests.support import assert_close, dense_mttkrp, random_factors, random_tensor, to_dense

X = random_tensor((4, 5, 6), 25)
A, B, C = FACTORS = random_factors(X.shape, 3)
EXPECTED = dense_mttkrp(to_dense(X), FACTORS, 0)


def test_a_schedule_describes_itself(backend):
    s = jm.build_schedule(X, "b-csf", backend)
    assert (s.shape, s.nnz, s.format, s.backend, s.mesh) == (X.shape, X.nnz, "b-csf", backend, None)
    assert s.nbytes > 3 * X.nnz * s.dtype.itemsize
    assert f"format='b-csf', backend='{backend}'" in repr(s)


@pytest.mark.parametrize("library", ["numpy", "jax.numpy", "torch", "array_api_strict"])
def test_the_result_is_the_callers_kind_of_array(backend, library):
    factors = [pytest.importorskip(library).asarray(factor) for factor in FACTORS]
    result = jm.mttkrp(jm.build_schedule(X, backend=backend), factors, 0)
    assert type(result) is type(factors[1])
    assert_close(result if library == "jax.numpy" else np.from_dlpack(result), EXPECTED, 1e-5)


@pytest.mark.parametrize(
    "convert",
    [
        pytest.param(lambda dense: X, id="ours"),
        pytest.param(np.asarray, id="dense"),
        pytest.param(scipy.sparse.coo_array, id="scipy"),
        pytest.param(BCOO.fromdense, id="bcoo"),
        pytest.param(lambda a: pytest.importorskip("sparse").COO(a), id="sparse"),
        pytest.param(lambda a: pytest.importorskip("torch").asarray(a).to_sparse(), id="torch"),
    ],
)
def test_a_tensor_is_scheduled_on_the_spot(convert):
    assert_close(jm.mttkrp(convert(to_dense(X)), FACTORS, 0), EXPECTED)


def test_a_tensor_and_foreign_factors_can_be_closed_over_under_jit():
    foreign = pytest.importorskip("array_api_strict").asarray(B)
    result = jax.jit(lambda c: jm.mttkrp(X, [None, foreign, c], 0))(C)
    assert isinstance(result, jax.Array)
    assert_close(result, EXPECTED)


def test_the_factor_of_the_output_mode_is_not_read(backend):
    s = jm.build_schedule(X, backend=backend)
    for unread in (None, np.full_like(A, np.nan), np.zeros((1, 9))):
        assert_close(jm.mttkrp(s, (unread, B, C), np.int64(0)), EXPECTED)


def test_integer_and_half_precision_factors_are_promoted(backend):
    factors = [None, np.full((5, 3), 100, np.int8), jnp.full((6, 3), 3, jnp.bfloat16)]
    s = jm.build_schedule(X, backend=backend)
    result = jm.mttkrp(s, factors, 0)
    assert result.dtype == s.dtype
    assert_close(result, dense_mttkrp(to_dense(X), factors, 0))


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_values_whose_squares_leave_float32(backend, size):
    s = jm.build_schedule(jm.SparseTensor(X.coords, X.values * size, X.shape), backend=backend)
    assert_close(jm.mttkrp(s, FACTORS, 0), EXPECTED * size)


def test_a_second_call_compiles_nothing_even_with_other_values(jax_backend, caplog):
    def compilations(seed):
        x = jm.SparseTensor(X.coords, X.values + seed, X.shape)
        caplog.clear()
        with jax.log_compiles():
            jm.mttkrp(
                jm.build_schedule(x, backend=jax_backend), random_factors(X.shape, 7, seed), 1
            )
        return sum("Compiling" in message for message in caplog.messages)

    assert compilations(0) > 0
    assert compilations(1) == 0


def test_importing_changes_no_jax_setting_and_needs_no_triton():
    script = """
import os, sys, jax
sys.modules["jax.experimental.pallas.triton"] = None
settings, environment = dict(jax.config.values), dict(os.environ)
import jaxmttkrp as jm
assert settings.items() <= jax.config.values.items() and environment == dict(os.environ)
jax.config.update("jax_num_cpu_devices", 2)  # an error once JAX has started a device
assert jm.mttkrp([[2.0]], [None, [[3.0]]], 0).tolist() == [[6.0]]
"""
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"format": "csr"}, ValueError, "format must be one of"),
        ({"backend": "cuda"}, ValueError, "backend must be one of"),
        ({"backend": None}, ValueError, "backend must be one of"),
        ({"fiber_threshold": 0}, ValueError, "fiber_threshold must be at least 1"),
        ({"block_size": 2.5}, TypeError, "block_size must be an integer"),
        ({"block_size": False}, TypeError, "block_size must be an integer"),
        ({"mesh": 2}, TypeError, "mesh must be"),
        ({"x": np.zeros((2, 2))}, ValueError, "no nonzeros"),
        ({"x": [[1e300]]}, ValueError, "out of range for float32.*float64"),
        ({"x": [[1e-300]]}, ValueError, "out of range for float32.*float64"),
    ],
)
def test_bad_schedule_options_name_their_cause(options, error, cause):
    with pytest.raises(error, match=cause):
        jm.build_schedule(**({"x": X} | options))


@pytest.mark.parametrize(
    ("factors", "mode", "error", "cause"),
    [
        (FACTORS, 3, ValueError, "mode 3 is out of range"),
        (FACTORS, -1, ValueError, "mode must be at least 0"),
        (FACTORS, 1.0, TypeError, "mode must be an integer"),
        ([B, C], 0, ValueError, "a factor for each of 3 modes, not 2"),
        (None, 0, TypeError, "list of matrices"),
        ([A, None, C], 0, TypeError, "factor 1 is None"),
        ([A, B[:4], C], 0, ValueError, r"factor 1 must have shape \(5, rank\)"),
        ([A, B[:, 0], C], 0, ValueError, r"factor 1 must have shape \(5, rank\)"),
        ([A, B, C[:, :2]], 0, ValueError, r"factor 2 must have shape \(6, 3\)"),
        ([A, B[:, :0], C[:, :0]], 0, ValueError, "rank must be at least 1"),
        ([A, B * 1j, C], 0, TypeError, "must be real"),
        ([A, B.astype(str), C], 0, TypeError, "array of numbers"),
    ],
)
def test_bad_factors_and_modes_name_their_cause(factors, mode, error, cause):
    with pytest.raises(error, match=cause):
        jm.mttkrp(X, factors, mode)


def test_misuse_under_jit_names_the_way_out():
    with pytest.raises(TypeError, match="static argument"):
        jax.jit(jm.mttkrp)(jm.build_schedule(X), FACTORS, 0)
    on_host = jm.build_schedule(X, backend="numpy")
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda factors: jm.mttkrp(on_host, factors, 0))(FACTORS)


def test_with_values_leaves_the_first_schedule_alone(backend):
    s = jm.build_schedule(X, backend=backend, variable_values=True)
    ones = dense_mttkrp(to_dense(X, 1), FACTORS, 0)
    assert_close(jm.mttkrp(s.with_values([True] * X.nnz), FACTORS, 0), ones)
    assert_close(jm.mttkrp(s, FACTORS, 0), EXPECTED)


def test_bad_uses_of_with_values_name_their_cause(backend):
    with pytest.raises(ValueError, match="variable_values=True"):
        jm.build_schedule(X, backend=backend).with_values(X.values)
    s = jm.build_schedule(X, backend=backend, variable_values=True)
    with pytest.raises(ValueError, match=rf"shape \({X.nnz},\)"):
        s.with_values(X.values[1:])
    with pytest.raises(TypeError, match="real numbers"):
        s.with_values(X.values * 1j)


def test_new_values_may_be_integers_beyond_32_bits(backend):
    s = jm.build_schedule(np.eye(2), backend=backend, variable_values=True)
    values = [3_000_000_000, 2**32 + 5]
    product = jm.mttkrp(s.with_values(values), [None, np.ones((2, 1))], 0)
    np.testing.assert_allclose(product[:, 0], values, rtol=1e-6)


def test_a_negative_subnormal_value_is_a_stored_entry(backend):
    s = jm.build_schedule(np.diag([1, -1e-40, 3]), backend=backend)
    ones = [ops.namespace(s).ones((3, 1), s.dtype)] * 2
    assert ops.entry_sum(s, ones, lambda _, model: model) == 3
