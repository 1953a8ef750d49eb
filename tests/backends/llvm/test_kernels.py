"""Every generated kernel against a dense oracle, in a build that checks each read and write."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxmttkrp as jm
from jaxmttkrp._backends import llvm
from jaxmttkrp._backends.llvm import bands, compiler, formulas, kernels, rows, survey
from jaxmttkrp._backends.llvm.calls import call_on_host
from jaxmttkrp._backends.llvm.layout import shared_leaf
from jaxmttkrp._dense.algebra import Overshoot, damping
from jaxmttkrp._dense.hals import hals
from jaxmttkrp._ops import ops
from jaxmttkrp._plumbing.formula import Formula
from jaxmttkrp._tensor.entries import Entries, digest
from tests.backends.layouts import with_lone_corners
from tests.backends.llvm.support import LAYOUTS, UNIT, costs_for, laid_out, normal_equations
from tests.backends.test_mttkrp import check_every_mode, check_that_corners_spoil_only_themselves
from tests.support import (
    assert_close,
    dense_model,
    dense_mttkrp,
    random_factors,
    random_tensor,
    to_dense,
)


@pytest.fixture(autouse=True, scope="module")
def checked():
    target = dataclasses.replace(compiler.host(), checked=True)
    with pytest.MonkeyPatch.context() as patch, jax.default_device(jax.devices("cpu")[0]):
        patch.setattr(compiler, "host", lambda: target)
        patch.setattr(kernels, "_NEAR_BYTES", 1000)  # so that some factors are prefetched
        patch.setattr(kernels, "_CACHED_BYTES", 5000)
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.mark.parametrize(("rank", "double"), [(3, False), (10, False), (150, False), (7, True)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_right_and_keeps_nan_and_inf_to_their_rows(layout, rank, double):
    with jax.enable_x64(double):
        x, s = laid_out(layout, variable=rank == 10)
        check_every_mode(x, s, rank)
        check_that_corners_spoil_only_themselves(x, s, rank)


@pytest.mark.parametrize("seed", range(6))
def test_random_tensors_formats_and_splitting(seed):
    rng, order = np.random.default_rng(seed), 2 + seed % 4
    shape = rng.integers(1, 2 + 40_000 ** (1 / order), order).tolist()
    x = random_tensor(shape, int(rng.choice([3, 600, 9000])), seed, skew=rng.uniform(1, 4))
    fiber, block = rng.choice([None, 1, 5, 2**40], 2)
    format = ("coo", "csf", "b-csf", "hb-csf")[(seed + 1) % 4]
    s = jm.build_schedule(x, format, "llvm", fiber_threshold=fiber, block_size=block)
    check_every_mode(x, s, int(rng.choice([1, 2, 9, 33])))


@pytest.mark.parametrize(("rank", "shards"), [(50, 1), (259, 1), (50, 3)])
def test_a_matrix_in_bands(rank, shards, monkeypatch):
    plans, plan = [], bands.Bands.plan
    monkeypatch.setattr(bands.Bands, "plan", lambda *a: plans.append(plan(*a)) or plans[-1])
    monkeypatch.setattr(bands, "_LEAST_CACHE", 0)
    target = dataclasses.replace(compiler.host(), cache_bytes=700 * rank)
    monkeypatch.setattr(compiler, "host", lambda: target)
    rng = np.random.default_rng(0)
    # Empty, short and heavy slices, in both modes.
    dense = rng.random((500, 600)) < np.outer(*(rng.choice([0, 0.1, 1, 1], n) for n in (500, 600)))
    x = with_lone_corners(jm.as_tensor(dense * rng.standard_normal(dense.shape)))
    mesh = Mesh(jax.devices("cpu")[:shards], ("d",)) if shards > 1 else None
    s = jm.build_schedule(x, "coo", "llvm", block_size=100, mesh=mesh)
    check_every_mode(x, s, rank)
    check_that_corners_spoil_only_themselves(x, s, rank)
    assert min(one.total for one in plans) > 1


@pytest.mark.parametrize("vector_bytes", [16, 32, 64])
def test_tiles_cover_every_column_and_share_none(vector_bytes, monkeypatch):
    target = dataclasses.replace(compiler.host(), vector_bytes=vector_bytes)
    monkeypatch.setattr(rows, "target", lambda: target)
    monkeypatch.setattr(rows, "loop", range)
    for width, most in itertools.product(range(1, 600), (1, 2, 4, 8, 16)):
        tiles = [
            {tile.first + start + lane for start, lanes, _ in tile.spans for lane in range(lanes)}
            for tile in rows.column_tiles(width, np.float32, most)
        ]
        assert sorted(itertools.chain(*tiles)) == list(range(width))


def swept(s, factors, xp=jnp):
    """Each mode's MTTKRP, when each factor is then replaced by its own."""
    factors, sweep = list(factors), ops.Sweep(s) if xp is jnp else None
    for mode in range(len(factors)):
        found = sweep.mttkrp(factors, mode) if sweep else dense_mttkrp(s, factors, mode)
        factors[mode] = found / xp.linalg.norm(found)
    return factors


