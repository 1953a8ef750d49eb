"""Runs that share their compiled programs, and still give each its own result."""

import contextlib

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._ops import ops
from tests.support import assert_close, on_host, random_factors, random_tensor

X = random_tensor((60, 50, 55), 500, skew=1)


@contextlib.contextmanager
def compilations():
    """The names of the programs that are lowered within the block."""
    names = []

    def listen(event, _, fun_name=None, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def fold(seed):
    kept = np.random.default_rng(seed).random(X.nnz) < 0.8
    return jm.SparseTensor(X.coords[kept], 1 + np.abs(X.values[kept]), X.shape)


@pytest.mark.parametrize(
    "solver",
    [
        jm.cp_als,
        pytest.param(jm.cp_apr, marks=pytest.mark.slow),
        pytest.param(jm.cp_complete, marks=pytest.mark.slow),
        pytest.param(jm.cp_gcp, marks=pytest.mark.slow),
    ],
)
def test_the_folds_of_a_tensor_share_their_programs(solver):
    first, *others = map(fold, range(3))
    assert len({x.nnz for x in (first, *others)}) == 3
    with compilations() as names:
        solver(jm.build_schedule(first, backend="llvm"), 1, max_iters=3)
        assert names
        names.clear()
        results = [solver(jm.build_schedule(x, backend="llvm"), 1, max_iters=3) for x in others]
    assert not names
    for x, result in zip(others, results, strict=True):
        assert_close(result.score, solver(on_host(x), 1, max_iters=3).score, 1e-3)


def test_chance_does_not_choose_the_layout_of_a_symmetric_tensor():
    for shape, nnz in ((40, 40, 40), 12_000), ((12, 12, 12, 12), 7000):
        tensors = (random_tensor(shape, nnz, seed, skew=1) for seed in range(6))
        schedules = (ops.shareable(jm.build_schedule(x, backend="llvm")) for x in tensors)
        assert len(set(map(jax.tree.structure, schedules))) == 1


def test_the_count_of_nonzeros_is_an_int_under_a_callers_jit():
    counts = []
    jax.jit(lambda s: counts.append(s.nnz)).trace(jm.build_schedule(X))
    assert counts == [X.nnz]
    assert type(counts[0]) is int


@pytest.mark.parametrize(("nnz", "rough"), [(9, 16), (33, 34), (34, 34), (35, 35)])
def test_a_rough_count_tells_whether_an_entry_is_absent(nnz, rough):
    s = on_host(np.arange(35).reshape(5, 7) < nnz)
    assert ops.rough_count(s) == ops.rough_count(ops.shareable(s)) == rough
    assert ops.count(ops.shareable(s)) == nnz


LOW_RANK = random_tensor((14, 12, 13), 900, skew=1.5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"init": "svd", "accelerate": True, "reg": 0.01},
        pytest.param({"init": "given", "sort": False}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.usefixtures("x64")
def test_nearby_ranks_share_their_programs_and_keep_their_results(options):
    def run(s, rank):
        given = {"init": random_factors(s.shape, rank)} if options.get("init") == "given" else {}
        return jm.cp_als(s, rank, max_iters=6, tol=0, **options | given)

    s = jm.build_schedule(LOW_RANK, backend="llvm")
    run(s, 8)
    with compilations() as names:
        results = {rank: run(s, rank) for rank in (5, 6, 7)}
    assert not names
    for rank, result in results.items():
        expected = run(on_host(LOW_RANK), rank)
        assert_close(result.fits, expected.fits, 1e-10)
        for found, oracle in zip(
            *map(jax.tree.leaves, (result.model, expected.model)), strict=True
        ):
            assert isinstance(found, jax.Array)
            assert_close(found, oracle, 1e-8)


def test_a_checkpoint_holds_no_spare_columns_and_resumes_exactly(tmp_path):
    s, path = jm.build_schedule(LOW_RANK, backend="llvm"), tmp_path / "run.npz"
    jm.cp_als(s, 5, max_iters=2, tol=0, checkpoint=path)
    with np.load(path) as stored:
        assert (stored["weights"].shape, stored["extra_grams"].shape) == ((5,), (3, 5, 5))
    resumed = jm.cp_als(s, 5, max_iters=6, tol=0, checkpoint=path)
    jax.tree.map(np.testing.assert_array_equal, resumed, jm.cp_als(s, 5, max_iters=6, tol=0))


def test_a_zero_column_is_revived_unless_it_is_spare(backend):
    s, rng = jm.build_schedule(np.ones((1, 1)), backend=backend), np.random.default_rng(0)
    rhs = (rng.normal(size=(9, 4)) * [1, 0, 1, 0]).astype(s.dtype)
    normal = np.diag([1, 1, 2, 0]).astype(s.dtype)
    solve = ops.least_squares if backend == "numpy" else jax.jit(ops.least_squares)
    weights, columns, gram, inner = map(np.asarray, solve(s, rhs, normal, np.ones(4, s.dtype)))
    assert_close(columns * weights, rhs / [1, 1, 2, 1], 1e-5)
    assert_close(columns[:, 1], np.full(9, 1 / 3), 1e-5)
    assert not columns[:, 3].any()
    assert_close(gram, columns.T @ columns)
    assert_close(inner, np.sum(columns * weights * rhs))
