"""What XLA's CPU compiler needs to use vector instructions, and to round alike on any threads.

They change a result by rounding at most, and none reaches another device's program. One that is for
speed states its speed-up: the CPU time of the `xla` back end without it, divided by the time with
it, in alternating runs on one core with AVX2. Remove any whose speed-up falls below 1.1 everywhere.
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
from jaxmttkrp._util.threads import usable_cores

# LLVM unrolls a loop into scalar code if that takes fewer instructions than about this.
_UNROLLED = 400
_PER_GATHER = 3
# A chain of more dependent instructions than this per vector is slower than the scalar code.
_LONGEST_CHAIN = 9
_LEVEL = "xla_backend_optimization_level"


def widest_vectors() -> dict[str, int]:
    """Options for an outermost `jit` that let it use AVX-512, where XLA would stop at 256 bits.

    On JAX 0.10.2 and two cores with AVX-512, a sweep of flights-tail at rank 32 is 1.13 times as
    fast.
    """
    return _known(xla_cpu_prefer_vector_width=512)


def quick_compiling() -> dict[str, int]:
    """Options that about halve XLA's compiling, for a `jit` whose heavy loops are ours.

    They select the older code generator, which JAX 0.12 no longer has, a lower level of
    optimisation, and no more modules than there are cores to compile them.
    """
    level = 0 if jax.config.values["jax_disable_most_optimizations"] else 2
    quick = {
        _LEVEL: level,
        "xla_cpu_parallel_codegen_split_count": usable_cores(),
    }
    return _known(**quick, xla_cpu_use_fusion_emitters=False) or _known(**quick)


def fully_optimising(options: dict[str, int]) -> dict[str, int]:
    """The options without a lower level of optimisation, for a `jit` with heavy loops of XLA's.

    On JAX 0.10.2 an ALS sweep with `l1` is then 1.2 to 1.4 times as fast.
    """
    return {name: value for name, value in options.items() if name != _LEVEL}


def _known(**options: int) -> dict[str, int]:
    """The options that the user has not set, or none if this XLA does not know them all."""
    flags = os.environ.get("XLA_FLAGS", "")
    free = {name: value for name, value in options.items() if name not in flags}
    return free if _are_known(*free.items()) else {}


@functools.cache
def _are_known(*options: tuple[str, int]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def fused_row_sums(terms: Array) -> Array:
    """The sum over the last axis, in a form that XLA does not recognise as a sum.

    XLA would store the terms of a plain sum and pass them to a library. On JAX 0.10.2 an entrywise
    pass is 1.9 times as fast on flights-tail at rank 16, and 1.8 times on fb15k-237 at rank 32.
    """
    return _disguised_sum(terms, terms.ndim - 1)


@jax.custom_jvp
def repeatable_sum(terms: Array) -> Array:
    """The sum over axis 0, also in a form that XLA does not recognise as a sum.

    On JAX 0.10.2 a plain long sum is divided among the threads, so its rounding depends on their
    number.
    """
    return _disguised_sum(terms, 0)


repeatable_sum.defjvp(lambda args, tangents: (repeatable_sum(*args), tangents[0].sum(axis=0)))


def repeatable_transpose(matrices: Array) -> Array:
    """A transpose that XLA must store.

    On JAX 0.10.2, a product with a transpose fused into it rounds differently on different numbers
    of threads.
    """
    return lax.optimization_barrier(matrices.mT)


def _disguised_sum(terms: Array, axis: int) -> Array:
    def disguised(terms: Array) -> Array:
        return lax.reduce(terms, np.zeros((), terms.dtype), lambda a, b: a - (-b), (axis,))

    return lax.platform_dependent(terms, cpu=disguised, default=lambda terms: terms.sum(axis=axis))


def in_whole_vectors(
    kernel: Callable[[Factors], Array], factors: Factors, rank: int, width: int
) -> Array:
    """`kernel` of factors padded from `rank` to `width`, as XLA leaves a ragged loop partly scalar.

    On JAX 0.10.2 an ALS sweep is 2.6 times as fast on fb15k-237 at rank 13.
    """
    if width == rank:
        return kernel(factors)
    padding = ((0, 0), (0, width - rank))
    # The barriers keep the padding and the cut out of the kernel's loops.
    wide = lax.optimization_barrier([None if f is None else jnp.pad(f, padding) for f in factors])
    return lax.optimization_barrier(kernel(wide))[:, :rank]


def kept_from_unrolling(
    terms: list[Array], factor: Array, gathers: int, vector_bytes: int
) -> list[Array]:
    """The terms of a loop, after enough subtractions of zero to keep LLVM from unrolling it.

    On JAX 0.10.2 an ALS sweep at rank 8 is 2.3 times as fast on flights-tail and 1.4 times on
    fb15k-237, but takes twice as long on wn18rr. From rank 16 on, the speed-up is below 1.1.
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
