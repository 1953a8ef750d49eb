"""What only large tensors show: rounding in a heavy slice, and the size of temporaries."""

import math

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._dense import sums
from jaxmttkrp._schedule.layout import Dense
from tests.support import build, parts_of, profile, random_tensor

pytestmark = pytest.mark.usefixtures("optimising_compiler")
SHAPE = (1, 2000, 1000)


@pytest.fixture(scope="module")
def full():
    """One slice of two million nonzeros."""
    return jm.SparseTensor(np.argwhere(np.ones(SHAPE)), np.ones(math.prod(SHAPE)))


def check_float32_sums(s):
    rng = np.random.default_rng(0)
    # With ones in a column, equal values round the same way at every step, which is the worst case.
    factors = [np.column_stack([np.ones(n), rng.random(n)]).astype(np.float32) for n in s.shape]
    for values in (rng.random(s.nnz), np.full(s.nnz, 0.1)):
        expected = values.reshape(s.shape)[0]
        if len(s.shape) == 3:
            expected = (expected @ factors[2] * factors[1]).sum(axis=0)
        else:
            expected = expected @ factors[1]
        result = jm.mttkrp(s.with_values(values), factors, 0)
        assert result.dtype == np.float32
        np.testing.assert_allclose(result[0], expected, rtol=1e-5)


def test_a_heavy_slice(full, jax_backend):
    # The interpreter copies its operands for every block, so it gets the slice whole.
    block_size = None if jax_backend == "pallas-interpret" else 512
    options = {"block_size": block_size, "merge_modes": False, "variable_values": True}
    check_float32_sums(jm.build_schedule(full, backend=jax_backend, **options))


@pytest.mark.parametrize("fiber_threshold", [None, 1])
def test_one_block_of_one_long_fiber_or_of_many_segments(jax_backend, fiber_threshold):
    # The interpreter takes a step per nonzero. A plain sum is well past 1e-5 at its length too.
    x = np.ones((1, 40_000 if jax_backend == "pallas-interpret" else 2_000_000))
    options = {"fiber_threshold": fiber_threshold, "block_size": None, "variable_values": True}
    check_float32_sums(jm.build_schedule(x, "b-csf", jax_backend, **options))


@pytest.mark.parametrize("dense", [False, True], ids=["merged", "dense"])
def test_a_heavy_slice_with_merged_modes(full, dense):
    costs = profile(cell=1e-3 if dense else math.inf, widths=(8,))
    s = build(full, "xla", costs, variable=True)
    assert len(s._groups) == 2
    assert all(isinstance(part, Dense) == dense for part in parts_of(s))
    check_float32_sums(s)


def test_a_heavy_row_of_a_dense_matrix():
    s = build(jm.as_tensor(np.ones((1, 2_000_000))), "xla", profile(cell=1e-3), variable=True)
    assert isinstance(parts_of(s)[0], Dense)
    check_float32_sums(s)


@pytest.mark.parametrize("format", ["coo", "hb-csf"])
def test_no_temporary_comes_near_nonzeros_times_rank(format):
    x, rank = random_tensor((300, 400, 2000), 500_000), 64
    factors = [jax.ShapeDtypeStruct((length, rank), np.float32) for length in x.shape]
    with jax.default_device(jax.devices("cpu")[0]):
        s = jm.build_schedule(x, format, "xla")
        compiled = jax.jit(jm.mttkrp, static_argnums=2).lower(s, factors, 0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < x.nnz * rank * 4 / 4


def test_a_heavy_slice_does_not_make_a_long_output_be_copied():
    x, rank = random_tensor((400_000, 300, 300), 50_000, skew=20), 16
    factors = [jax.ShapeDtypeStruct((length, rank), np.float32) for length in x.shape]
    with jax.default_device(jax.devices("cpu")[0]):
        s = jm.build_schedule(x, "coo", "xla")
        compiled = jax.jit(jm.mttkrp, static_argnums=2).lower(s, factors, 0).compile()
    assert len(s._core.passes[0].piece_bundles) > 1
    assert compiled.memory_analysis().temp_size_in_bytes < x.shape[0] * rank * 4 / 4


@pytest.mark.parametrize(
    ("rows", "widths"), [(5003, (4, 4)), (60_000, (8, 3)), (1_000_003, (4, 1)), (20_000, (70, 9))]
)
def test_products_over_many_equal_rows_do_not_drift(rows, widths):
    rng = np.random.default_rng(0)
    left, right = (np.tile(rng.random(width, np.float32), (rows, 1)) for width in widths)
    exact = np.float64(left).T
    np.testing.assert_allclose(jax.jit(sums.column_products)(left, right), exact @ right, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(sums.gram)(left), exact @ left, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(sums.column_sums)(left), exact.sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(jax.jit(sums.summed)(left), exact.sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("rows", [5, 1_000_003])
def test_the_total_of_a_matrix_does_not_drift_and_has_a_gradient(rows):
    matrix = np.full((rows, 4), 0.1, np.float32)
    value, gradient = jax.jit(jax.value_and_grad(lambda m: sums.total(m * m)))(matrix)
    assert value == pytest.approx(0.04 * rows, rel=1e-5)
    np.testing.assert_allclose(gradient, 2 * matrix, rtol=1e-6)
