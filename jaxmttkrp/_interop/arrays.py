"""Dense arrays of any library to NumPy or JAX, and results back again."""

import contextlib
from typing import Any

import numpy as np

from jaxmttkrp._tensor.sparse import unmasked
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.libraries import is_instance, is_jax, is_tracer


def to_host(a: Any) -> np.ndarray:
    """`a` as a NumPy array of numbers, which may share its memory."""
    if is_tracer(a):
        raise TypeError("this needs concrete arrays: call it outside jit, grad and vmap")
    if is_instance(a, "torch.Tensor"):
        return _from_torch(a)
    if hasattr(a, "todense"):
        raise TypeError(f"expected a dense array, not a sparse {type(a).__name__}")
    if hasattr(a, "__dlpack__") and not isinstance(a, np.ndarray) and not is_jax(a):
        # The array API's way to the host. Libraries that predate `device` have `__array__`.
        with contextlib.suppress(BufferError, NotImplementedError, TypeError):
            a = np.from_dlpack(a, device="cpu")
    array = unmasked(a, "a masked array")
    # Unlike a test of `dtype.kind`, this admits bfloat16.
    if not np.can_cast(array.dtype, np.clongdouble):
        raise TypeError(f"expected an array of numbers, not {type(a).__name__} of {array.dtype}")
    return array


def to_host_or_jax(a: Any) -> Any:
    """JAX arrays and tracers unchanged, and anything else as a NumPy array."""
    return a if is_jax(a) else to_host(a)


def like(result: Any, template: Any) -> Any:
    """A JAX or NumPy `result` as the kind of array that `template` is, keeping its own dtype.

    A traced result stays as it is, and a template that is no array gives NumPy.
    """
    if is_tracer(result) or (is_jax(result) and is_jax(template)):
        return result
    if is_jax(template):
        import jax.numpy as jnp

        return jnp.asarray(result)
    # NumPy's view of a JAX array is read-only, which callers who update in place don't expect.
    array = np.require(result, requirements=["WRITEABLE", "ENSUREARRAY"])
    if isinstance(template, np.ndarray):
        return array
    import array_api_compat

    if not array_api_compat.is_array_api_obj(template):
        return array
    xp = array_api_compat.array_namespace(template)
    return xp.asarray(array, device=array_api_compat.device(template))


def done_reading(inputs: object, result: Array) -> Array:
    """A JAX result, waited for if a NumPy array is among its inputs: the caller may refill that."""
    import jax

    is_shared = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(inputs))
    return jax.block_until_ready(result) if is_shared and not is_tracer(result) else result


def refuse_torch_gradient(a: Any) -> None:
    """Refuse a PyTorch tensor whose gradient the caller would lose without noticing."""
    if a.requires_grad:
        raise ValueError(
            "this PyTorch tensor requires grad, but PyTorch cannot differentiate through "
            "jaxmttkrp; pass tensor.detach(), or take gradients with jax.grad"
        )


def _from_torch(a: Any) -> np.ndarray:
    import torch

    refuse_torch_gradient(a)
    if a.layout != torch.strided:
        raise TypeError(f"expected a dense array, not a tensor of layout {a.layout}")
    # NumPy lacks PyTorch's narrow floats.
    narrow = a.is_floating_point() and a.element_size() < 4
    return (a.float() if narrow else a).numpy(force=True)


def real_array(a: object, name: str) -> Array:
    """`to_host_or_jax` of an array that must be real."""
    array = to_host_or_jax(a)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {array.dtype}")
    return array
