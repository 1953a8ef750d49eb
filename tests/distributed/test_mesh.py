"""One process with several devices."""

import contextlib
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxmttkrp as jm
from jaxmttkrp._backends import xla
from jaxmttkrp._backends.pallas.lanes import Lanes
from jaxmttkrp._backends.xla.runs import Segments
from jaxmttkrp._dense import algebra
from jaxmttkrp._distributed.rows import divided_rows
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Dense
from jaxmttkrp._util.arrays import is_padding
from tests import support
from tests.backends.layouts import LAYOUTS, laid_out
from tests.distributed.support import heavy_slice_tensor
from tests.support import assert_close, dense_model, dense_mttkrp, random_factors, to_dense

X = heavy_slice_tensor()
# Its merged modes have few index tuples, so merging pays.
FULL = jm.as_tensor(np.random.default_rng(0).poisson(2.0, (4, 3, 40)))


def line(count):
    return Mesh(jax.devices("cpu")[:count], ("shards",))


def grid(*axis_types):
    return jax.make_mesh((2, 2), ("a", "b"), axis_types or None, devices=jax.devices("cpu")[:4])


@pytest.fixture
def build(monkeypatch):
    """Schedules a tensor on a mesh in a named layout, and checks that it got that layout."""

    def build(layout, mesh, **options):
        merges = layout in ("merged", "dense")
        cell = 0.0 if layout == "dense" else math.inf
        costs = support.profile(merges=merges, cell=cell, widths=(2,))
        monkeypatch.setattr(xla, "CPU", costs)
        x, backend = FULL if merges else X, "pallas-interpret" if layout == "blocks" else "xla"
        s = jm.build_schedule(x, backend=backend, mesh=mesh, **options)
        kind = {"dense": Dense, "blocks": Lanes}.get(layout, Segments)
        assert any(isinstance(part, kind) for part in support.parts_of(s))
        assert any(s._merges) == merges
        return x, s

    return build


def on_host(solver, x, **options):
    return solver(jm.build_schedule(x, backend="numpy"), 3, max_iters=4, tol=0, **options)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 8])
def test_the_fit_does_not_depend_on_the_devices(build, count):
    result = jm.cp_als(build("segments", line(count))[1], 3, max_iters=4, tol=0)
    expected = on_host(jm.cp_als, X)
    assert_close(result.fits, expected.fits, 1e-4)
    assert_close(dense_model(*result.model), dense_model(*expected.model), 1e-4)


def test_shards_may_be_empty():
    x = jm.SparseTensor(np.argwhere(np.ones((1, 3, 3))), np.arange(9) ** 2 % 7 + 1, (2, 3, 3))
    expected = jm.cp_als(jm.build_schedule(x, backend="numpy"), 1, max_iters=3, tol=0)
    result = jm.cp_als(jm.build_schedule(x, "coo", mesh=line(8)), 1, max_iters=3, tol=0)
    assert_close(result.fits, expected.fits, 1e-4)
    s = jm.build_schedule(x, backend="pallas-interpret", mesh=line(8))
    factors = random_factors(x.shape, 2)
    assert_close(jm.mttkrp(s, factors, 1), dense_mttkrp(to_dense(x), factors, 1))


@pytest.mark.parametrize(
    ("layout", "mesh", "is_set"),
    [
        ("segments", grid(), False),
        ("merged", grid(AxisType.Auto, AxisType.Explicit), False),
        ("dense", line(3), True),
        ("blocks", grid(), True),
    ],
)
def test_gradients_in_the_factors_and_the_values(build, layout, mesh, is_set):
    def loss(factors, values, s):
        return jm.squared_error(s.with_values(values), factors)

    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        x, s = build(layout, mesh, variable_values=True)
        factors, values = random_factors(x.shape, 2), x.values[::-1] - 1
        error, slopes = jax.jit(jax.value_and_grad(loss, (0, 1)))(factors, values, s)
    residual = dense_model(np.ones(2), factors) - to_dense(x, values)
    assert_close(error, np.sum(residual**2))
    assert_close(slopes[1], -2 * residual[tuple(x.coords.T)])
    for mode, slope in enumerate(slopes[0]):
        assert_close(slope, 2 * dense_mttkrp(residual, factors, mode))


