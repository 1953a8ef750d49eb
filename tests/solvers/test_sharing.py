"""Runs that share their compiled programs, and still give each its own result."""

import contextlib

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._ops import ops
from tests.support import assert_close, on_host, random_tensor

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
