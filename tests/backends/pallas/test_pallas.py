"""What the interpreter's answers cannot show: stray indices, races, and what lowers for CUDA."""

import collections
import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmttkrp as jm
from jaxmttkrp._backends.pallas import (
    COMPILED,
    INTERPRETED,
    dense,
    formulas,
    kernel,
    launching,
    update,
)
from jaxmttkrp._ops import ops
from jaxmttkrp._plumbing.formula import Formula
from jaxmttkrp._util.arrays import filler
from tests.backends.pallas.compile_for_cuda import gpu_schedule, naming_a_gpu
from tests.support import (
    assert_close,
    dense_model,
    dense_mttkrp,
    equations,
    random_factors,
    random_tensor,
    to_dense,
)

TRITON_CALL = "__gpu$xla.gpu.triton"
RESIDUAL = Formula.of(lambda value, model: value - model, np.float32)
Access = collections.namedtuple("Access", "writes shape places")


def operands(shape, rank, nnz=500, **options):
    """A tensor, its core with the padding that a mesh adds to mode 0's pass, and factors."""
    x = random_tensor(shape, nnz, skew=5)
    core = gpu_schedule(x, "pallas", **options)._core

    def padded(a):
        widths = [(0, 2 if len(a) else 0)] + [(0, 0)] * (a.ndim - 1)
        return np.pad(a, widths, constant_values=filler(a.dtype))

    factors = [factor.astype(np.float32) for factor in random_factors(shape, rank)]
    return x, core.with_pass(0, jax.tree.map(padded, core.passes[0])), factors


@pytest.fixture
def accesses(monkeypatch):
    """A function that gives each load and store so far, with the indices of its unmasked lanes."""
    log = []

    def record(writes, view, mask):
        def keep(mask, *indices):
            *indices, mask = np.broadcast_arrays(*indices, mask)
            log.append(Access(writes, shape, np.stack([i[mask] for i in indices], axis=1)))

        (indexer,), shape = view.transforms, view.ref.shape
        jax.debug.callback(keep, mask, *indexer.indices)

    def load(view, real=launching.plt.load, **options):
        assert ("mask" in options) == ("other" in options)  # else masked lanes are undefined
        record(False, view, options.get("mask", True))
        return real(view, **options)

    def store(view, values, mask, real=launching.plt.store):
        record(True, view, mask)
        return real(view, values, mask=mask)

    monkeypatch.setattr(launching.plt, "load", load)
    monkeypatch.setattr(launching.plt, "store", store)
    return lambda: (jax.effects_barrier(), log)[1]


def in_bounds(log):
    return all(((one.places >= 0) & (one.places < one.shape)).all() for one in log)


def most_writes_to_one_place(log):
    places = [(one.shape, *place) for one in log if one.writes for place in one.places.tolist()]
    return max(collections.Counter(places).values())


@pytest.mark.parametrize(
    ("shape", "rank", "formula", "options"),
    [
        ((25, 9, 14), 13, None, {"block_size": 32}),
        ((200, 3, 2, 7), 3, RESIDUAL, {"block_size": 16}),
        ((3, *[2] * 7, 9), 2, None, {"format": "coo", "block_size": 32}),  # a step to each turn
        ((3, 40), 70, None, {"format": "b-csf", "fiber_threshold": 3, "block_size": 30}),
    ],
)
def test_every_index_is_in_bounds_and_no_place_is_written_twice(
    accesses, shape, rank, formula, options
):
    x, core, factors = operands(shape, rank, 200, **options)
    values = to_dense(x)
    if formula:
        values -= (values != 0) * dense_model(np.ones(rank), factors)
    result = INTERPRETED._mttkrp(core, factors, 0, formula)
    assert_close(result, dense_mttkrp(values, factors, 0))
    assert len(core.passes[0].piece_bundles) > 0
    assert in_bounds(accesses())
    assert most_writes_to_one_place(accesses()) == 1


