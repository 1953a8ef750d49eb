"""What XLA's CPU compiler needs to turn a loop over the rank into vector instructions.

Nothing here changes a result. `vector_bytes` is 0 for a device that needs no such help.
"""

import math
import os

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# LLVM unrolls a loop into scalar code if that takes fewer instructions than about this.
_UNROLLED = 400
_PER_GATHER = 3
# A chain of more dependent instructions than this per vector is slower than the scalar code.
_LONGEST_CHAIN = 9
_WIDTH_OPTION = "xla_cpu_prefer_vector_width"


def widest_vectors() -> dict[str, int]:
    """Options for an outermost `jit` that let it use AVX-512, where XLA would stop at 256 bits.

    There are none if the user has chosen a width, or if this XLA does not know the option.
    """
    if _WIDTH_OPTION in os.environ.get("XLA_FLAGS", ""):
        return {}
    options = {_WIDTH_OPTION: 512}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def fused_row_sums(terms: Array) -> Array:
    """The sum over the last axis."""

    def disguised(terms: Array) -> Array:
        zero, last = np.zeros((), terms.dtype), terms.ndim - 1
        return lax.reduce(terms, zero, lambda a, b: a - (-b), (last,))

    return lax.platform_dependent(terms, cpu=disguised, default=lambda terms: terms.sum(axis=-1))


def unshared_zero(factor: Array) -> Array:
    """A zero that is no constant, of which XLA would fill one array and copy it for each mode."""
    return (factor[0, 0] < -jnp.inf).astype(factor.dtype)


def ballasted(terms: list[Array], factor: Array, gathers: int, vector_bytes: int) -> list[Array]:
    """The terms of a loop, after enough subtractions of zero to keep LLVM from unrolling it."""
    rank, lanes = factor.shape[1], vector_bytes // factor.dtype.itemsize
    chain = math.ceil((_UNROLLED / rank - _PER_GATHER * gathers) / len(terms))
    if not lanes or rank % lanes or not 0 < chain <= _LONGEST_CHAIN * rank // lanes:
        return terms
    # No compiler can remove a zero whose sign it does not know.
    zero = jnp.where(factor[0, 0] < 0, -0.0, 0.0).astype(factor.dtype)
    for _ in range(chain):
        terms = [lax.sub(term, zero) for term in terms]
    return terms
