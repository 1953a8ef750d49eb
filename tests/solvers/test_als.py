"""`cp_als` against a dense ALS, pyttb and TensorLy, and on the inputs that trouble ALS."""

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from tests.backends.layouts import MERGED, laid_out
from tests.support import (
    assert_close,
    dense_fit,
    dense_model,
    dense_mttkrp,
    on_host,
    planted,
    random_factors,
    random_tensor,
    to_dense,
)

X = random_tensor((9, 7, 8), 200)
START = random_factors(X.shape, 3)


def dense_als(dense, factors, sweeps, reg=0.0, fixed=()):
    factors = [f / np.linalg.norm(f, axis=0) for f in factors]
    fits = []
    for _ in range(sweeps):
        for mode in (m for m in range(dense.ndim) if m not in fixed):
            normal = np.prod([f.T @ f for m, f in enumerate(factors) if m != mode], axis=0)
            normal += reg * np.eye(len(normal))
            update = np.linalg.solve(normal, dense_mttkrp(dense, factors, mode).T).T
            weights = np.linalg.norm(update, axis=0)
            factors[mode] = update / weights
        fits.append(dense_fit(dense, (weights, factors)))
    return dense_model(weights, factors), fits


def check_against_dense_als(x, s, start, reg=0.0, fixed=()):
    rank = start[0].shape[1]
    result = jm.cp_als(s, rank, init=start, max_iters=4, tol=0, reg=reg, fixed_modes=fixed)
    model, fits = dense_als(to_dense(x), start, 4, reg, fixed)
    tol = 1e-4 if s.dtype == np.float32 else 1e-10
    assert_close(result.fits, fits, tol * 10)
    assert_close(dense_model(*result.model), model, tol)
    return result


def test_it_follows_dense_als(backend):
    kept = [f.copy() for f in START]
    result = check_against_dense_als(X, jm.build_schedule(X, backend=backend), START)
    weights, factors = result.model
    assert (np.diff(weights) <= 0).all()
    assert_close([np.linalg.norm(f, axis=0) for f in factors], np.ones((3, 3)), 1e-6)
    assert (result.iterations, result.converged, result.fit) == (4, False, result.fits[3])
    assert all(map(np.array_equal, START, kept))


@pytest.mark.parametrize("layout", MERGED)
def test_merged_modes_share_no_stale_work(layout):
    x, s = laid_out(layout)
    check_against_dense_als(x, s, random_factors(x.shape, 2), fixed=[2] * (layout == "merged"))


@pytest.mark.parametrize("order", [2, 4, 8])
def test_any_order(order):
    x = random_tensor((4, 3, 3, 2, 3, 2, 2, 3)[:order], 400, skew=1)
    check_against_dense_als(x, on_host(x), random_factors(x.shape, 2))


@pytest.mark.parametrize("fixed", [(), (0,), (2,), (1, 2)])
@pytest.mark.parametrize("reg", [0.0, 0.3])
def test_ridge_and_fixed_modes(reg, fixed):
    check_against_dense_als(X, on_host(X), START, reg, fixed)


def test_with_every_mode_fixed_it_scores_the_start():
    start = np.array([0.1, -0.2, 0.05]), START
    result = jm.cp_als(on_host(X), 3, init=start, fixed_modes=range(3))
    assert_close(dense_model(*result.model), dense_model(*start))
    assert result.fit == pytest.approx(dense_fit(to_dense(X), start))


def test_the_example_agrees_with_pyttb_in_float64(x64):
    pyttb = pytest.importorskip("pyttb")
    x, rng = jm.load_example(), np.random.default_rng(0)
    start = [rng.random((n, 8)) for n in x.shape]
    theirs = pyttb.tensor(to_dense(x))  # its sparse MTTKRP is far slower
    *_, info = pyttb.cp_als(theirs, 8, 0, 10, init=pyttb.ktensor(start), printitn=0)
    result = jm.cp_als(x, 8, init=start, max_iters=10, tol=0)
    assert result.model.weights.dtype == np.float64
    assert float(result.fit) == pytest.approx(info["fit"], abs=1e-9)


def test_nonnegative_is_as_good_as_tensorly():
    decomposition = pytest.importorskip("tensorly.decomposition")
    x, rng = jm.load_example(), np.random.default_rng(0)
    start = [rng.random((n, 8)) for n in x.shape]
    dense = to_dense(x)
    theirs = decomposition.non_negative_parafac_hals(dense, 8, 10, jm.to_tensorly(start), tol=1e-12)
    result = jm.cp_als(on_host(x), 8, init=start, max_iters=10, tol=0, nonnegative=True)
    assert result.fit > dense_fit(dense, theirs) - 1e-3


def test_nonnegative_recovers_planted_factors(jax_backend):
    factors, dense = planted((15, 12, 10), 3, signed=False)
    s = jm.build_schedule(dense, backend=jax_backend)
    result = jm.cp_als(s, 3, nonnegative=True, max_iters=30)
    assert jm.match_score(result, factors) > 0.99
    assert min(f.min() for f in result.model.factors) >= 0
    assert np.diff((1 - result.fits) ** 2).max() < 1e-5


