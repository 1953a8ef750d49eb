import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmttkrp import CPModel
from jaxmttkrp._models import predict

RNG = np.random.default_rng(0)
SHAPE, RANK = (3, 4, 5), 64
MODEL = CPModel(RNG.random(RANK), [RNG.random((n, RANK)) for n in SHAPE])
DENSE = np.einsum("r,ir,jr,kr->ijk", MODEL.weights, *MODEL.factors)
# Two whole chunks and part of a third.
COORDS = RNG.integers(0, SHAPE, (20_000, 3))


@pytest.mark.parametrize(("convert", "kind"), [(np.asarray, np.ndarray), (jnp.asarray, jax.Array)])
@pytest.mark.parametrize("coords", [COORDS, COORDS[0], COORDS[:0]])
def test_values(convert, kind, coords):
    values = predict(jax.tree.map(convert, MODEL), coords)
    assert isinstance(values, kind)
    assert values.shape == coords.shape[:-1]
    np.testing.assert_allclose(values, DENSE[tuple(coords.T)], rtol=1e-5)


def test_gradient_is_right_and_keeps_no_row_per_entry():
    coords = RNG.integers(0, SHAPE, (200_000, 3))
    gradient = jax.jit(jax.grad(lambda m, c: predict(m, c).sum())).lower(MODEL, coords).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < len(coords) * RANK * 4 / 2
    counts = np.zeros(SHAPE)
    np.add.at(counts, tuple(coords.T), 1)
    expected = np.einsum("ijk,r,jr,kr->ir", counts, MODEL.weights, *MODEL.factors[1:])
    np.testing.assert_allclose(gradient(MODEL, coords).factors[0], expected, rtol=1e-3)


def test_traced_indices_out_of_range_give_nan():
    values = jax.jit(lambda c: predict(MODEL, c))(np.array([[0, 0, 0], [3, 0, 0], [0, -1, 0]]))
    np.testing.assert_allclose(values, [DENSE[0, 0, 0], np.nan, np.nan], rtol=1e-5)


@pytest.mark.parametrize(
    ("coords", "cause"),
    [([0, 4, 0], "out of range"), ([0, -1, 0], "negative"), ([0, 0.5, 0], "whole"), ([0], "shape")],
)
def test_refusals(coords, cause):
    with pytest.raises(ValueError, match=cause):
        predict(MODEL, jnp.array(coords))