@pytest.mark.parametrize(
    ("shape", "rank", "shards", "leaves"),
    [((9, 30, 900), 70, 1, [2, 2]), ((900, 5, 4, 6), 10, 1, [0] * 3), ((9, 30, 900), 3, 3, [2, 2])],
)
def test_a_sweep_shares_the_sums_of_fibers_between_modes(shape, rank, shards, leaves):
    # Unlike shards would have no fibers.
    x, factors = random_tensor(shape, 6000, skew=3 / shards), random_factors(shape, rank)
    mesh = Mesh(jax.devices("cpu")[:shards], ("d",)) if shards > 1 else None
    s = jm.build_schedule(x, backend="llvm", fiber_threshold=20, merge_modes=False, mesh=mesh)
    assert [shared_leaf(one) for one in s._core.passes].count(leaves[0]) == len(leaves)
    found = jax.jit(functools.partial(ops.spmd, swept))(s, [f.astype("f4") for f in factors])
    for ours, expected in zip(found, swept(to_dense(x), factors, np), strict=True):
        assert_close(ours, expected)


def test_a_kernel_does_not_trust_the_memo_of_a_pass_that_was_differentiated():
    x = random_tensor((9, 30, 900), 6000, skew=3)
    s = jm.build_schedule(x, backend="llvm", merge_modes=False)
    factors = [f.astype("f4") for f in random_factors(x.shape, 3)]

    def second_mttkrp(middle):
        sweep = ops.Sweep(s)
        first = sweep.mttkrp([factors[0], middle, factors[2]], 0)
        sweep._memo = jax.lax.stop_gradient(sweep._memo)
        return first.sum(), sweep.mttkrp(factors, 1)

    _, found = jax.jit(jax.grad(second_mttkrp, has_aux=True))(factors[1])
    assert_close(found, dense_mttkrp(to_dense(x), factors, 1))


def test_an_infinite_factor_entry_stays_infinite_in_a_dense_product(monkeypatch):
    monkeypatch.setattr(llvm, "COSTS", costs_for("dense"))
    s = jm.build_schedule(np.array([[0, 2, 1], [3, 0, 1], [-1, 1, 1]]), backend="llvm")
    result = jm.mttkrp(s, [None, np.array([[np.inf, 1], [1, 1], [1, 1]])], 0)
    assert result.tolist() == [[3, 3], [np.inf, 4], [-np.inf, 1]]


@pytest.mark.parametrize("format", ["hb-csf", "b-csf"])
def test_empty_shards_on_more_devices_than_cores(format):
    x = jm.SparseTensor(np.argwhere(np.ones((1, 3, 3))), np.arange(9) ** 2 % 7 + 1, (2, 3, 3))
    s = jm.build_schedule(x, format, "llvm", block_size=1, mesh=Mesh(jax.devices("cpu"), ("d",)))
    check_every_mode(x, s)


def test_the_check_sees_a_stray_index():
    x, s = laid_out("hybrid")
    strayed = jax.tree.map(lambda a: a + np.uint16(1) if a.dtype == np.uint16 else a, s)
    with pytest.raises(jax.errors.JaxRuntimeError, match="out of bounds"):
        jm.mttkrp(strayed, random_factors(x.shape, 3), 0)
    with pytest.raises(IndexError, match="out of bounds"):
        call_on_host(lambda out, index: out.__setitem__(index[0], 1), np.zeros(2), np.array([2]))


FUNCTIONS = {
    "fused": lambda xp, c: lambda x, m: xp.where(x > 0, x / xp.maximum(abs(m), c), c - m**2),
    "constant": lambda xp, c: lambda x, m: xp.ones_like(x),
    "two-step": lambda xp, c: lambda x, m: x * xp.cos(c * m),
}


