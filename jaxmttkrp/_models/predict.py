"""A model's value at given coordinates."""

import functools
from collections.abc import Callable
from typing import Any

from jaxmttkrp._interop import as_model, to_host, to_host_or_jax
from jaxmttkrp._interop.arrays import done_reading
from jaxmttkrp._tensor.model import CPModel, Model
from jaxmttkrp._tensor.sampling import sample_model
from jaxmttkrp._tensor.sparse import checked_coords
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.libraries import is_jax, is_tracer
from jaxmttkrp._util.process import check_jax_can_run

# The most numbers in a temporary of gathered factor rows.
_CHUNK_ELEMENTS = 1 << 19


def predict(model: object, coords: Any) -> Array:
    """The entries of a model, such as Σ_r weights[r] A[i, r] B[j, r] … for CP.

    For a model of JAX arrays this works under `jit`, `grad` and `vmap`. An index out of range
    raises an error, or gives NaN if `coords` is traced and so cannot be checked.

    Args:
        model: a model or a solver's result.
        coords: zero-based indices of shape `(..., order)`.

    Returns:
        An array of shape `(...)`: JAX if the model is, or if `coords` is traced, and else NumPy.

    >>> predict([[[1.0], [2.0]], [[3.0], [4.0]]], [[0, 0], [1, 1]]).tolist()
    [3.0, 8.0]
    """
    model = as_model(model)
    coords = to_host_or_jax(coords)
    order = len(model.factors)
    if coords.shape[-1:] != (order,):
        raise ValueError(f"coords must have shape (..., {order}) here, not {coords.shape}")
    if not is_tracer(coords):
        rows, _ = checked_coords(to_host(coords).reshape(-1, order), model.shape)
    elif coords.dtype.kind in "iu":
        rows = coords.reshape(-1, order)
    else:
        raise TypeError(f"coords must be integers, not {coords.dtype}")
    on_device = any(map(is_jax, (rows, model[0], *model.factors)))
    if on_device:
        check_jax_can_run()
        values = _jax_evaluator()(model, rows, max(_CHUNK_ELEMENTS // model[0].size, 1))
        values = done_reading((model, rows), values)
    else:
        values = sample_model(model, list(rows.T))
    return values.reshape(coords.shape[:-1])


@functools.cache
def _jax_evaluator() -> Callable[[Model, Array, int], Array]:
    """Built on first use, so that a model on the host never waits for JAX to be imported."""
    import jax
    import jax.numpy as jnp

    from jaxmttkrp._dense.gathers import row_product

    def evaluate(model: Model, coords: jax.Array, chunk: int) -> jax.Array:
        dtype = jnp.result_type(model[0], *model.factors, jnp.float32)
        first, factors = jax.tree.map(lambda array: array.astype(dtype), model)
        lengths = jnp.asarray(model.shape, int)

        # Gathering again in the backward pass saves keeping the rows of every chunk.
        @jax.checkpoint
        def entry(index: jax.Array) -> jax.Array:
            inside = ((index >= 0) & (index < lengths)).all()
            index, terms = jnp.where(inside, index, 0), first
            if isinstance(model, CPModel):
                terms = row_product(factors, dict(enumerate(index)), terms)
            else:
                for factor, row in zip(factors, index, strict=True):
                    terms = jnp.tensordot(factor[row], terms, 1, precision="highest")
            return jnp.where(inside, terms.sum(), jnp.nan)

        return jax.lax.map(entry, coords.astype(int), batch_size=chunk)

    return jax.jit(evaluate, static_argnums=2)
