"""The ops inside a caller's own JAX program: nested transformations, meshes and strict flags."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import jaxmttkrp as jm
from jaxmttkrp._ops import ops
from tests.support import (
    assert_close,
    dense_model,
    dense_mttkrp,
    random_factors,
    random_tensor,
    to_dense,
)

X = random_tensor((4, 6, 8), 50)
FACTORS = [factor.astype(np.float32) for factor in random_factors(X.shape, 2)]
PLACES = np.array([to_dense(X, row) for row in np.eye(X.nnz)], np.float32)
STORED = PLACES.sum(axis=0)


def two_devices():
    return jax.devices("cpu")[:2]


def filled(values):
    return jnp.tensordot(values, PLACES, 1)


def product(s, values, factors):
    if s is None:
        return jnp.einsum("ijk,ir,kr->jr", filled(values), factors[0], factors[2])
    return jm.mttkrp(s.with_values(values), factors, 1)


def entrywise(s, values, factors):
    corner = factors[0][0, 0]

    def function(x, m):
        return jnp.where(x > 0, x * m, corner - m)

    if s is None:
        weighted = STORED * function(filled(values), jnp.einsum("ir,jr,kr->ijk", *factors))
        return jnp.einsum("ijk,ir,kr->jr", weighted, factors[0], factors[2]) + weighted.sum()
    s = s.with_values(values)
    return ops.reweighted_mttkrp(s, factors, 1, function) + ops.entry_sum(s, factors, function)


def mapped(function, rng, on_devices):
    """`function` summed over two versions of its values or of a factor; the rest are shared."""
    which, scales = rng.integers(3), rng.uniform(0.5, 2, 2).astype(np.float32)

    def one(scale, values, factors):
        if which == 0:
            return function(values * scale, factors)
        return function(
            values, [f * scale if m == 2 * which - 2 else f for m, f in enumerate(factors)]
        )

    def local(scales, *args):
        return jax.lax.psum(one(scales[0], *args), "d")

    if not on_devices:
        return lambda *args: jax.vmap(one, (0, None, None))(scales, *args).sum(axis=0)
    spread = jax.shard_map(
        local, mesh=Mesh(two_devices(), ("d",)), in_specs=(P("d"), P(), P()), out_specs=P()
    )
    return functools.partial(spread, scales)


def differentiated(function):
    gradient = jax.grad(lambda *args: jnp.sin(function(*args) / 10).sum(), (0, 1))
    return lambda *args: jnp.concatenate([g.ravel() for g in jax.tree.leaves(gradient(*args))])


def composed(function, order, seed):
    rng = np.random.default_rng(seed)
    for name in order:
        if name in ("vmap", "shard_map"):
            function = mapped(function, rng, on_devices=name == "shard_map")
        else:
            function = {"jit": jax.jit, "grad": differentiated}[name](function)
    return jax.jit(function)(X.values.astype(np.float32), FACTORS)


@functools.cache
def composed_densely(op, order, seed):
    return composed(functools.partial(op, None), order, seed)


def check_composition(op, order, seed, backend):
    s = jm.build_schedule(X, backend=backend, variable_values=True)
    expected = composed_densely(op, order, seed)
    assert_close(composed(functools.partial(op, s), order, seed), expected, 1e-4)


@pytest.mark.parametrize(
    ("seed", "order"), list(enumerate(itertools.permutations(["jit", "vmap", "grad", "shard_map"])))
)
def test_four_transformations_in_every_order(seed, order):
    check_composition(product, order, seed, "auto")


@pytest.mark.parametrize(
    ("op", "order"),
    [
        (product, ("shard_map", "grad")),
        (entrywise, ("vmap", "shard_map")),
        (entrywise, ("shard_map", "grad")),
        (entrywise, ("grad", "vmap", "shard_map")),
    ],
)
def test_every_back_end_and_op_in_the_callers_shard_map(jax_backend, op, order):
    check_composition(op, order, len(order), jax_backend)


@pytest.mark.parametrize("batched", ["factors", "values"])
def test_a_batch_on_an_explicit_axis_stays_there(jax_backend, batched):
    s = jm.build_schedule(X, backend=jax_backend, variable_values=True)
    scales = np.arange(1, 5, dtype=np.float32)

    def scaled(scale):
        if batched == "values":
            return product(s, X.values.astype(np.float32) * scale, FACTORS)
        return jm.mttkrp(s, [FACTORS[0] * scale, None, FACTORS[2]], 1)

    with jax.set_mesh(jax.make_mesh((2,), ("d",), devices=two_devices())):
        result = jax.vmap(scaled)(jax.device_put(scales, P("d")))
    assert result.sharding.spec[0] == "d"
    assert_close(result, scales[:, None, None] * dense_mttkrp(to_dense(X), FACTORS, 1))


@pytest.mark.parametrize("spec", [P("d"), P(None, "d")])
def test_factors_and_values_on_explicit_axes(spec):
    x = jm.SparseTensor(X.coords[:40], X.values[:40], X.shape)
    s = jm.build_schedule(x, variable_values=True)
    with jax.set_mesh(jax.make_mesh((2,), ("d",), devices=two_devices())):
        factors, values = jax.device_put((FACTORS, x.values.astype(np.float32)), (spec, P("d")))
        result = jm.mttkrp(s.with_values(values), factors, 0)
        slopes = jax.grad(jm.squared_error, 1)(s, factors)
    assert_close(result, dense_mttkrp(to_dense(x), FACTORS, 0))
    residual = dense_model(np.ones(2), FACTORS) - to_dense(x)
    assert_close(slopes[2], 2 * dense_mttkrp(residual, FACTORS, 2))


def test_no_transfer_is_implicit(jax_backend):
    with jax.transfer_guard("disallow"):
        s = jm.build_schedule(X, backend=jax_backend, variable_values=True).with_values(X.values)
        result, error = jm.mttkrp(s, FACTORS, 0), jm.squared_error(s, FACTORS)
    assert_close(result, dense_mttkrp(to_dense(X), FACTORS, 0))
    assert_close(error, np.sum((dense_model(np.ones(2), FACTORS) - to_dense(X)) ** 2))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_float64_schedule_is_rounded_once_x64_is_off(transform):
    with jax.enable_x64(True):
        s = jm.build_schedule(X, variable_values=True)
    with pytest.warns(UserWarning, match="rounded to float32"):
        result = transform(lambda s, factors: jm.mttkrp(s, factors, 0))(s, FACTORS)
    assert result.dtype == np.float32
    assert_close(result, dense_mttkrp(to_dense(X), FACTORS, 0))


def test_with_values_takes_a_column_and_refuses_hidden_values(backend):
    s = jm.build_schedule(X, backend=backend, variable_values=True)
    result = jm.mttkrp(s.with_values(2 * X.values[:, None]), FACTORS, 0)
    assert_close(result, 2 * dense_mttkrp(to_dense(X), FACTORS, 0))
    with pytest.raises(ValueError, match="mask"):
        s.with_values(np.ma.masked_less(X.values, 0))