@pytest.mark.parametrize(
    ("layout", "name", "rank"),
    [
        *((layout, "fused", 13) for layout in LAYOUTS),
        ("hybrid", "fused", 300),
        ("hybrid", "constant", 300),
        ("dense", "constant", 13),
        ("hybrid", "two-step", 5),
        ("dense", "two-step", 5),
    ],
)
def test_the_entrywise_pass(layout, name, rank):
    x, s = laid_out(layout)
    factors = [(f / rank**0.15).astype(np.float32) for f in random_factors(x.shape, rank)]

    def both(s, factors, c):
        function = FUNCTIONS[name](jnp, c)
        assert formulas.is_compilable(Formula.of(function, s.dtype), s.dtype) == (
            name != "two-step"
        )
        return ops.reweighted_mttkrp(s, factors, 0, function), ops.entry_sum(s, factors, function)

    model, stored = dense_model(np.ones(rank), factors), to_dense(x, np.ones(x.nnz))
    weighted = stored * FUNCTIONS[name](np, 0.5)(to_dense(x), model)
    product, total = jax.jit(both)(s, factors, np.float32(0.5))
    assert_close(product, dense_mttkrp(weighted, factors, 0))
    assert abs(total - weighted.sum()) < 1e-6 * abs(weighted).sum()


@pytest.mark.parametrize(
    "solve", [jm.cp_apr, jm.cp_complete, functools.partial(jm.cp_gcp, loss="logistic")]
)
def test_the_solvers_formulas_are_compiled(solve, monkeypatch):
    made, of = [], Formula.of
    s = jm.build_schedule(np.eye(3), backend="llvm")
    monkeypatch.setattr(Formula, "of", lambda *args: made.append(of(*args)) or made[-1])
    jax.eval_shape(lambda s: solve(s, 2, init="random"), s)
    assert {formulas.is_compilable(formula, s.dtype) for formula in made} == {True}


