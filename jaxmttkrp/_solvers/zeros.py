"""The sum of a function g of a model's values over a whole tensor, without visiting it.

Sums of m and of m² have closed forms. So g is split into the quadratic that is nearest to it and a
remainder, and only that is sampled. In a very sparse tensor the model is large on a tiny share of
the entries, which uniform samples would miss, so most are drawn from the components themselves.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._backends import sums
from jaxmttkrp._solvers import dense
from jaxmttkrp._util.arrays import Array

_FEWEST_SAMPLES, _MOST_SAMPLES, _ENTRIES_PER_SAMPLE = 2**13, 2**19, 8


def sample_size(nnz: int) -> int:
    """As many samples as cost about what the stored entries do."""
    return min(max(nnz // _ENTRIES_PER_SAMPLE, _FEWEST_SAMPLES), _MOST_SAMPLES)


def proposal(factors: list[Array], counts: list[Array]) -> list[tuple[Array, Array]]:
    """Per mode, distributions over its indices: their densities against uniform, and their CDFs.

    There is one like each column, one like the `counts` of stored entries, and a uniform one.
    """
    distributions = []
    for factor, count in zip(factors, counts, strict=True):
        sizes = jnp.concatenate([jnp.abs(factor), count, jnp.ones_like(count)], axis=1)
        sizes = sizes + jnp.finfo(sizes.dtype).tiny ** 0.5
        # `cumsum` adds in a tree, so its last sums are accurate too.
        ends = jnp.cumsum(sizes, axis=0)
        distributions.append((sizes * (len(sizes) / ends[-1:]), (ends / ends[-1:]).T))
    return distributions


def draw(
    distributions: list[tuple[Array, Array]], key: Array, size: int
) -> tuple[list[Array], Array]:
    """Indices per mode of about `size` entries, and how many entries each stands for.

    A tensor that is hardly larger than the sample gives each of its entries once.
    """
    shape = [len(density) for density, _ in distributions]
    kinds, dtype = distributions[0][0].shape[1], distributions[0][0].dtype
    cells = math.prod(shape)
    if cells <= 2 * size:
        everywhere = jnp.indices(shape, dtype=np.int32)
        return [index.ravel() for index in everywhere], jnp.ones(cells, dtype)
    # In single precision, so that the sample does not depend on the model's.
    uniform = jax.random.uniform(key, (len(shape), kinds, -(-size // kinds)), np.float32)
    indices = [
        jnp.minimum(jax.vmap(jnp.searchsorted)(ends, u.astype(dtype)).ravel(), length - 1)
        for (_, ends), u, length in zip(distributions, uniform, shape, strict=True)
    ]
    weights = 1 / _values_at([density for density, _ in distributions], indices)
    return indices, weights * (float(cells) / jnp.sum(weights))


def quadratic_sum(factors: list[Array], b: Array | float, c: Array | float) -> Array:
    """The sum of b m + c m² / 2 over all entries."""
    terms = []
    if not isinstance(b, int) or b:
        terms.append(b * dense.hadamard(map(sums.column_sums, factors)).sum())
    if not isinstance(c, int) or c:
        terms.append(c / 2 * dense.hadamard(map(sums.gram, factors)).sum())
    return sum(terms[1:], terms[0])


def estimated_sum(
    g: Callable[[Array], Array], factors: list[Array], indices: list[Array], weights: Array
) -> Array:
    """An estimate of the sum of g(m) over all entries, whose gradient estimates that sum's."""
    model = _values_at(factors, indices)
    if len(weights) == math.prod(map(len, factors)):
        return jnp.sum(g(model))
    b, c = jax.lax.stop_gradient(_nearest_slope(g, jax.lax.stop_gradient(model), weights))
    return quadratic_sum(factors, b, c) + jnp.sum(weights * (g(model) - model * (b + c / 2 * model)))


def _nearest_slope(g: Callable[[Array], Array], model: Array, weights: Array) -> tuple[Array, Array]:
    """The line b + c m nearest to g′(m), weighted by each sample's part in the gradient's noise."""
    slopes = jax.jvp(g, (model,), (jnp.ones_like(model),))[1]
    parts = jnp.abs(weights * model)
    parts = dense.ratio(jnp, parts, parts.max()) ** 2
    parts = dense.ratio(jnp, parts, jnp.sum(parts))
    middle, level = jnp.sum(parts * model), jnp.sum(parts * slopes)
    offsets = model - middle
    c = dense.ratio(jnp, jnp.sum(parts * offsets * (slopes - level)), jnp.sum(parts * offsets**2))
    return level - c * middle, c


def _values_at(factors: list[Array], indices: list[Array]) -> Array:
    rows = (f.at[i].get(mode="promise_in_bounds") for f, i in zip(factors, indices, strict=True))
    return dense.hadamard(rows).sum(axis=1)
