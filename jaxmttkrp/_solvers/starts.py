"""Where a run starts: random factors, or estimates of each unfolding's singular vectors."""

import functools
import operator
from typing import Any

import jax
import numpy as np

from jaxmttkrp._dense import algebra, sums
from jaxmttkrp._dense.hashing import absorb
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.libraries import is_jax

_SVD_ROUNDS = 4

# A seed, a JAX key or a raw JAX key.
Key = int | np.integer | Array


def key_words(key: Any) -> Array:
    """An int, a JAX key or a raw JAX key as uint32 words.

    A seed from 0 to 2³¹ − 1 gives the words of `jax.random.key(seed)`.
    """
    if is_jax(key) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    elif isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), dtype=np.uint32)
    elif np.ndim(key) == 0 and getattr(key, "dtype", np.dtype(bool)).kind in "iu":
        return key_words(jax.random.key(key))
    if getattr(key, "dtype", None) != np.uint32 or key.ndim != 1:
        raise TypeError(f"key must be an int or one JAX key, not {key!r}")
    return key


def uniform(
    s: Schedule, words: Array, stream: Any, shape: tuple[int, int], scale: float = 1.0
) -> Array:
    """Numbers between 0 and `scale`, a hash of the key, the stream and their place.

    `jax.random` would give another start in float64, and none without compiling. This one is the
    same on every back end and in both precisions.
    """
    xp = ops.namespace(s)
    seed = xp.zeros(1, dtype=xp.uint32)
    for word in (*xp.asarray(words), xp.asarray(stream).astype(xp.uint32)):
        seed = absorb(seed, word)
    column_words = absorb(~seed, xp.arange(shape[1], dtype=xp.uint32))
    return ops.uniform(s, shape[0], seed, column_words, xp.asarray(scale, s.dtype))


def random_start(s: Schedule, rank: int, words: Array, used: Array | None = None) -> CPModel:
    """Uniform factors whose columns have a length near 1, however many are `used`."""
    factors = [uniform(s, words, m, (n, rank), (3 / n) ** 0.5) for m, n in enumerate(s.shape)]
    return _evenly_weighted(s, factors)


def svd_start(s: Schedule, rank: int, words: Array, used: Array | None = None) -> CPModel:
    """Each mode's leading left singular vectors, by randomised subspace iteration.

    An MTTKRP with random factors sketches the range of an unfolding. Later rounds draw those
    factors from the subspaces found so far, which filters out the rest of the tensor as
    higher-order orthogonal iteration does. Columns past an unfolding's rank stay random.
    If only the first columns are `used`, they are those of a start of that rank.
    """
    xp, order, width = ops.namespace(s), len(s.shape), 2 * rank + 8
    eps = xp.finfo(s.dtype).eps
    random = [dense.unit_columns(xp, f, 0)[1] for f in random_start(s, rank, words).factors]

    counted = rank if used is None else used
    in_basis = xp.arange(rank, dtype=np.int32)[None, :] < counted
    in_sketch = xp.arange(width, dtype=np.int32)[None, :] < 2 * counted + 8

    def signed(stream: Any, rows: int) -> Array:
        # Entries of one size give every direction the same energy, and so keep their order.
        signs = xp.sign(uniform(s, words, stream, (rows, width)) - 0.5)
        return xp.where(in_sketch, signs * rows**-0.5, 0)

    def one_round(number: int, carry: Any) -> Any:
        probes, bases = map(list, carry)
        sweep = ops.Sweep(s)
        for mode in range(order):
            sketch = sweep.mttkrp(probes, mode)
            sketch = algebra.ratio(xp, sketch, xp.max(xp.abs(sketch)))
            values, vectors = xp.linalg.eigh(sums.gram(sketch))
            values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
            leading = sums.matmul(
                sketch, xp.where(values[None, :] > 64 * eps * values[0], vectors, 0)
            )
            # An eigenvector's sign is arbitrary, and must not depend on rounding.
            leading = leading * xp.sign(xp.sum(leading * random[mode], axis=0, keepdims=True))
            bases[mode] = dense.unit_columns(xp, leading, random[mode])[1]
            mix = xp.where(in_basis.T, signed((number + 2) * order + mode, rank), 0)
            probes[mode] = sums.matmul(bases[mode], mix)
        return probes, bases

    probes = [signed(order + mode, length) for mode, length in enumerate(s.shape)]
    return _evenly_weighted(s, dense.repeat(xp, _SVD_ROUNDS, one_round, (probes, random))[1])


def with_signs_allowed(
    s: Schedule, start: CPModel, nonnegative: tuple[int, ...], free: list[int]
) -> CPModel:
    """A start without negative entries in the free modes that may have none.

    Where a column there is mostly negative, its sign moves to a mode that may be signed, so that
    the component stays the same.
    """
    xp, (weights, factors) = ops.namespace(s), start
    if not (bounded := [mode for mode in free if mode in nonnegative]):
        return start
    allowed = [xp.abs(f) if mode in bounded else f for mode, f in enumerate(factors)]
    if signed := [mode for mode in free if mode not in bounded]:
        leans = [sums.column_sums(factors[mode] * allowed[mode]) for mode in bounded]
        flipped = functools.reduce(operator.xor, (lean < 0 for lean in leans), weights < 0)
        allowed[signed[0]] = xp.where(flipped[None, :], -factors[signed[0]], factors[signed[0]])
    return CPModel(xp.abs(weights), allowed)


def _evenly_weighted(s: Schedule, factors: list[Array]) -> CPModel:
    rank = factors[0].shape[1]
    return CPModel(ops.namespace(s).full(rank, ops.scale(s) / rank, dtype=s.dtype), factors)


STARTS = (("random", random_start), ("svd", svd_start))
