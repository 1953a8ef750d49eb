"""Every back end, format and layout against the dense oracle."""

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends.xla.costs import ACCELERATOR
from jaxmttkrp._formats.hybrid import FORMATS
from jaxmttkrp._schedule.layout import Dense
from tests.backends.layouts import LAYOUTS, laid_out, with_lone_corners
from tests.support import (
    assert_close,
    build,
    dense_mttkrp,
    parts_of,
    profile,
    random_factors,
    random_tensor,
    to_dense,
)

_every_mode = jax.jit(lambda s, factors: [jm.mttkrp(s, factors, m) for m in range(len(factors))])


def every_mode(s, factors):
    if s.backend == "numpy":
        return _every_mode.__wrapped__(s, factors)
    return _every_mode(s, factors)


def check_every_mode(x, s, rank=3):
    factors, dense = random_factors(x.shape, rank), to_dense(x)
    for mode, result in enumerate(every_mode(s, factors)):
        assert result.dtype == s.dtype
        assert_close(result, dense_mttkrp(dense, factors, mode))


def check_that_corners_spoil_only_themselves(x, s, rank=3):
    factors, dense = random_factors(x.shape, rank), to_dense(x)
    spoiled = [factor.copy() for factor in factors]
    for factor in spoiled:
        factor[0], factor[-2], factor[-1] = np.inf, np.nan, np.nan
    with np.errstate(invalid="ignore"):
        results = every_mode(s, spoiled)
    for mode, result in enumerate(map(np.asarray, results)):
        assert_close(result[1:-1], dense_mttkrp(dense, factors, mode)[1:-1])
        assert not np.isfinite(result[[0, -1]]).any()


@pytest.mark.parametrize("order", range(2, 9))
@pytest.mark.parametrize("format", FORMATS)
def test_random_tensors_and_splitting_on_the_host(order, format):
    for seed in range(6):
        rng = np.random.default_rng([order, seed])
        shape = rng.integers(1, 2 + 4000 ** (1 / order), order).tolist()
        x = random_tensor(shape, int(rng.choice([3, 60, 2000])), seed, skew=rng.uniform(1, 4))
        fiber, block = rng.choice([None, 1, 2, 5, 128], 2)
        s = jm.build_schedule(x, format, "numpy", fiber_threshold=fiber, block_size=block)
        check_every_mode(x, s, int(rng.choice([1, 13, 24])))


@pytest.mark.parametrize(
    ("shape", "format", "fiber_threshold", "block_size", "rank", "double"),
    [
        ((30, 200), "hb-csf", 3, 7, 200, False),
        ((4, 30, 20), "coo", 128, 512, 1, True),
        ((3, 12, 300), "csf", 128, 512, 13, False),
        ((6, 9, 40), "b-csf", None, 50, 24, True),
        ((20, 3, 9, 6), "hb-csf", 2, None, 32, False),
    ],
)
def test_formats_ranks_and_precisions(
    backend, shape, format, fiber_threshold, block_size, rank, double
):
    x = random_tensor(shape, 2500 if format == "csf" else 400, skew=4)
    with jax.enable_x64(double):
        s = jm.build_schedule(
            x, format, backend, fiber_threshold=fiber_threshold, block_size=block_size
        )
        assert s.dtype == (np.float64 if double or backend == "numpy" else np.float32)
        check_every_mode(x, s, rank)


def test_order_eight(backend):
    x = random_tensor((3, 2, 4, 2, 3, 2, 2, 3), 150)
    s, factors = jm.build_schedule(x, "b-csf", backend), random_factors(x.shape, 3)
    assert_close(jm.mttkrp(s, factors, 5), dense_mttkrp(to_dense(x), factors, 5))


