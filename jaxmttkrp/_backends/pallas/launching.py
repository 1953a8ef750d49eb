"""What the kernels share. It is the one file that imports Pallas's deprecated Triton back end."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import pallas as pl
from jax.experimental.pallas import triton as plt

_WARP = 32
_MOST_WARPS = 16


def launch(kernel: Callable[..., None], name: str, threads: int, **options: Any) -> Any:
    """A `pallas_call` whose programs have about this many threads."""
    warps = min(max(threads // _WARP, 1), _MOST_WARPS)
    settings = plt.CompilerParams(num_warps=warps, num_stages=1)
    return pl.pallas_call(kernel, compiler_params=settings, name=name, **options)


def shaped(like: Array, *shape: int) -> jax.ShapeDtypeStruct:
    """A kernel's result, which has the type of `like` and varies over a mesh as that does."""
    varying = jax.typeof(like).manual_axis_type
    return jax.ShapeDtypeStruct(shape, like.dtype, manual_axis_type=varying)


def iota(size: int) -> Array:
    """0, 1, … in the type of every index here, whatever JAX's precision."""
    return jnp.arange(size, dtype=jnp.int32)


def load(ref: Any, *indices: Any) -> Array:
    """Elements that are all in bounds. Integers come as int32."""
    found = plt.load(ref.at[indices])
    return found.astype(jnp.int32) if jnp.issubdtype(found.dtype, jnp.integer) else found


def load_rows(ref: Any, rows: Array, columns: Array, live: Array) -> Array:
    """A matrix's `columns` in the `rows` that are `live`, and zeros elsewhere or past its edge."""
    view, mask = _view(ref, rows, columns, live)
    return plt.load(view, mask=mask, other=0.0)


def store_rows(ref: Any, rows: Array, columns: Array, live: Array, values: Array) -> None:
    """The reverse of `load_rows`."""
    # The interpreter writes old values back where masked, unless that is out of bounds.
    view, mask = _view(ref, jnp.where(live, rows, jnp.int32(ref.shape[0])), columns, live)
    plt.store(view, values, mask=mask)


def _view(ref: Any, rows: Array, columns: Array, live: Array) -> tuple[Any, Array]:
    # Indexed by row and column, never flat, so that Pallas widens offsets past 4 GiB.
    mask = live[:, None] & (columns < ref.shape[1])[None, :]
    return ref.at[rows[:, None], columns[None, :]], mask
