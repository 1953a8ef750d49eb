"""`ttmc` against a dense einsum, on every back end and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._ops import unfolding
from tests.backends.differential.paths import with_costs

RANKS = (3, 2, 5, 1, 2)


def problem(shape, density=0.4):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=shape) * (rng.random(shape) < density)
    dense[1] = 0
    return dense, [rng.normal(size=(n, r)).astype("f4") for n, r in zip(shape, RANKS, strict=False)]


def oracle(dense, factors, mode, xp=np):
    order = dense.ndim
    others = [m for m in range(order) if m != mode]
    operands = [item for m in others for item in (factors[m], [m, order + m])]
    return xp.einsum(dense, list(range(order)), *operands, [mode, *(order + m for m in others)])


def assert_close(found, right):
    assert found.shape == right.shape
    np.testing.assert_allclose(found, right, atol=1e-5 * np.abs(right).max())


@pytest.mark.parametrize("shape", [(7, 6), (7, 6, 5), (4, 5, 3, 4), (3, 4, 3, 2, 4)], ids=len)
def test_every_order_and_mode(shape):
    dense, factors = problem(shape)
    s = jm.build_schedule(dense, backend="numpy")
    for mode in range(len(shape)):
        assert_close(jm.ttmc(s, factors, mode), oracle(dense, factors, mode))


def test_every_back_end(backend):
    dense, factors = problem((7, 6, 5))
    found = jm.ttmc(jm.build_schedule(dense, backend=backend), [factors[0], None, factors[2]], 1)
    assert_close(found, oracle(dense, factors, 1))


def test_merged_modes_with_too_many_keys_go_by_blocks_of_columns(monkeypatch):
    monkeypatch.setattr(unfolding, "_MERGED_BYTES", 0)
    dense, factors = problem((4, 5, 40), density=0.9)
    with with_costs("llvm", dense=True, large=False):
        s = jm.build_schedule(dense, backend="llvm")
    assert len(s._groups) == 2
    assert not unfolding.Unfolding(s, factors, 2).has_kernel
    assert_close(jm.ttmc(s, factors, 2), oracle(dense, factors, 2))


@pytest.mark.parametrize("name", ["llvm", pytest.param("xla", marks=pytest.mark.slow)])
def test_on_a_mesh(name):
    dense, factors = problem((7, 6, 5))
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")[:3]), ("shards",))
    s = jm.build_schedule(dense, backend=name, mesh=mesh)
    assert_close(jm.ttmc(s, factors, 0), oracle(dense, factors, 0))
    found = jax.jit(jax.grad(lambda f, s: jnp.sum(jm.ttmc(s, f, 0) ** 2)))(factors, s)
    right = jax.grad(lambda f: jnp.sum(oracle(dense.astype("f4"), f, 0, jnp) ** 2))(factors)
    assert_close(found[1], right[1])


@pytest.mark.parametrize("name", ["llvm", pytest.param("xla", marks=pytest.mark.slow)])
def test_transformations(name):
    dense, factors = problem((7, 6, 5))
    x = jm.as_tensor(dense.astype("f4"))
    s = jm.build_schedule(x, backend=name, variable_values=True)

    def ours(values, factors):
        return jm.ttmc(s.with_values(values), factors, 1)

    def theirs(values, factors):
        return oracle(jnp.zeros(x.shape).at[tuple(x.coords.T)].set(values), factors, 1, jnp)

    def transformed(f, *args):
        gradient = jax.grad(lambda *args: jnp.sum(jnp.sin(f(*args))), (0, 1))(*args)
        tangent = jax.jvp(f, args, jax.tree.map(jnp.cos, args))
        batch = jax.vmap(f)(*jax.tree.map(lambda a: jnp.stack([a, a**2]), args))
        return jax.tree.leaves((gradient, tangent, batch))

    found, right = (
        jax.jit(transformed, static_argnums=0)(f, x.values, factors) for f in (ours, theirs)
    )
    for pair in zip(found, right, strict=True):
        assert_close(*pair)


def test_an_infinite_row_spoils_only_the_slices_that_use_it():
    dense, factors = problem((7, 6, 5), density=0.1)
    factors[2][0] = np.inf
    found = jm.ttmc(jm.build_schedule(dense, backend="llvm"), factors, 0)
    assert np.array_equal(np.isfinite(found).all(axis=(1, 2)), ~dense[:, :, 0].any(axis=1))


def test_bad_factors():
    dense, factors = problem((7, 6, 5))
    s = jm.build_schedule(dense, backend="numpy")
    with pytest.raises(ValueError, match=r"factor 2 must have shape \(5, rank\), not \(6, 2\)"):
        jm.ttmc(s, [None, factors[1], factors[1]], 0)
    with pytest.raises(ValueError, match="factor 1 has no columns"):
        jm.ttmc(s, [None, factors[1][:, :0], factors[2]], 0)