def test_each_rule_of_a_formula_is_jaxs():
    def function(x, m):
        flags = (
            ((x < m) & ~(x <= 0))
            | ((x >= m) & (m > 1))
            | ((x == m) ^ (m > 2))
            | ((x != 1) & (m < -1))
        )
        extremes = jnp.maximum(x, m) - jnp.minimum(x, -m) * jnp.sqrt(abs(x)) / (jnp.square(x) + 1)
        slope = jax.grad(lambda m: m * m + m)(jax.lax.stop_gradient(x))
        extremes += jnp.log(abs(x) + 2) * jnp.exp(m) + jnp.log1p(x * x) * jax.nn.sigmoid(m)
        return jnp.where(flags, extremes, (x + 3) ** -2 + x**3) + (x > 0).astype(x.dtype) * slope

    names = {step.primitive.name for step in Formula.of(function, np.float32).steps}
    assert names == set(formulas._RULES)
    values, models = (a.ravel() for a in np.meshgrid([-2, 0, 1, 1.5], [-2, -0.5, 1, 3, np.nan]))
    s = jm.build_schedule(jm.SparseTensor([[i, 0] for i in range(20)], values), "coo", "llvm")
    factors = [models[:, None].astype(np.float32), np.ones((1, 1), np.float32)]
    result = jax.jit(lambda s, factors: ops.reweighted_mttkrp(s, factors, 0, function))(s, factors)
    expected = jax.jit(jax.vmap(function))(values.astype(np.float32), factors[0][:, 0])
    np.testing.assert_allclose(result[:, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_elementary_functions_over_the_whole_range(name, dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    sizes = 2.0 ** rng.uniform(info.minexp, info.maxexp - 1, 3000)
    edges = [
        0,
        1,
        info.max,
        info.tiny,
        np.inf,
        np.nan,
        np.log(info.max) - 1e-3,
        np.log(info.max) + 1e-3,
    ]
    points = np.concatenate(
        [sizes, rng.uniform(0, 3, 3000), rng.uniform(0, info.maxexp, 3000), edges]
    )
    points = np.concatenate([points, -points]).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        s = jm.build_schedule(np.ones((len(points), 1)), "coo", "llvm")
        run = jax.jit(
            lambda s, f: ops.reweighted_mttkrp(s, f, 0, lambda _, m: getattr(jnp, name)(m))
        )
        result = run(s, [points[:, None], np.ones((1, 1), dtype)])[:, 0]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(points.astype(np.longdouble)).astype(dtype)
    np.testing.assert_allclose(result, expected, rtol=4 * info.eps, atol=info.tiny)


least_squares = jax.jit(ops.least_squares)


@pytest.mark.parametrize(("rank", "double"), [(1, False), (13, False), (140, False), (6, True)])
def test_the_update_gives_the_least_norm_solution_however_conditioned(rank, double):
    with jax.enable_x64(double):
        s = jm.build_schedule(UNIT, backend="llvm")
        for length, guess in ((40 * rank, 1), (rank + 3, 1e-3), (-(-rank // 2), 0), (1, 1e30)):
            rhs, normal = normal_equations(5000, rank, length, s.dtype)
            found = least_squares(s, rhs, normal, np.full(rank, guess, s.dtype))
            weights, columns, gram, inner = (np.asarray(array, float) for array in found)
            lengths = np.sqrt(np.diag(normal))
            inverse = np.linalg.pinv((normal / lengths / lengths[:, None]).astype(float), 1e-6)
            eps = np.finfo(s.dtype).eps
            # The inverse is formed up to a norm of eps^-0.4, and loses that many digits.
            assert_close(columns * weights @ normal, rhs, 4 * eps**0.6)
            if length != rank + 3:
                assert_close(columns * weights, rhs / lengths @ inverse / lengths, 4000 * eps)
            assert_close(gram, columns.T @ columns, 20 * eps)
            assert_close(inner, np.sum(columns * weights * rhs), 20 * eps)
            assert np.all(abs(np.log2(np.diag(gram))) <= 2)


def test_the_update_scales_tiny_columns_and_makes_zero_ones_constant():
    s, rhs = jm.build_schedule(UNIT, backend="llvm"), normal_equations(5000, 13, 99, np.float32)[0]
    rhs[:, 2], rhs[:, 5] = 0, rhs[:, 5] * 1e-25
    found = least_squares(s, rhs, np.eye(13, dtype=np.float32), np.ones(13, np.float32))
    weights, columns, gram, _ = map(np.asarray, found)
    np.testing.assert_allclose(columns * weights, rhs, rtol=1e-6)
    assert_close(columns[:, 2], np.full(5000, 5000**-0.5))
    assert_close(gram, columns.astype(float).T @ columns)


@pytest.mark.parametrize("rank", [3, 13, 35, 45])
def test_the_update_overshoots(rank):
    s, rng = jm.build_schedule(UNIT, backend="llvm"), np.random.default_rng(1)
    rhs, normal = normal_equations(70, rank, 50 * rank, np.float32)
    old, weights = (rng.standard_normal(n).astype(np.float32) for n in ((70, rank), rank))
    found = least_squares(s, rhs, normal, weights, Overshoot(old, np.float32(0.7)))
    pull = np.diag(normal) * 0.7 * damping(rank, np.float32)
    tied = np.linalg.solve(normal + np.diag(pull).astype(float), (rhs + old * weights * pull).T).T
    expected = 1.7 * tied - 0.7 * old * weights
    assert_close(np.asarray(found.columns) * np.asarray(found.weights), expected, 2e-4)
    assert_close(found.inner, np.sum(expected * rhs), 1e-4)


@pytest.mark.parametrize(("rank", "double"), [(1, False), (13, False), (140, False), (6, True)])
def test_non_negative_updates_are_those_of_the_host(rank, double):
    with jax.enable_x64(double):
        s = jm.build_schedule(UNIT, backend="llvm")
        rhs, normal = normal_equations(601, rank, 40 * rank, s.dtype)
        guess = abs(rhs[::-1]) / rank
        found = jax.jit(ops.hals, static_argnums=4)(s, guess, rhs, normal, 2)
        assert_close(found, hals(*(a.astype(float) for a in (guess, rhs, normal)), 2))


@pytest.mark.parametrize(("name", "rank"), [("fused", 1), ("fused", 45), ("two-step", 3)])
def test_a_map_of_columns_and_its_sums(name, rank):
    s, rng = jm.build_schedule(UNIT, backend="llvm"), np.random.default_rng(0)
    matrix, row = (rng.standard_normal(shape).astype(np.float32) for shape in ((700, rank), rank))
    run = jax.jit(lambda c, *arrays: ops.map_columns(s, FUNCTIONS[name](jnp, c), *arrays))
    out, sums = run(np.float32(0.5), matrix, row)
    assert_close(out, expected := FUNCTIONS[name](np, 0.5)(matrix.astype(float), row))
    assert_close(sums, expected.sum(axis=0))


@pytest.mark.parametrize(
    ("shape", "nnz", "dtype"),
    [((900, 9, 2**31 - 1), 300_000, np.float32), ((30, 4, 50, 9), 2000, float), ((3, 2), 1, float)],
)
def test_a_survey_has_the_digest_and_nearly_the_fibers(shape, nnz, dtype):
    rng = np.random.default_rng(0)
    x = jm.SparseTensor(
        rng.integers(0, shape, (nnz, len(shape))), rng.normal(size=nnz).astype(dtype)
    )
    found, fibers = survey.survey(entries := Entries.of(x))
    assert found == digest(entries)
    exact = [len(np.unique(np.delete(x.coords, m, axis=1), axis=0)) for m in range(x.ndim)]
    np.testing.assert_allclose(fibers, exact, rtol=0.03)
