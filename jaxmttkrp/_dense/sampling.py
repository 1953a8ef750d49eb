"""Drawing entries of a tensor from mixtures of product distributions, for JAX and NumPy."""

from collections.abc import Sequence
from types import ModuleType

import jax
import numpy as np

from jaxmttkrp._dense.gathers import add_rows, row_product
from jaxmttkrp._dense.hashing import absorb
from jaxmttkrp._util.arrays import Array


def least_size(dtype: np.dtype) -> float:
    """What is added to every size, so that a column of zeros is a uniform distribution."""
    return float(np.finfo(dtype).tiny) ** 0.5


def lookup_tables(xp: ModuleType, factor: Array, counts: Array, slots: int) -> tuple[Array, Array]:
    """Distributions over a mode's indices: one like each column, like `counts`, and uniform.

    Each has a table, in which an index fills slots in proportion to its probability. With the
    tables (distribution, slot) come the probabilities over the uniform one (index, distribution).
    """
    sizes = xp.concatenate([xp.abs(factor), counts, xp.ones_like(counts)], axis=1)
    ends = xp.cumsum(sizes + least_size(sizes.dtype), axis=0)
    ends = xp.floor(ends * (slots / ends[-1:]) + 0.5)
    held = xp.maximum(xp.diff(ends, axis=0, prepend=xp.zeros_like(ends[:1])), 0)
    indices, repeats = xp.arange(len(factor), dtype=np.int32), xp.where(held > 0, held, 0)
    repeats = repeats.T.astype(np.int32)
    if xp is np:
        tables = np.stack([np.resize(np.repeat(indices, n), slots) for n in repeats])
    else:
        tables = jax.vmap(lambda n: xp.repeat(indices, n, total_repeat_length=slots))(repeats)
    return tables, held * (len(factor) / slots)


def draw(
    xp: ModuleType, tables: Sequence[Array], words: Array, number: Array, count: int
) -> list[Array]:
    """Per mode, `count` indices from each table, by a hash of a key's words and a draw's number."""
    seed, drawn = xp.zeros(1, np.uint32), []
    for word in (*xp.asarray(words), xp.asarray(number).astype(np.uint32)):
        seed = absorb(seed, word)
    for mode, table in enumerate(tables):
        places = xp.arange(len(table) * count, dtype=np.uint32)
        picks = absorb(absorb(~seed, np.asarray(mode, np.uint32)), places) % np.uint32(
            table.shape[1]
        )
        drawn.append(xp.take_along_axis(table, picks.reshape(-1, count), axis=1).ravel())
    return drawn


def add_gradients(
    xp: ModuleType,
    totals: dict[int, Array],
    factors: Sequence[Array],
    indices: Sequence[Array],
    weights: Array,
) -> dict[int, Array]:
    """Each mode's total, plus the gradient of the weighted sum of the model's values at entries."""
    results: dict[int, Array] = {}
    for mode, total in totals.items():
        others = {m: index for m, index in enumerate(indices) if m != mode}
        if xp is np:
            terms = np.prod([factors[m][index] for m, index in others.items()], axis=0)
            results[mode] = copy = np.array(total)
            np.add.at(copy, indices[mode], terms * weights[:, None])
        else:
            terms = row_product(factors, others, xp.asarray(weights)[:, None])
            results[mode] = add_rows(xp.asarray(total), indices[mode], terms)
    return results