@pytest.mark.parametrize(
    "x",
    [
        pytest.param(jm.SparseTensor([[1, 0, 2]], [-3], (4, 1, 3)), id="one-nonzero"),
        pytest.param(jm.as_tensor(np.ones((1, 3))), id="all-ones"),
    ],
)
def test_degenerate_tensors_with_a_rank_above_every_length(backend, x):
    check_every_mode(x, jm.build_schedule(x, backend=backend), rank=5)


def test_a_tensor_of_stored_zeros_gives_zeros(backend):
    s = jm.build_schedule(jm.SparseTensor([[0, 0], [0, 1]], [0.0, -0.0]), backend=backend)
    assert jm.mttkrp(s, [None, np.ones((2, 1))], 0).tolist() == [[0.0]]


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_is_right_and_keeps_nan_and_inf_to_their_rows(name):
    x, s = laid_out(name)
    check_every_mode(x, s)
    check_that_corners_spoil_only_themselves(x, s)


@pytest.mark.parametrize(("rank", "double"), [(2, False), (10, False), (24, False), (7, True)])
@pytest.mark.parametrize("name", ["aligned", "merged"])
@pytest.mark.usefixtures("optimising_compiler")
def test_what_makes_a_rank_vectorise_changes_no_result(name, rank, double):
    with jax.enable_x64(double):
        x, s = laid_out(name)
        check_every_mode(x, s, rank)
        check_that_corners_spoil_only_themselves(x, s, rank)


def test_an_infinite_factor_entry_stays_infinite_in_a_dense_product():
    x = jm.as_tensor(np.array([[0, 2, 1], [3, 0, 1], [-1, 1, 1]]))
    s = build(x, "xla", profile(cell=1e-3))
    assert isinstance(parts_of(s)[0], Dense)
    result = jm.mttkrp(s, [None, np.array([[np.inf, 1], [1, 1], [1, 1]])], 0)
    assert result.tolist() == [[3, 3], [np.inf, 4], [-np.inf, 1]]


def test_each_back_end_keeps_nan_and_inf_to_their_rows(backend):
    x = with_lone_corners(random_tensor((5, 14, 9), 120))
    check_that_corners_spoil_only_themselves(x, jm.build_schedule(x, backend=backend))


def test_an_infinite_sum_stays_infinite(backend):
    s = jm.build_schedule(np.ones((1, 300)), "csf", backend)
    factor = np.ones((300, 1))
    factor[5] = np.inf
    assert jm.mttkrp(s, [None, factor], 0).tolist() == [[np.inf]]


def test_the_accelerator_profile_is_right_too():
    x = random_tensor((5, 14, 9), 200)
    check_every_mode(x, build(x, "xla", ACCELERATOR))


@pytest.mark.parametrize("length", [2**16, 2**16 + 1])
def test_indices_at_the_edge_of_sixteen_bits_do_not_wrap(backend, length):
    indices = np.array([0, 255, 2**15, length - 2, length - 1])
    coords = np.array([(0, j, k) for j in indices for k in indices])
    factor = np.arange(length, dtype=float)[:, None] * [1, 2]
    s = jm.build_schedule(jm.SparseTensor(coords, np.ones(25)), backend=backend)
    assert_close(jm.mttkrp(s, [None, factor, factor], 0), [factor[indices].sum(axis=0) ** 2])


def test_a_shape_whose_product_exceeds_64_bits(backend):
    x = random_tensor((10_000,) * 5, 60, skew=30)
    factors = random_factors(x.shape, 2)
    expected = np.zeros((10_000, 2))
    for index, value in zip(x.coords, x.values, strict=True):
        expected[index[2]] += value * np.prod([factors[m][index[m]] for m in (0, 1, 3, 4)], axis=0)
    assert_close(jm.mttkrp(jm.build_schedule(x, backend=backend), factors, 2), expected)


@pytest.mark.parametrize("variable", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_float64(layout, variable):
    with jax.enable_x64(True):
        x, s = laid_out(layout, variable)
        assert s.dtype == np.float64
        check_every_mode(x, s)
