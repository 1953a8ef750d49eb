"""Calling a generated kernel from JAX."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmttkrp._backends.llvm import compiler
from jaxmttkrp._util.arrays import Array


@dataclasses.dataclass(frozen=True)
class Sized:
    """An array or a `ShapeDtypeStruct`, with how many of its leading axes may have any length.

    An array that is not wrapped has one such axis, so a kernel is compiled for a rank but not for a
    tensor's size.
    """

    array: Array | jax.ShapeDtypeStruct
    open_axes: int


def call(
    write: Callable[..., None], results: Sequence[Any], args: Sequence[Any], **options: Hashable
) -> Any:
    """Run the kernel that `write` writes, and give its results.

    A result that is a `ShapeDtypeStruct` starts undefined. One that is an array starts as that
    array, and takes its memory if nothing else needs it.
    """
    leaves, tree = jax.tree.flatten([*results, *args])
    sized = [leaf if isinstance(leaf, Sized) else Sized(leaf, 1) for leaf in leaves]
    arrays, count = [leaf.array for leaf in sized], len(jax.tree.leaves(results))
    operands = tuple(_operand(leaf) for leaf in sized)
    kernel = compiler.Kernel(write, tree, operands[:count], operands[count:], (*options.items(),))

    started = [i for i in range(count) if not isinstance(arrays[i], jax.ShapeDtypeStruct)]
    aliases = {len(arrays) - count + place: i for place, i in enumerate(started)}
    shapes = [_in_words(array) for array in arrays[:count]]
    run = jax.ffi.ffi_call(compiler.handler_name(kernel), shapes, input_output_aliases=aliases)
    made = run(*arrays[count:], *(arrays[i] for i in started))
    return jax.tree.unflatten(jax.tree.structure(list(results)), made)


def call_on_host(write: Callable[..., None], *args: Any) -> None:
    """Run a kernel that has no parallel loop on contiguous NumPy arrays, which it may change."""
    arrays, tree = jax.tree.flatten(args)
    operands = tuple(_operand(Sized(array, 1)) for array in arrays)
    run = compiler.host_function(compiler.Kernel(write, tree, (), operands, ()))
    if run(np.array([(a.ctypes.data, len(a)) for a in arrays], np.uint64).tobytes()):
        raise IndexError("a kernel read or wrote out of bounds")


def _operand(leaf: Sized) -> compiler.Operand:
    shape = (None if axis < leaf.open_axes else n for axis, n in enumerate(leaf.array.shape))
    return compiler.Operand(np.dtype(leaf.array.dtype), tuple(shape))


def _in_words(array: Array | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """A result's type for XLA. With x64 off, a float64 temporary is declared as 32-bit pairs."""
    if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return jax.ShapeDtypeStruct(array.shape, array.dtype)
    return jax.ShapeDtypeStruct((*array.shape, 2), np.uint32)
