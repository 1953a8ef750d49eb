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
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmttkrp._kernels import device, xla
from jaxmttkrp._schedule.layout import Core

# Arguments: the operands of T but the target, then the core's other arrays.
# Parameters: `target`, `operands` (how many T has) and `tree` (the core's structure).
contract_p = Primitive("jaxmttkrp_contract")


def mttkrp(core: Core, factors: Sequence[Any], mode: int) -> Array:
    """The MTTKRP of a core, open to every JAX transformation."""
    operands = [*factors] if core.values is None else [*factors, core.values]
    leaves, tree = jax.tree.flatten(dataclasses.replace(core, values=None))
    others = _without(operands, mode)
    return contract_p.bind(*others, *leaves, target=mode, operands=len(operands), tree=tree)


def _without(items: Sequence[Any], index: int) -> list[Any]:
    return [*items[:index], *items[index + 1 :]]


def _unpack(args: Sequence[Any], target: int, operands: int, tree: Any) -> tuple[list[Any], Core]:
    given = [*args[:target], None, *args[target : operands - 1]]
    return given, jax.tree.unflatten(tree, args[operands - 1 :])


def _contract(*args: Array, target: int, operands: int, tree: Any) -> Array:
    given, core = _unpack(args, target, operands, tree)
    order = len(core.shape)
    if target == order:
        assert core.coords is not None
        return xla.sample_coords(core.coords, given[:order], core.chunk_bytes)
    core = dataclasses.replace(core, values=given[order] if operands > order else None)
    return device.mttkrp(core, given[:order], target)


def _abstract(*args: Any, target: int, operands: int, tree: Any) -> Any:
    _, core = _unpack(args, target, operands, tree)
    factor = args[0]
    if target == len(core.shape):
        assert core.coords is not None
        return core.coords[0].update(dtype=factor.dtype, weak_type=False)
    return factor.update(shape=(core.shape[target], factor.shape[1]), weak_type=False)


def _jvp(args: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[Array, Any]:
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


def _transpose(cotangent: Any, *args: Any, target: int, operands: int, tree: Any) -> list[Any]:
    (linear,) = (i for i, arg in enumerate(args) if ad.is_undefined_primal(arg))
    cotangents: list[Any] = [None] * len(args)
    if not isinstance(cotangent, ad.Zero):
        given = [*args[:target], cotangent, *args[target:]]
        wanted = linear + (linear >= target)
        cotangents[linear] = contract_p.bind(
            *_without(given, wanted), target=wanted, operands=operands, tree=tree
        )
    return cotangents


def _batch(_: Any, args: Sequence[Any], axes: Sequence[Any], **params: Any) -> tuple[Array, Any]:
    mapped = [i for i, axis in enumerate(axes) if axis is not None]
    if not mapped:
        return contract_p.bind(*args, **params), None
    order = len(_unpack(args, **params)[1].shape)
    size = args[mapped[0]].shape[axes[mapped[0]]]
    if size and params["target"] < order and mapped[-1] < order - 1:
        # Columns are independent, so a batch of factors is one set of factors of a higher rank.
        def folded(factor: Array, axis: int | None) -> Array:
            if axis is None:
                return jnp.tile(factor, (1, size))
            return jnp.moveaxis(factor, axis, 1).reshape(factor.shape[axis == 0], -1)

        factors = [folded(args[i], axes[i]) for i in range(order - 1)]
        out = contract_p.bind(*factors, *args[order - 1 :], **params)
        return out.reshape(len(out), size, -1), 1

    def one(items: dict[int, Array]) -> Array:
        return contract_p.bind(*(items.get(i, arg) for i, arg in enumerate(args)), **params)

    return lax.map(one, {i: jnp.moveaxis(args[i], axes[i], 0) for i in mapped}), 0


contract_p.def_impl(jax.jit(_contract, static_argnames=("target", "operands", "tree")))
contract_p.def_abstract_eval(_abstract)
mlir.register_lowering(contract_p, mlir.lower_fun(_contract, multiple_results=False))
ad.primitive_jvps[contract_p] = _jvp
ad.primitive_transposes[contract_p] = _transpose
batching.fancy_primitive_batchers[contract_p] = _batch