def test_the_other_kernels_stay_in_bounds_and_write_once(accesses):
    _, core, factors = operands((20, 5), 3, 40)
    normal = factors[0].T @ factors[0]
    INTERPRETED.entry_sum(core, factors, RESIDUAL)
    dense.inverse_root(normal, interpret=True)
    dense.hals(*np.ones((2, 130, 3), np.float32), normal, 1, interpret=True)
    rows = np.ones((37, 3), np.float32)
    beyond = update._Beyond(rows, *[rows[:1]] * 3)
    update._pass_over_rows(rows, update._Problem(normal, rows[:1], beyond), True)
    assert len({one.shape for one in accesses() if one.writes}) == 5
    assert in_bounds(accesses())
    assert most_writes_to_one_place(accesses()) == 1


def test_the_checks_see_a_stray_index_and_a_race(accesses):
    _, core, factors = operands((2, 5), 1, format="csf")
    (part,) = core.passes[0].parts
    part = dataclasses.replace(part, own={1: part.own[1] + 1}, rows=np.minimum(part.rows, 0))
    kernel.mttkrp(dataclasses.replace(core.passes[0], parts=(part,)), factors, 0, 2, None, True)
    assert not in_bounds(accesses())
    assert most_writes_to_one_place(accesses()) == 2


def test_stats_counts_what_the_kernel_does(accesses):
    x, rank = random_tensor((11, 6, 40), 900, skew=4), 1
    mode = jm.stats(x)["modes"][0]
    jm.mttkrp(jm.build_schedule(x, backend="pallas-interpret"), random_factors(x.shape, rank), 0)
    leaf = (x.shape[mode["mode_order"][-1]], rank)
    steps = [len(one.places) for one in accesses() if one.shape == leaf]
    # A turn's second step is masked whole where it lies past the end of a loop.
    assert mode["live_lanes"] == pytest.approx(np.mean([live for live in steps if live]) / 8)
    rows = [one for one in accesses() if one.shape[1:] == (rank,)]
    for key, writes in (("rows_read", False), ("rows_written", True)):
        assert mode["gpu_counts"][key] == sum(len(a.places) for a in rows if a.writes == writes)


def test_memory_is_reached_only_by_the_checked_accesses_and_nothing_written_is_read():
    _, core, factors = operands((3, 19, 25), 24, block_size=64)

    def everything(core, factors):
        normal = factors[1].T @ factors[1]
        return (
            INTERPRETED.reweighted_mttkrp(core, factors, 0, RESIDUAL),
            INTERPRETED.entry_sum(core, factors, RESIDUAL),
            dense.inverse_root(normal, True),
            dense.hals(factors[1], factors[1], normal, 1, True),
        )

    calls = [e for e in equations(jax.make_jaxpr(everything)(core, factors)) if e.outvars]
    bodies = [(e.params["jaxpr"], len(e.outvars)) for e in calls if "grid_mapping" in e.params]
    assert len(bodies) == 5
    for body, outputs in bodies:
        on_refs = {
            e.primitive.name
            for e in equations(body)
            if any(isinstance(v.aval, jax.ref.AbstractRef) for v in e.invars)
        }
        assert on_refs <= {"while", "scan", "cond", "masked_load", "masked_swap"}
        for e in body.eqns:
            is_output = any(v is ref for v in e.invars for ref in body.invars[-outputs:])
            assert is_output == (e.primitive.name == "masked_swap")


def lower_for_cuda(function, *args):
    with naming_a_gpu():
        return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(("length", "wide"), [(2**20, False), (2**27, True)])