@pytest.mark.parametrize("init", ["random", "svd"])
def test_only_the_named_modes_are_nonnegative(init):
    result = jm.cp_als(on_host(X), 3, init=init, nonnegative=[0, 2], tol=0, max_iters=20)
    assert [bool(f.min() >= 0) for f in result.model.factors] == [True, False, True]
    assert np.diff(result.fits).min() > -1e-12
    assert result.fit == pytest.approx(dense_fit(to_dense(X), result.model))


def test_components_with_nothing_to_fit_keep_unit_columns():
    result = jm.cp_als(on_host(-np.ones((3, 4, 2))), 2, nonnegative=True)
    assert (result.fit, result.model.weights.tolist()) == (0, [0, 0])
    assert_close([np.linalg.norm(f, axis=0) for f in result.model.factors], np.ones((3, 2)))


@pytest.mark.parametrize("init", ["random", "svd"])
def test_it_recovers_planted_factors(init):
    factors, dense = planted((12, 11, 10), 3)
    result = jm.cp_als(on_host(dense), 3, init=init, tol=1e-9, max_iters=200)
    assert jm.match_score(result, factors) > 0.999
    assert result.converged


@pytest.mark.parametrize("name", ["xla", "numpy"])
@pytest.mark.parametrize(
    ("dense", "rank"),
    [(np.ones((4, 5, 3)), 6), (np.arange(6.0).reshape(2, 1, 3), 5), (np.pad([[[7.0]]], 1), 2)],
    ids=["ones", "short modes", "one nonzero"],
)
def test_singular_gram_matrices(name, dense, rank):
    result = jm.cp_als(jm.build_schedule(dense, backend=name), rank, tol=1e-12)
    assert 0.995 < result.fit <= 1
    assert dense_fit(dense, result.model) > 0.999
    assert result.converged, "rounding must not keep a run going"


@pytest.mark.parametrize("size", [1e25, 1e-25])
def test_values_whose_squares_leave_float32(size):
    def run(factor):
        x = jm.SparseTensor(X.coords, X.values * factor, X.shape)
        return jm.cp_als(x, 3, init=START, max_iters=4, tol=0)

    plain, scaled = run(1), run(size)
    assert_close(scaled.fits, plain.fits, 1e-4)
    assert_close(np.float64(scaled.model.weights) / size, plain.model.weights, 1e-4)


@pytest.mark.parametrize(("length", "rank"), [(200_003, 1), (200_000, 2), (1_000_003, 4)])
def test_sums_over_a_long_mode_do_not_drift(length, rank):
    dense = np.ones((2, 2, length))
    s = jm.build_schedule(dense)
    result = jm.cp_als(s, rank, max_iters=3)
    assert result.fit == pytest.approx(dense_fit(dense, result.model), abs=4e-3)
    assert_close(np.linalg.norm(np.float64(result.model.factors[2]), axis=0), np.ones(rank), 1e-5)
    assert abs(jm.squared_error(s, result)) < 2e-5 * dense.size


def test_a_negative_weight_in_the_start_leaves_fixed_factors_alone():
    start = np.array([1.0, -1, 1]), [np.abs(f) for f in START]
    result = jm.cp_als(on_host(X), 3, init=start, fixed_modes=[0], nonnegative=True)
    assert min(f.min() for f in result.model.factors) >= 0


def test_stored_zeros_alone_give_the_zero_model():
    result = jm.cp_als(on_host(jm.SparseTensor([[0, 1], [2, 0]], [0, 0])), 2)
    assert (result.fit, result.model.weights.tolist()) == (1, [0, 0])


def test_a_shape_with_more_than_2_to_the_64_cells():
    coords = np.random.default_rng(0).integers(0, 9000, (3, 6))
    result = jm.cp_als(jm.SparseTensor(coords, [9, 4, 1], (9000,) * 6), 1)
    assert float(result.model.weights[0]) in map(pytest.approx, (9, 4, 1))


def test_a_warm_start_continues_the_run():
    s = on_host(X)
    first = jm.cp_als(s, 3, max_iters=3, tol=0)
    second = jm.cp_als(s, 3, init=first.model, max_iters=3, tol=0)
    assert_close(second.fits, jm.cp_als(s, 3, max_iters=6, tol=0).fits[3:])


def test_a_run_of_fixed_length_is_differentiable(x64):
    x = random_tensor((4, 3, 5), 30)
    s = jm.build_schedule(x, variable_values=True)
    start, direction = random_factors(x.shape, 2), np.random.default_rng(0).random(x.nnz)
    gradient = jax.jit(
        jax.grad(lambda v, s: jm.cp_als(s.with_values(v), 2, init=start, max_iters=2, tol=0).fit)
    )(x.values, s)
    above, below = (
        dense_als(to_dense(x, x.values + h * direction), start, 2)[1][-1] for h in (1e-6, -1e-6)
    )
    assert gradient @ direction == pytest.approx((above - below) / 2e-6, rel=1e-5)
