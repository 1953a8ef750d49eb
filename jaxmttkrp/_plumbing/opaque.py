"""A JAX primitive for code that JAX cannot transform, and the rules that our primitives share."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from jaxmttkrp._util.arrays import Array

Tree = TypeVar("Tree")

# Where each argument of a batching rule has its batch axis, if it has one.
Dims = Sequence[int | None]
_Flat = Callable[..., list[jax.Array]]

opaque_p = Primitive("jaxmttkrp_opaque")
opaque_p.multiple_results = True


def opaque(
    fast: Callable[..., object],
    plain: Callable[..., object],
    args: Sequence[object],
    like: object,
    *,
    platform: str | None = None,
) -> Any:
    """`fast(*args)`, whose derivative is that of `plain(*args)`. Neither may close over a tracer.

    Args:
        like: a pytree with the shapes and types of the results.
        platform: if given, `fast` calls code of this process that runs only there. On other
            platforms, and in a program that is exported, `plain` takes its place.
    """
    (leaves, tree), (results, out_tree) = jax.tree.flatten(args), jax.tree.flatten(like)

    def flat(function: Callable[..., object]) -> _Flat:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

    shapes = tuple((result.shape, result.dtype) for result in results)
    params = {"fast": flat(fast), "plain": flat(plain), "shapes": shapes, "platform": platform}
    return jax.tree.unflatten(out_tree, opaque_p.bind(*alike(leaves), **params))


def whole(array: Array) -> Array:
    """An array that is not cut along any explicit axis of a mesh."""
    if not isinstance(array, jax.Array) or not any((sharding := jax.typeof(array).sharding).spec):
        return array
    return jax.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))


def alike(tree: Tree) -> Tree:
    """Arrays that are whole on each device, and that vary over the same axes of a `shard_map`.

    A primitive's result then has the type of any operand. The transposes of these casts sum the
    devices' shares of a gradient.
    """
    leaves, structure = jax.tree.flatten(tree)
    types = [jax.typeof(leaf) for leaf in leaves]
    union = frozenset().union(*(kind.manual_axis_type.varying for kind in types))

    def cast(leaf: Array, kind: ShapedArray) -> Array:
        leaf = whole(leaf)
        missing = union - kind.manual_axis_type.varying
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.unflatten(structure, map(cast, leaves, types))


def varying_like(tree: Tree, *others: object) -> Tree:
    """`tree`, varying over every axis of a `shard_map` that it or one of `others` varies over."""
    return alike((tree, others))[0]


def result_type(operand: ShapedArray, shape: tuple[int, ...], dtype: DTypeLike) -> ShapedArray:
    """The abstract value of a result, given one of operands that are `alike`."""
    uncut = NamedSharding(operand.sharding.mesh, PartitionSpec())
    return operand.update(shape=shape, dtype=dtype, weak_type=False, sharding=uncut)


def lower_locally(function: Callable[..., object], ctx: Any, *args: Any, **params: object) -> Any:
    """Lower a function as one device's own code, so that no kernel need track what varies."""
    local = ctx.replace(avals_in=[ShapedArray(a.shape, a.dtype) for a in ctx.avals_in])
    return mlir.lower_fun(lambda *a: jax.tree.leaves(function(*a, **params)))(local, *args)


def per_device(
    batched: Callable[..., Tree], axis: Any, args: Sequence[jax.Array], dims: Dims
) -> Tree:
    """`batched(args, dims)`, whose results have the batch first, on each device's part of it."""
    if not (names := axis.explicit_mesh_axis):
        return batched(args, dims)
    mesh = next(
        jax.typeof(a).sharding.mesh for a, d in zip(args, dims, strict=True) if d is not None
    )
    specs = [PartitionSpec() if d is None else PartitionSpec(*[None] * d, names) for d in dims]
    return jax.shard_map(
        lambda *args: batched(alike(args), dims),
        mesh=mesh,
        in_specs=tuple(specs),
        out_specs=PartitionSpec(names),
        axis_names=set(names),
    )(*args)


def one_by_one(bind: Callable[..., Tree], args: Sequence[jax.Array], dims: Dims) -> Tree:
    """`bind` of each member of a batch in turn."""
    batch = {i: jnp.moveaxis(args[i], dim, 0) for i, dim in enumerate(dims) if dim is not None}
    return lax.map(lambda items: bind(*(items.get(i, a) for i, a in enumerate(args))), batch)


def _abstract(
    *args: ShapedArray, shapes: Sequence[tuple[tuple[int, ...], DTypeLike]], **_: object
) -> list[ShapedArray]:
    return [result_type(args[0], *shape) for shape in shapes]


def _lower(ctx: Any, *args: Any, fast: _Flat, plain: _Flat, platform: str | None, **_: Any) -> Any:
    module = ctx.module_context
    native = tuple(ctx.platforms or module.platforms) == (platform,)
    allowed = platform is None or (native and not module.lowering_parameters.for_export)
    return lower_locally(fast if allowed else plain, ctx, *args)


def _jvp(
    args: Sequence[jax.Array], tangents: Sequence[object], *, plain: _Flat, **_: object
) -> object:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(items: dict[int, jax.Array]) -> list[jax.Array]:
        return varying_like(plain(*(items.get(i, arg) for i, arg in enumerate(args))), args[0])

    return jax.jvp(of_moving, [{i: args[i] for i in moving}], [{i: tangents[i] for i in moving}])


def _batch(axis: object, args: Sequence[jax.Array], dims: Dims, **params: Any) -> object:
    bind = functools.partial(opaque_p.bind, **params)
    if all(dim is None for dim in dims):
        return bind(*args), [None] * len(params["shapes"])
    results = per_device(functools.partial(one_by_one, bind), axis, args, dims)
    return results, [0] * len(results)


def run_eagerly(primitive: Primitive) -> None:
    """Let a primitive run outside `jit`, even where `jax.disable_jit` is on."""

    @functools.lru_cache(maxsize=64)
    def compiled(**params: object) -> Callable[..., object]:
        return jax.jit(functools.partial(primitive.bind, **params))

    def run(*args: Array, **params: Hashable) -> object:
        with jax.disable_jit(False):
            return compiled(**params)(*args)

    primitive.def_impl(run)


run_eagerly(opaque_p)
opaque_p.def_abstract_eval(_abstract)
mlir.register_lowering(opaque_p, _lower)
ad.primitive_jvps[opaque_p] = _jvp
batching.fancy_primitive_batchers[opaque_p] = _batch