def test_offsets_into_matrices_past_four_gibibytes_have_64_bits(capfd, monkeypatch, length, wide):
    _, core, _ = operands((2, 5), 1, format="csf")
    real = launching.pl.pallas_call
    monkeypatch.setattr(launching.pl, "pallas_call", lambda *a, **k: real(*a, **k, debug=True))
    core = dataclasses.replace(core, shape=(length, length))
    matrix = jax.ShapeDtypeStruct((length, 32), np.float32)
    lower_for_cuda(lambda core, factor: COMPILED.mttkrp(core, [None, factor], 0), core, matrix)
    offsets = re.findall(r"tt\.addptr .*x(i\d+)>", capfd.readouterr().out)
    assert "i32" in offsets
    assert offsets.count("i64") == wide * 5  # the output's, and two steps' in each of two loops


@pytest.mark.parametrize("name", ["xla", "pallas"])
def test_a_whole_cp_als_and_a_gradient_lower_for_cuda(name):
    s = gpu_schedule(random_tensor((30, 20, 10), 300), name)
    als = lower_for_cuda(lambda s, key: jm.cp_als(s, 24, key=key), s, jax.random.key(0))
    gradient = lower_for_cuda(jax.grad(jm.squared_error, 1), s, random_factors(s.shape, 24))
    assert "stablehlo.while" in als
    for text in (als, gradient):
        assert (text.count(TRITON_CALL) >= 3) == (name == "pallas")
        assert "callback" not in text


def with_every_primitive(x, m):
    size = jnp.abs(x) + 1
    terms = [jnp.square(m), m**3, size**m, lax.stop_gradient(-m), jnp.maximum(x, jnp.minimum(m, 1))]
    terms += [f(m) for f in (jnp.sign, jnp.exp, jnp.expm1, lax.logistic, jnp.tanh, jnp.sin)]
    terms += [f(size) for f in (jnp.sqrt, lax.rsqrt, jnp.log, jnp.log1p, jnp.cos, jnp.floor)]
    terms += [jax.jvp(lambda m: m * m, [m], [x])[1]]
    flag = (x == m) | (x != 2) & ~(x < m) | (x <= 0) & (m > 1) | (m >= 9) & lax.is_finite(m)
    return jnp.where(flag, sum(terms) / size - jnp.ceil(x) * x, flag.astype(x.dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_primitive_that_the_kernel_accepts_lowers_for_cuda(dtype):
    with jax.enable_x64(dtype == np.float64):
        used = {step.primitive.name for step in Formula.of(with_every_primitive, dtype).steps}
        assert used == formulas.PRIMITIVES
        s = gpu_schedule(random_tensor((3, 4), 9), "pallas")
        factors = [factor.astype(dtype) for factor in random_factors(s.shape, 2)]
        text = lower_for_cuda(lambda *args: ops.entry_sum(*args, with_every_primitive), s, factors)
    assert text.count(TRITON_CALL) == 1


TABLE = np.array([2, -3], np.float32)


@pytest.mark.parametrize(
    ("function", "in_kernel"),
    [
        (with_every_primitive, True),
        (lambda x, m: x * jax.scipy.special.gammaln(jnp.abs(m) + 1), False),
        (lambda x, m: x * jnp.asarray(TABLE)[(m > 0).astype(np.int32)], False),
    ],
    ids=["elementwise", "gammaln", "table"],
)
def test_a_function_is_right_in_the_kernel_and_where_triton_lacks_it(function, in_kernel):
    x, core, factors = operands((12, 4, 9), 3, 150)
    formula = Formula.of(function, np.float32)
    assert formulas.fits_triton(formula) == in_kernel
    values, model = to_dense(x), dense_model(np.ones(3), factors)
    weights = (values != 0) * np.asarray(function(*jnp.asarray([values, model], np.float32)))

    def both(backend, *args):
        return backend.reweighted_mttkrp(*args[:2], 0, args[2]), backend.entry_sum(*args)

    result, total = jax.jit(both, static_argnums=0)(INTERPRETED, core, factors, formula)
    assert_close(result, dense_mttkrp(weights, factors, 0))
    assert float(total) == pytest.approx(weights.sum(), abs=1e-5 * float(np.abs(weights).sum()))
    assert TRITON_CALL in lower_for_cuda(lambda *a: both(COMPILED, *a), core, factors, formula)
