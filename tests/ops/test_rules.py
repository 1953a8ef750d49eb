"""JAX's transformations of `mttkrp` and `squared_error`, against those of a dense product."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxmttkrp as jm
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.rules import contract_p
from tests.backends.layouts import laid_out
from tests.support import (
    assert_close,
    dense_model,
    dense_mttkrp,
    equations,
    random_factors,
    random_tensor,
    to_dense,
)

pytestmark = pytest.mark.usefixtures("x64")
X = random_tensor((4, 6, 5), 40)


@pytest.fixture
def s(jax_backend):
    return jm.build_schedule(X, "b-csf", jax_backend, variable_values=True, block_size=8)


def dense_loss(coords, values, factors):
    order = len(factors)
    operands = [item for m, factor in enumerate(factors) for item in (factor, [m, order])]
    model = jnp.einsum(*operands, list(range(order)))
    return jnp.sum(model.at[tuple(coords.T)].add(-values) ** 2)


# Every back end is held against these, so they compile once.
dense_gradient = jax.jit(jax.value_and_grad(dense_loss, (1, 2)))
dense_hessian = jax.jit(
    jax.hessian(lambda v, a, b, c: dense_loss(X.coords, v, [a, b, c]), (0, 2, 3))
)


def loss(s, values, factors):
    return jm.squared_error(s.with_values(values), factors)


def assert_trees_close(actual, expected):
    for pair in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_close(*pair, tol=1e-11)


def check_second_order(x, s):
    # Below `jm.mttkrp`'s own jit, each pass compiles once and not once per derivative.
    def function(values, factors):
        return ops.mttkrp(s.with_values(values), factors, 1)

    args = (jnp.asarray(x.values), [jnp.asarray(f) for f in random_factors(x.shape, 2)])
    check_grads(function, args, order=2, modes=("fwd", "rev"), eps=1e-5)


def check_batches(x, s):
    rng = np.random.default_rng(1)
    factors, dense = random_factors(x.shape, 2), to_dense(x)
    first = rng.standard_normal((x.shape[1], 2, 3))
    last = rng.standard_normal((x.shape[-1], 3, 2))
    values = np.column_stack([np.ones(x.nnz), x.values * (x.values > 0), np.zeros(x.nnz)])

    def function(s, values, first, last):
        return jm.mttkrp(s.with_values(values), [None, first, *factors[2:-1], last], 0)

    def expected(dense, first, last):
        return dense_mttkrp(dense, [None, first, *factors[2:-1], last], 0)

    assert_close(
        jax.vmap(function, (None, None, 2, 1))(s, x.values, first, last),
        [expected(dense, first[..., i], last[:, i]) for i in range(3)],
    )
    assert_close(
        jax.vmap(function, (None, 1, None, 1))(s, values, factors[1], last),
        [expected(to_dense(x, values[:, i]), factors[1], last[:, i]) for i in range(3)],
    )


def check_loss_gradient(x, s):
    factors = random_factors(x.shape, 2)
    ours = jax.jit(jax.value_and_grad(loss, (1, 2)))
    # The sign of -0.0 marks padding inside a schedule, and must not in the caller's values.
    for values in (x.values, np.ones(x.nnz), x.values * (x.values > 0), np.zeros(x.nnz)):
        assert_trees_close(ours(s, values, factors), dense_gradient(x.coords, values, factors))


def test_second_derivatives_in_both_modes(s):
    check_second_order(X, s)


def test_vmap_over_factors_and_values_on_any_axis(s):
    check_batches(X, s)


def test_the_loss_and_its_gradient(s):
    check_loss_gradient(X, s)


@pytest.mark.parametrize("name", ["wrapped", "dense", "folded"])
def test_gradients_on_other_layouts(name):
    check_loss_gradient(*laid_out(name, variable=True))


@pytest.mark.parametrize("name", ["merged", "dense"])
@pytest.mark.parametrize("check", [check_batches, check_second_order])
def test_batches_and_second_derivatives_on_merged_layouts(name, check):
    check(*laid_out(name, variable=True))


def test_hessian_in_the_values_and_two_factors(s):
    a, b, c = random_factors(X.shape, 1)
    ours = jax.hessian(lambda s, v, b, c: loss(s, v, [a, b, c]), (1, 2, 3))
    assert_trees_close(jax.jit(ours)(s, X.values, b, c), dense_hessian(X.values, a, b, c))


def test_nested_vmap_jvp_and_grad_of_vmap_with_fixed_values(jax_backend):
    s = jm.build_schedule(X, "b-csf", jax_backend)
    rng, dense = np.random.default_rng(2), to_dense(X)
    bs, cs = rng.standard_normal((2, 6, 2)), rng.standard_normal((3, 5, 2))

    def derivatives(product):
        nested = jax.vmap(jax.vmap(product, (None, 0)), (0, None))
        gradient = jax.grad(lambda *args: jnp.sin(nested(*args)).sum(), (0, 1))
        return jax.jit(lambda *args: (jax.jvp(nested, args, args), gradient(*args)))(bs, cs)

    assert_trees_close(
        derivatives(lambda b, c: jm.mttkrp(s, [None, b, c], 0)),
        derivatives(lambda b, c: jnp.einsum("ijk,jr,kr->ir", dense, b, c)),
    )


def test_vmap_over_no_factors_and_over_the_unread_one():
    s, (_, b, c) = jm.build_schedule(X, "coo"), random_factors(X.shape, 2)
    empty = jax.vmap(lambda b: jm.mttkrp(s, [None, b, c], 0))(np.zeros((0, 6, 2)))
    assert empty.shape == (0, 4, 2)
    unread = jax.vmap(lambda a: jm.mttkrp(s, [a, b, c], 0))(np.zeros((2, 4, 2)))
    assert_close(unread, [dense_mttkrp(to_dense(X), [None, b, c], 0)] * 2)


def test_the_gradient_of_the_loss_is_one_balanced_pass_per_mode(s):
    jaxpr = jax.make_jaxpr(jax.grad(jm.squared_error, 1))(s, random_factors(X.shape, 2))
    found = list(equations(jaxpr))
    assert sorted(e.params["target"] for e in found if e.primitive is contract_p) == [0, 1, 2]
    assert not {"gather", "scatter-add"} & {e.primitive.name for e in found}


def test_a_batch_of_factors_is_one_pass_at_a_higher_rank(s):
    _, b, c = random_factors(X.shape, 2)
    jaxpr = jax.make_jaxpr(jax.vmap(lambda b: jm.mttkrp(s, [None, b, c], 0)))(np.stack([b] * 7))
    shapes = [e.outvars[0].aval.shape for e in equations(jaxpr) if e.primitive is contract_p]
    assert shapes == [(4, 14)]


def test_differentiating_a_schedule_itself_names_the_way_out():
    gradient = jax.grad(jm.squared_error, allow_int=True)
    with pytest.raises(TypeError, match="with_values"):
        gradient(jm.build_schedule(X), random_factors(X.shape, 2))


def test_squared_error_with_weights_and_other_values(backend):
    s = jm.build_schedule(X, backend=backend, variable_values=True)
    model = (np.array([2.0, -0.5]), random_factors(X.shape, 2))
    for schedule, values in ((s, X.values), (s.with_values(np.arange(X.nnz)), np.arange(X.nnz))):
        expected = np.sum((to_dense(X, values) - dense_model(*model)) ** 2)
        assert_close(jm.squared_error(schedule, model), expected)
