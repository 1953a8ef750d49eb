"""The best indices of one mode for many queries, in bounded memory and with NumPy alone."""

from collections.abc import Iterator

import numpy as np

# The scores of a block of queries. They stay in the cache, and their memory is reused.
_BLOCK = 1 << 19
_FEWEST_QUERIES = 8


def best_in_blocks(
    queries: np.ndarray, items: np.ndarray, count: int, barred: tuple[np.ndarray, np.ndarray]
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For blocks of queries: their span, and each one's best items and their scores, best first.

    A score of minus infinity marks a place for which no item was left.

    Args:
        queries, items: a row for each. A score is the inner product of two rows.
        barred: pairs of a query and an item, sorted by query, that are not to be ranked.
    """
    count = min(count, len(items))
    # The items are put in groups, since partitioning the groups' maxima is far quicker than
    # partitioning all the scores.
    members = max(len(items) // max(8 * count, 256), 1)
    groups = -(-len(items) // members)
    size = max(_BLOCK // (members * groups), _FEWEST_QUERIES)
    room = np.full((min(size, len(queries)), members * groups), -np.inf, items.dtype)
    for start in range(0, len(queries), size):
        block = queries[span := slice(start, start + size)]
        scores = room[: len(block)]
        np.matmul(block, items.T, out=scores[:, : len(items)])
        pairs = slice(*np.searchsorted(barred[0], [start, start + size]))
        scores[barred[0][pairs] - start, barred[1][pairs]] = -np.inf
        peaks = scores.reshape(len(block), members, groups).max(axis=1)
        # At least `count` scores reach this bar, and seldom many more.
        bar = np.partition(peaks, -count, axis=1)[:, [-count]]
        rows, found = np.divmod(np.flatnonzero(scores >= bar), scores.shape[1])
        values = scores[rows, found]
        firsts = np.searchsorted(rows, np.arange(len(block)))
        best = np.lexsort((-values, rows))[firsts[:, None] + np.arange(count)]
        yield span, np.minimum(found[best], len(items) - 1), values[best]


def items_of_each(
    asked: np.ndarray, owners: np.ndarray, items: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a place in `asked` and an item whose owner is the one there, sorted by place."""
    order = np.argsort(owners, kind="stable")
    starts, ends = (np.searchsorted(owners[order], asked, side) for side in ("left", "right"))
    places = np.repeat(np.arange(len(asked)), ends - starts)
    return places, items[order[np.arange(len(places)) + (ends - np.cumsum(ends - starts))[places]]]
