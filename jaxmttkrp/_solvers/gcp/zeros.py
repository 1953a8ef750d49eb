"""The sum of a function g of a model's values over a whole tensor, without visiting it.

Sums of m and of m² have closed forms. So g is split into the quadratic that is nearest to it and a
remainder, and only that is sampled. In a very sparse tensor the model is large on a tiny share of
the entries, which uniform samples would miss, so most are drawn from the components themselves.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._dense import algebra, sums
from jaxmttkrp._dense.gathers import row_product
from jaxmttkrp._solvers import dense
from jaxmttkrp._util.arrays import Array

_FEWEST_SAMPLES, _MOST_SAMPLES, _ENTRIES_PER_SAMPLE = 2**13, 2**19, 16
_SHORTEST_TABLE = 1024
# About how many arrays of the longest factor's size go into a proposal.
COPIES_PER_MODE = 8


class Proposal(NamedTuple):
    """Distributions over entries, in each of which the modes are independent.

    Attributes:
        tables: (mode, distribution, slot); an index fills slots in proportion to its probability.
        densities: (mode, index, distribution); that probability over the uniform one.
    """

    tables: Array
    densities: Array


class Sample(NamedTuple):
    """Entries by their indices in each mode, and how many each stands for (`None` if itself)."""

    indices: list[Array]
    weights: Array | None


def sample_size(nnz: int) -> int:
    """As many samples as cost about what the stored entries do."""
    return min(max(nnz // _ENTRIES_PER_SAMPLE, _FEWEST_SAMPLES), _MOST_SAMPLES)


def proposal(factors: list[Array], counts: list[Array]) -> Proposal:
    """A distribution like each component, one like the `counts` of entries, and a uniform one.

    The modes are padded and stacked, so that all share their kernels.
    """
    longest, stack = max(map(len, factors)), []
    for factor, count in zip(factors, counts, strict=True):
        sizes = jnp.concatenate([jnp.abs(factor), count, jnp.ones_like(count)], axis=1)
        sizes = sizes + float(jnp.finfo(sizes.dtype).tiny) ** 0.5
        stack.append(jnp.pad(sizes, ((0, longest - len(sizes)), (0, 0))))
    # With a slot for every index in the uniform distribution's table, any entry can be drawn.
    slots = max(longest, _SHORTEST_TABLE)
    ends = jnp.cumsum(jnp.stack(stack), axis=1)
    ends = jnp.round(ends * (slots / ends[:, -1:]))
    held = jnp.maximum(jnp.diff(ends, axis=1, prepend=jnp.zeros_like(ends[:, :1])), 0)
    lengths = np.array([len(factor) for factor in factors], held.dtype)[:, None, None]

    def table(held: Array) -> Array:
        indices = jnp.arange(longest, dtype=np.int32)
        return jnp.repeat(indices, held.astype(np.int32), total_repeat_length=slots)

    return Proposal(jax.vmap(jax.vmap(table, 1))(held), held * (lengths / slots))


def draw(shape: tuple[int, ...], proposal: Proposal, key: Array, size: int) -> Sample:
    """About `size` entries, as many from each distribution."""
    order, kinds, slots = proposal.tables.shape
    picks = jax.random.bits(key, (order, kinds, -(-size // kinds)), np.uint32) % np.uint32(slots)
    drawn = jnp.take_along_axis(proposal.tables, picks, axis=2, mode="promise_in_bounds")
    indices = list(drawn.reshape(order, -1))
    weights = algebra.ratio(jnp, 1, sums.row_sums(_products(list(proposal.densities), indices)))
    return Sample(indices, weights * (float(math.prod(shape)) / sums.summed(weights)))


def every_entry(shape: tuple[int, ...]) -> Sample:
    """All of a tensor that is hardly larger than a sample of it would be."""
    return Sample([index.ravel() for index in jnp.indices(shape, dtype=np.int32)], None)


def quadratic_sum(factors: list[Array], b: Array | float, c: Array | float) -> Array:
    """The sum of b m + c m² / 2 over all entries."""
    terms = []  # a coefficient given as the integer 0 costs nothing
    if not isinstance(b, int) or b:
        terms.append(b * dense.hadamard(map(sums.column_sums, factors)).sum())
    if not isinstance(c, int) or c:
        terms.append(c / 2 * sums.total(dense.hadamard(map(sums.gram, factors))))
    return sum(terms[1:], terms[0])


def estimated_sum(g: Callable[[Array], Array], factors: list[Array], sample: Sample) -> Array:
    """An estimate of the sum of g(m) over all entries, whose gradient estimates that sum's."""
    model, weights = _products(factors, sample.indices).sum(axis=1), sample.weights
    if weights is None:
        return sums.summed(g(model))
    b, c = jax.lax.stop_gradient(_nearest_slope(g, jax.lax.stop_gradient(model), weights))
    return quadratic_sum(factors, b, c) + sums.summed(
        weights * (g(model) - model * (b + c / 2 * model))
    )


def _nearest_slope(
    g: Callable[[Array], Array], model: Array, weights: Array
) -> tuple[Array, Array]:
    """The line b + c m nearest to g′(m), weighted by each sample's part in the gradient's noise."""
    slopes = jax.jvp(g, (model,), (jnp.ones_like(model),))[1]
    parts: Array = jnp.abs(weights * model)
    parts = algebra.ratio(jnp, parts, parts.max()) ** 2
    parts = algebra.ratio(jnp, parts, sums.summed(parts))
    middle, level = sums.summed(parts * model), sums.summed(parts * slopes)
    offsets = model - middle
    c = algebra.ratio(
        jnp, sums.summed(parts * offsets * (slopes - level)), sums.summed(parts * offsets**2)
    )
    return level - c * middle, c


def _products(factors: list[Array], indices: list[Array]) -> Array:
    return row_product(factors, dict(enumerate(indices)))
