"""A caller may refill a NumPy array as soon as a call has returned, though JAX runs later."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._util.arrays import GrowingArray

ROWS, COLUMNS, RANK = 4000, 25, 16
X = jm.SparseTensor(np.argwhere(np.ones((ROWS, COLUMNS))), np.ones(ROWS * COLUMNS))


def shared_with_jax(dtype, *shape):
    """An array that is aligned, so that JAX takes it without a copy."""
    return GrowingArray(np.prod(shape), dtype).finish(np.prod(shape)).reshape(shape)


@pytest.mark.parametrize("call", ["with_values", "mttkrp", "squared_error", "predict"])
def test_a_result_is_that_of_the_array_as_it_was(call):
    s = jm.build_schedule(X, variable_values=True)
    values, factor = shared_with_jax("f4", X.nnz), shared_with_jax("f4", COLUMNS, RANK)
    coords, ones = shared_with_jax("i4", X.nnz, 2), jnp.ones((ROWS, RANK))
    counting = [jnp.arange(50.0)[:, None]] * 2
    three = jm.build_schedule(np.ones((COLUMNS, ROWS, 2)))
    array, run, expected = {
        "with_values": (values, lambda: s.with_values(values)._core.values, lambda k: k),
        "mttkrp": (
            factor,
            lambda: jm.mttkrp(three, [None, ones, factor[:2]], 0),
            lambda k: 2 * ROWS * k,
        ),
        "squared_error": (
            factor,
            lambda: jm.squared_error(s, [ones, factor]),
            lambda k: X.nnz * (RANK * k - 1) ** 2,
        ),
        "predict": (coords, lambda: jm.predict(counting, coords), lambda k: k * k),
    }[call]
    results = {}
    for k in range(1, 41):
        array[:] = k
        results[k] = run()
    for k, result in results.items():
        np.testing.assert_allclose(np.ravel(result)[:100], expected(k), rtol=1e-4)
