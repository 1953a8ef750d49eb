"""One JAX primitive that makes the kernels work under jit, vmap, jvp and grad.

A core and its factors define a number that is linear in each of its operands,

    T(F_0, …, F_{N-1}, v) = Σ_z v[z] Σ_r Π_n F_n[index_n[z], r].

The primitive gives the gradient of T in one operand, its *target*, from the others: an MTTKRP for
a factor, and the model at the nonzeros for the values. Its JVP is therefore a sum of itself with
one operand replaced by a tangent. Its transpose in operand k is itself with target k and the
cotangent in the old target's place. Derivatives of any order thus run on the balanced passes.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from jaxmttkrp._backends import backend_named
from jaxmttkrp._dense.gathers import sample, take
from jaxmttkrp._plumbing.opaque import (
    Dims,
    alike,
    lower_locally,
    one_by_one,
    per_device,
    result_type,
    run_eagerly,
)
from jaxmttkrp._schedule.layout import Core
from jaxmttkrp._util.arrays import Array, Factors, filler

# Arguments: the operands of T but the target, then the core's other arrays.
# Parameters: `target`, `operands` (how many T has) and `tree` (the core's structure).
contract_p = Primitive("jaxmttkrp_contract")


def mttkrp(core: Core, factors: Factors, mode: int) -> Array:
    """The MTTKRP of a core, open to every JAX transformation."""
    operands = [*factors] if core.values is None else [*factors, core.values]
    leaves, tree = jax.tree.flatten(dataclasses.replace(core, values=None))
    args = alike([*_without(operands, mode), *leaves])
    return contract_p.bind(*args, target=mode, operands=len(operands), tree=tree)


def filled(core: Core, mode: int) -> Core:
    """The core as kernels take it: one pass, with any variable values gathered into its slots."""
    one = core.passes[mode]
    if core.values is not None:
        xp: Any = core.values.__array_namespace__()
        # A zero that the caller stored must not look like padding, whatever its sign.
        values = _without_negative_zeros(core.values) if xp is jnp else core.values + 0.0

        def fill(part: Any) -> Any:
            held = (take if xp is jnp else xp.take)(values, xp.maximum(part.positions, 0))
            held = xp.where(part.positions < 0, filler(values.dtype), held)
            return dataclasses.replace(part, values=held, positions=None)

        one = dataclasses.replace(one, parts=tuple(map(fill, one.parts)))
    return core.with_pass(mode, one)


@jax.custom_jvp
def _without_negative_zeros(values: Array) -> Array:
    return jnp.where(values == 0, 0, values)  # XLA would drop a `+ 0.0`


_without_negative_zeros.defjvp(lambda args, tangents: (_without_negative_zeros(*args), tangents[0]))


def _without(items: Sequence[Any], index: int) -> list[Any]:
    return [*items[:index], *items[index + 1 :]]


def _unpack(
    args: Sequence[Any], target: int, operands: int, tree: PyTreeDef
) -> tuple[list[Any], Core]:
    given = [*args[:target], None, *args[target : operands - 1]]
    return given, jax.tree.unflatten(tree, args[operands - 1 :])


def _contract(*args: Array, target: int, operands: int, tree: PyTreeDef) -> Array:
    given, core = _unpack(args, target, operands, tree)
    order = len(core.shape)
    if target == order:
        assert core.coords is not None
        return sample(given[:order], core.coords, core.costs.chunk_bytes)
    core = dataclasses.replace(core, values=given[order] if operands > order else None)
    return backend_named(core.backend).mttkrp(filled(core, target), given[:order], target)


def _abstract(*args: ShapedArray, target: int, operands: int, tree: PyTreeDef) -> ShapedArray:
    _, core = _unpack(args, target, operands, tree)
    factor = args[0]
    if target == len(core.shape):
        assert core.coords is not None
        return result_type(factor, core.coords[0].shape, factor.dtype)
    return result_type(factor, (core.shape[target], factor.shape[1]), factor.dtype)


def _jvp(args: Sequence[Array], tangents: Sequence[object], **params: Any) -> tuple[Array, Array]:
    out = contract_p.bind(*args, **params)
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    if any(
        i >= params["operands"] - 1 and jnp.issubdtype(args[i].dtype, jnp.floating) for i in moving
    ):
        raise TypeError(
            "a schedule's own arrays cannot be differentiated; build it with "
            "variable_values=True and differentiate through with_values"
        )
    terms = [
        contract_p.bind(*args[:i], tangents[i], *args[i + 1 :], **params)
        for i in moving
        if i < params["operands"] - 1
    ]
    return out, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(out)


def _transpose(
    cotangent: Any, *args: Any, target: int, operands: int, tree: PyTreeDef
) -> list[Any]:
    (linear,) = (i for i, arg in enumerate(args) if ad.is_undefined_primal(arg))
    cotangents: list[Any] = [None] * len(args)
    if not isinstance(cotangent, ad.Zero):
        given = [*args[:target], cotangent, *args[target:]]
        wanted = linear + (linear >= target)
        cotangents[linear] = contract_p.bind(
            *_without(given, wanted), target=wanted, operands=operands, tree=tree
        )
    return cotangents


def _batch(
    axis: object, args: Sequence[jax.Array], dims: Dims, **params: Any
) -> tuple[Array, int | None]:
    if all(dim is None for dim in dims):
        return contract_p.bind(*args, **params), None
    return per_device(functools.partial(_batched, **params), axis, args, dims), 0


def _batched(args: Sequence[Any], dims: Sequence[Any], **params: Any) -> Array:
    order = len(_unpack(args, **params)[1].shape)
    last = max(i for i, dim in enumerate(dims) if dim is not None)
    size = args[last].shape[dims[last]]
    if size == 0 or params["target"] == order or last >= order - 1:
        return one_by_one(functools.partial(contract_p.bind, **params), args, dims)

    # Columns are independent, so a batch of factors is one set of factors of a higher rank.
    def folded(factor: Array, dim: int | None) -> Array:
        if dim is None:
            return jnp.tile(factor, (1, size))
        return jnp.moveaxis(factor, dim, 1).reshape(factor.shape[dim == 0], -1)

    factors = [folded(args[i], dims[i]) for i in range(order - 1)]
    out = contract_p.bind(*factors, *args[order - 1 :], **params)
    return jnp.moveaxis(out.reshape(len(out), size, -1), 1, 0)


run_eagerly(contract_p)
contract_p.def_abstract_eval(_abstract)
mlir.register_lowering(contract_p, functools.partial(lower_locally, _contract))
ad.primitive_jvps[contract_p] = _jvp
ad.primitive_transposes[contract_p] = _transpose
batching.fancy_primitive_batchers[contract_p] = _batch
