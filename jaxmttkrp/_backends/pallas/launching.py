"""What the kernels share. It is the one file that imports Pallas's deprecated Triton back end."""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import pallas as pl
from jax.experimental.pallas import triton as plt

from jaxmttkrp._util import arrays

_WARP = 32
_MOST_WARPS = 16

# What a kernel gets in place of an array: a reference to it in the device's memory. A field of
# `Lanes` keeps its declared type there, and so counts as one too.
Ref: TypeAlias = jax.Ref | arrays.Array


def launch(
    kernel: Callable[..., None], name: str, threads: int, **options: Any
) -> Callable[..., Any]:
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


def load(ref: Ref, *indices: Array) -> Array:
    """Elements that are all in bounds. Integers come as int32."""
    found = plt.load(_at(ref, indices))
    return found.astype(jnp.int32) if jnp.issubdtype(found.dtype, jnp.integer) else found


def load_ahead(ref: Ref, row: Array, width: int | None = None) -> Array:
    """A vector's element or a matrix's row of this width, which may be past the end.

    The last one is then read in its place, since that takes fewer instructions than a mask.
    """
    row = jnp.minimum(row, jnp.int32(ref.shape[0] - 1))
    return load(ref, row) if width is None else load(ref, row, iota(width))


def load_rows(ref: Ref, rows: Array, columns: Array, live: Array) -> Array:
    """A matrix's `columns` in the `rows` that are `live`, and zeros elsewhere or past its edge."""
    view, mask = _view(ref, rows, columns, live)
    return plt.load(view, mask=mask, other=0.0)


def store_rows(ref: Ref, rows: Array, columns: Array, live: Array, values: Array) -> None:
    """The reverse of `load_rows`."""
    # The interpreter writes old values back where masked, unless that is out of bounds.
    view, mask = _view(ref, jnp.where(live, rows, jnp.int32(ref.shape[0])), columns, live)
    plt.store(view, values, mask=mask)


def multiply_add(left: Array, right: Array, addend: Array, interpret: bool) -> Array:
    """`left * right + addend`, as one instruction on the device.

    XLA's Triton never fuses the two by itself (JAX 0.10.2 to 0.12), hence the assembly. The
    interpreter cannot run that, so it may round the product as well as the sum.
    """
    if interpret:
        return left * right + addend
    kind, register = ("f32", "f") if addend.dtype == jnp.float32 else ("f64", "d")
    (result,) = plt.elementwise_inline_asm(
        f"fma.rn.{kind} $0, $1, $2, $3;",
        args=jnp.broadcast_arrays(left, right, addend),
        constraints=f"={register},{register},{register},{register}",
        pack=1,
        result_shape_dtypes=[jax.ShapeDtypeStruct(addend.shape, addend.dtype)],
    )
    return result


def _view(ref: Ref, rows: Array, columns: Array, live: Array) -> tuple[Any, Array]:
    # Indexed by row and column, never flat, so that Pallas widens offsets past 4 GiB.
    mask = live[:, None] & (columns < ref.shape[1])[None, :]
    return _at(ref, (rows[:, None], columns[None, :])), mask


def _at(ref: Ref, indices: tuple[Array, ...]) -> Any:
    return cast(jax.Ref, ref).at[indices]
