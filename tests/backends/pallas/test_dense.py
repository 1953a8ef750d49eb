"""The dense half of an update as a GPU does it, against NumPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmttkrp._backends.pallas import INTERPRETED, update
from jaxmttkrp._dense import algebra, sums
from tests.support import assert_close

RANK = 12
_solve = jax.jit(INTERPRETED._solve)


def problem(columns, seed):
    """A normal matrix with a unit diagonal, and right-hand sides that it can reach."""
    columns = columns / np.linalg.norm(columns, axis=0)
    targets = np.random.default_rng(seed).standard_normal((30, len(columns)))
    return targets @ columns, columns.T @ columns, targets, columns


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("independent", [1, 2, 7, 50])
def test_the_solution_has_the_least_norm_whatever_the_matrixs_rank(independent, dtype):
    for seed in range(20):
        rng = np.random.default_rng([independent, seed])
        rhs, normal, targets, columns = problem(rng.standard_normal((independent, RANK)), seed)
        with jax.enable_x64(dtype == np.float64):
            found = _solve(rhs.astype(dtype), normal.astype(dtype), dtype(3))
        assert_close(found, 3 * targets @ np.linalg.pinv(columns.T), 300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("spread", [1e-1, 1e-2, 1e-4, 0])
def test_nearly_equal_columns_fit_as_well_as_float32_allows(spread):
    rng = np.random.default_rng(0)
    rhs, normal, targets, columns = problem(1 + spread * rng.standard_normal((50, RANK)), 1)
    found = np.asarray(_solve(*(np.float32(a) for a in (rhs, normal, 1))), float)
    # Below 1e-3 the columns' differences vanish in the normal matrix, and are left out.
    best = targets @ np.linalg.pinv(columns.T, rcond=1e-3)
    errors = [np.linalg.norm(targets - factor @ columns.T) for factor in (found, best)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_spoils_the_solution(bad):
    normal = np.eye(RANK, dtype=np.float32)
    normal[3, 3] = bad
    assert np.isnan(_solve(np.ones((30, RANK), np.float32), normal, np.float32(1))).all()


@pytest.mark.parametrize(("rows", "rank", "passes"), [(3, 1, 1), (150, 5, 3)])
def test_non_negative_passes_set_each_column_in_turn(rows, rank, passes):
    rng = np.random.default_rng(0)
    guess, rhs, columns = rng.random((3, rows, rank)) - [[[0]], [[0.3]], [[0]]]
    normal, expected = columns.T @ columns / rows, guess.copy()
    for r in [*range(rank)] * passes:
        step = (rhs[:, r] - expected @ normal[:, r]) / normal[r, r]
        expected[:, r] = np.maximum(expected[:, r] + step, 0)
    assert_close(INTERPRETED.hals(*map(np.float32, (guess, rhs, normal)), passes), expected)


def test_a_long_factor_is_solved_for_in_place_and_a_zero_column_becomes_constant():
    rng = np.random.default_rng(0)
    rhs, normal = rng.random((2100, 3)) * [1, 0, 1], np.array([[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
    args = (np.float32(a) for a in (rhs, normal, np.ones(3), 7))
    weights, columns, gram, inner = jax.jit(lambda *a: update.least_squares(*a, None, True))(*args)
    factor = np.linalg.solve(normal, rhs.T).T / 7
    assert_close(columns * weights[None, :], factor)
    assert_close(columns[:, 1], np.full(2100, 2100**-0.5))
    assert_close(gram, np.asarray(columns, float).T @ np.asarray(columns, float))
    assert_close(inner, np.sum(factor * rhs) / 7)


def test_the_gram_matrix_of_a_long_factor_of_equal_rows_does_not_drift():
    factor = np.full((70_001, 2), np.float32([0.1, 0.7]))
    norms, _, gram = jax.jit(INTERPRETED.normalised)(factor, np.ones(2, np.float32))
    assert_close(norms, factor[0].astype(float) * 70_001**0.5, 1e-6)
    assert_close(gram, np.ones((2, 2)), 1e-6)


def test_a_gram_matrix_by_one_batch_of_panels():
    factor = np.random.default_rng(0).random((1003, 5))
    assert_close(sums.gram_by_batch(factor.astype(np.float32)), factor.T @ factor)


def test_without_the_shortcut_a_solution_still_has_a_derivative_at_equal_eigenvalues(monkeypatch):
    def total(normal):
        return algebra.solve(jnp, jnp.ones((3, 2)), normal, np.float32(1)).sum()

    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    identity = np.eye(2, dtype=np.float32)
    assert not algebra._may_branch(identity)
    assert float(jax.jit(total)(identity)) == pytest.approx(6)
    assert_close(jax.jit(jax.grad(total))(identity), np.full((2, 2), -3.0))
