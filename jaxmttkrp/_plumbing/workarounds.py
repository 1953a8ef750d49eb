"""What XLA's CPU compiler needs to use vector instructions, and to round alike on any threads.

They change a result by rounding at most, and none reaches another device's program. One for speed
says what it gained: the CPU time of the `xla` back end without it over that with it, interleaved on
one core with AVX2. One that gains under a tenth everywhere should go.
"""

import functools
import math
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmttkrp._util.arrays import Factors

# LLVM unrolls a loop into scalar code if that takes fewer instructions than about this.
_UNROLLED = 400
_PER_GATHER = 3
# A chain of more dependent instructions than this per vector is slower than the scalar code.
_LONGEST_CHAIN = 9


def widest_vectors() -> dict[str, int]:
    """Options for an outermost `jit` that let it use AVX-512, where XLA would stop at 256 bits.

    On JAX 0.10.2 and two cores with AVX-512, a sweep of flights-tail at rank 32 gains 1.13.
    """
    return _if_known("xla_cpu_prefer_vector_width", 512)


def quick_compiling() -> dict[str, int]:
    """Options for an outermost `jit` whose heavy loops are not XLA's: its older code generator.

    On JAX 0.10.2 the wait in a first `cp_als` on the llvm back end gains 1.3. JAX 0.12 lacks it.
    """
    return _if_known("xla_cpu_use_fusion_emitters", False)


def _if_known(option: str, value: int) -> dict[str, int]:
    """The option, unless the user has set it or this XLA does not know it."""
    chosen = option in os.environ.get("XLA_FLAGS", "")
    return {} if chosen or not _is_known(option, value) else {option: value}


@functools.cache
def _is_known(option: str, value: int) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def fused_row_sums(terms: Array) -> Array:
    """The sum over the last axis, in a form that XLA does not know for a sum.

    It would hand a plain one to a library, and store the terms for that. On JAX 0.10.2 an entrywise
    pass gains 1.9 on flights-tail at rank 16, and 1.8 on fb15k-237 at rank 32.
    """
    return _disguised_sum(terms, terms.ndim - 1)


@jax.custom_jvp
def repeatable_sum(terms: Array) -> Array:
    """The sum over axis 0, in the same disguise.

    On JAX 0.10.2 that library cuts a long sum by the number of threads, which changes its rounding.
    """
    return _disguised_sum(terms, 0)


repeatable_sum.defjvp(lambda args, tangents: (repeatable_sum(*args), tangents[0].sum(axis=0)))


def repeatable_transpose(matrices: Array) -> Array:
    """A stored transpose. On JAX 0.10.2 a product that absorbs one is cut by threads too."""
    return lax.optimization_barrier(matrices.mT)


def _disguised_sum(terms: Array, axis: int) -> Array:
    def disguised(terms: Array) -> Array:
        return lax.reduce(terms, np.zeros((), terms.dtype), lambda a, b: a - (-b), (axis,))

    return lax.platform_dependent(terms, cpu=disguised, default=lambda terms: terms.sum(axis=axis))


def in_whole_vectors(
    kernel: Callable[[Factors], Array], factors: Factors, rank: int, width: int
) -> Array:
    """`kernel` of factors padded from `rank` to `width`, as XLA leaves a ragged loop partly scalar.

    On JAX 0.10.2 an ALS sweep gains 2.6 on fb15k-237 at rank 13.
    """
    if width == rank:
        return kernel(factors)
    padding = ((0, 0), (0, width - rank))
    # The barriers keep the padding and the cut out of the kernel's loops.
    wide = lax.optimization_barrier([None if f is None else jnp.pad(f, padding) for f in factors])
    return lax.optimization_barrier(kernel(wide))[:, :rank]


def ballasted(terms: list[Array], factor: Array, gathers: int, vector_bytes: int) -> list[Array]:
    """The terms of a loop, after enough subtractions of zero to keep LLVM from unrolling it.

    On JAX 0.10.2 an ALS sweep at rank 8 gains 2.3 on flights-tail and 1.4 on fb15k-237, but takes
    twice as long on wn18rr. From rank 16 on it gains under a tenth.
    """
    rank, lanes = factor.shape[1], vector_bytes // factor.dtype.itemsize
    chain = math.ceil((_UNROLLED / rank - _PER_GATHER * gathers) / len(terms))
    if not lanes or rank % lanes or not 0 < chain <= _LONGEST_CHAIN * rank // lanes:
        return terms
    # No compiler can remove a zero whose sign it does not know.
    zero = jnp.where(factor[0, 0] < 0, -0.0, 0.0).astype(factor.dtype)
    for _ in range(chain):
        terms = [lax.sub(term, zero) for term in terms]
    return terms