def test_mttkrp_takes_batches_and_sharded_factors_and_gives_ordinary_arrays(build):
    x, s = build("blocks", mesh := grid())
    factors = random_factors(x.shape, 2)
    by_rows = NamedSharding(mesh, PartitionSpec(None, "a"))
    batch = [jax.device_put(np.stack([f, 2 * f]), by_rows) for f in factors]
    out = jax.vmap(lambda factors: jm.mttkrp(s, factors, 1))(batch)
    expected = dense_mttkrp(to_dense(x), factors, 1)
    assert_close(out, [expected, 4 * expected])
    assert_close(out[0, jnp.array([2, 0])] @ jnp.ones(2), expected[[2, 0]].sum(axis=1))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_schedule_without_a_mesh_takes_sharded_factors(layout):
    x, s = laid_out(layout, variable=True)
    factors = random_factors(x.shape, 4)

    @jax.jit
    def error_and_slopes(factors, values):
        by_rows = NamedSharding(line(2), PartitionSpec("shards"))
        factors = jax.lax.with_sharding_constraint(factors, by_rows)
        return jax.value_and_grad(lambda f, v: jm.squared_error(s.with_values(v), f), (0, 1))(
            factors, values
        )

    error, slopes = error_and_slopes(factors, x.values)
    residual = dense_model(np.ones(4), factors) - to_dense(x)
    assert_close(error, np.sum(residual**2))
    assert_close(slopes[1], -2 * residual[tuple(x.coords.T)])
    for mode, slope in enumerate(slopes[0]):
        assert_close(slope, 2 * dense_mttkrp(residual, factors, mode))


@pytest.mark.parametrize("solver", [jm.cp_als, jm.cp_apr, jm.cp_complete])
def test_a_run_without_a_mesh_starts_from_sharded_factors(solver):
    x = jm.as_tensor(np.random.default_rng(0).poisson(0.3, (8, 6, 40)))
    start = [abs(factor) for factor in random_factors(x.shape, 3)]
    sharded = jax.device_put(start, NamedSharding(line(2), PartitionSpec("shards")))
    result = solver(jm.build_schedule(x), 3, max_iters=4, tol=0, init=sharded)
    expected = on_host(solver, x, init=start)
    assert_close(dense_model(*result.model), dense_model(*expected.model), 1e-3)


def test_a_nonnegative_run_from_an_svd_start_under_jit(build):
    options = {"nonnegative": True, "init": "svd"}
    with jax.set_mesh(mesh := grid()):
        x, s = build("dense", mesh)
        result = jax.jit(lambda s: jm.cp_als(s, 3, max_iters=4, tol=0, **options))(s)
    assert_close(result.fits, on_host(jm.cp_als, x, **options).fits, 1e-4)


def test_poisson_cp(build):
    x, s = build("merged", grid())
    result = jm.cp_apr(s, 3, max_iters=4, tol=0)
    assert_close(result.log_likelihoods, on_host(jm.cp_apr, x).log_likelihoods, 1e-4)


def test_completion(build):
    x, s = build("dense", line(3))
    result = jm.cp_complete(s, 3, init="random", max_iters=4, tol=0)
    assert_close(result.fits, on_host(jm.cp_complete, x, init="random").fits, 1e-4)


def test_generalised_cp():
    x = jm.as_tensor(np.random.default_rng(0).random((30, 30, 20)) < 0.02)  # its zeros are sampled
    options = {"loss": "bernoulli", "max_iters": 1}
    result = jm.cp_gcp(jm.build_schedule(x, mesh=line(3)), 2, **options)
    assert_close(result.loss, jm.cp_gcp(support.on_host(x), 2, **options).loss, 1e-3)


@pytest.mark.parametrize("layout", ["segments", "blocks"])
def test_the_padding_of_shards_is_no_entry(build, layout):
    def squared_misses(s, factors):
        return ops.entry_sum(s, factors, lambda value, model: (value - model) ** 2)

    x, s = build(layout, line(7))
    factors = random_factors(x.shape, 2)
    misses = x.values - dense_model(np.ones(2), factors)[tuple(x.coords.T)]
    assert_close(jax.jit(ops.spmd, static_argnums=0)(squared_misses, s, factors), misses @ misses)


def test_a_heavy_slice_is_shared_evenly_without_padding():
    x = heavy_slice_tensor((400, 300, 300), 40_000)
    s = jm.build_schedule(x, backend="llvm", mesh=line(4))
    slots = sum((~is_padding(np.asarray(part.values))).sum(axis=1) for part in support.parts_of(s))
    assert slots.max() <= 1.001 * slots.mean()
    assert s.nbytes / 4 <= 0.4 * jm.build_schedule(x, backend="llvm").nbytes


def test_a_heavy_slice_is_shared_evenly():
    x = heavy_slice_tensor((400, 300, 300), 40_000)
    s = jm.build_schedule(x, backend="xla", mesh=line(4))
    slots = sum(
        (np.asarray(part.rows) >= 0).sum(axis=1) * part.values.shape[2]
        for part in support.parts_of(s)
    )
    assert slots.max() <= 1.1 * slots.mean()
    assert s.nbytes / 4 <= 0.4 * jm.build_schedule(x, backend="xla").nbytes


def collectives(s, **options):
    """The results of each kind of collective in a compiled `cp_als` of rank 5."""
    program = jax.jit(lambda s: jm.cp_als(s, 5, **options)).lower(s).compile().as_text()
    kinds = "all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute"
    found = {}
    for arrays, kind in re.findall(rf"= (.*?) ({kinds})[\w-]*\(", program):
        found[kind] = sorted([*found.get(kind, ()), *re.findall(r"\w+\[.*?\]", arrays)])
    return found


def test_a_sweep_sends_each_short_factor_once_and_one_flag(build):
    x, s = build("merged", line(4))
    sent = sorted(["s32[]", *(f"f32[{length},5]" for length in x.shape)])
    assert collectives(s) == {"all-reduce": sent}


def with_long_modes():
    """Four does not divide the first length, and the last device's rows of that mode are empty."""
    x = support.random_tensor((700, 9, 1200), 5000, skew=2)
    return jm.SparseTensor(x.coords, np.abs(x.values), (1027, 9, 1200))


@pytest.mark.parametrize("options", [{}, {"nonnegative": True, "accelerate": True}], ids=str)
def test_no_long_factor_is_all_reduced_whole(options):
    s = jm.build_schedule(with_long_modes(), backend="xla", mesh=line(4))
    assert collectives(s, **options) == {
        "reduce-scatter": ["f32[257,5]", "f32[300,5]"],
        "all-gather": ["f32[1028,5]", "f32[1200,5]", "f32[4,5]", "f32[4,5]"],
        "all-reduce": ["f32[5,5]", "f32[5,5]", "f32[9,5]", "f32[]", "s32[]"],
    }


@pytest.mark.parametrize(
    ("name", "mesh", "options"),
    [
        ("auto", lambda: line(4), {"accelerate": True}),
        ("xla", grid, {"nonnegative": [0], "l1": {2: 0.1}}),
        pytest.param("auto", grid, {"nonnegative": True}, marks=pytest.mark.slow),
        pytest.param("xla", lambda: line(3), {"reg": 0.1}, marks=pytest.mark.slow),
        pytest.param("pallas-interpret", lambda: line(4), {}, marks=pytest.mark.slow),
    ],
)
def test_devices_that_solve_for_their_own_rows_agree_with_one_device(name, mesh, options):
    x = with_long_modes()
    shared, alone = (
        jm.cp_als(s, 3, max_iters=4, tol=0, **options)
        for s in (
            jm.build_schedule(x, backend=name, mesh=mesh()),
            jm.build_schedule(x, backend="numpy"),
        )
    )
    np.testing.assert_allclose(shared.fits, alone.fits, atol=1e-6)
    for ours, theirs in zip(*map(jax.tree.leaves, (shared.model, alone.model)), strict=True):
        assert_close(ours, theirs, 1e-3)


def test_joined_rows_are_the_whole_factor_where_columns_are_zero_on_some_devices_or_all():
    factor = np.random.default_rng(0).random((1025, 4), np.float32) * np.float32([1, 1e9, 0, 0])
    factor[:100, 2] = 1e-6

    def rejoined(factor):
        rows = divided_rows(("shards",), len(factor))
        own = algebra.unit_columns_and_gram(jnp, rows.summed(factor / 4))
        return rows.joined(algebra.Solution(*own, jnp.float32(1)))

    whole = PartitionSpec()
    run = jax.shard_map(rejoined, mesh=line(4), in_specs=whole, out_specs=whole, check_vma=False)
    weights, columns, gram, inner = jax.device_get(jax.jit(run)(factor))
    np.testing.assert_allclose(columns * weights, factor, rtol=1e-5)
    np.testing.assert_allclose(columns[:, 3], 1025**-0.5, rtol=1e-5)
    np.testing.assert_allclose(gram, columns.T.astype(float) @ columns, rtol=1e-5)
    assert inner == 4


@pytest.mark.slow
def test_a_gradient_passes_through_divided_rows():
    x = with_long_modes()

    def slope(mesh):
        s = jm.build_schedule(x, backend="xla", mesh=mesh)
        return jax.grad(lambda reg: jm.cp_als(s, 2, max_iters=2, tol=0, reg=reg).model.weights[0])(
            0.1
        )

    assert_close(slope(line(4)), slope(None), 1e-3)


def test_a_checkpoint_resumes_on_other_devices(build, tmp_path):
    path = tmp_path / "run.npz"
    jm.cp_als(build("segments", line(2))[1], 3, max_iters=2, tol=0, checkpoint=path)
    sweeps = []
    result = on_host(jm.cp_als, X, checkpoint=path, callback=lambda n, _: sweeps.append(n))
    assert sweeps == [3, 4]
    assert_close(result.fits, on_host(jm.cp_als, X).fits, 1e-4)
