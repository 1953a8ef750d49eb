"""Judging the order in which a model puts one mode's indices, by entries that were held out."""

import math
from typing import NamedTuple

import numpy as np

from jaxmttkrp._interop import as_cp_model, as_tensor, to_host
from jaxmttkrp._io.model_files import aligned
from jaxmttkrp._tensor.matching import Axes, reindexed
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._tensor.ranking import best_in_blocks, items_of_each
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import checked_int, checked_mode
from jaxmttkrp._util.errors import warn

# If less than this share of the entries repeat a pair of a user and an item, the items are assumed
# to be of a kind that a user takes only once.
_RARE_REPEATS = 0.05


class RankingScore(NamedTuple):
    """What `judge_ranking` returns: means over `queries` lists of `count` items each."""

    ndcg: float
    recall: float
    popularity_ndcg: float
    popularity_recall: float
    count: int  # type: ignore[assignment]
    queries: int

    def __str__(self) -> str:
        return (
            f"nDCG@{self.count}: {self.ndcg:.4f} (popularity: {self.popularity_ndcg:.4f}), "
            f"recall@{self.count}: {self.recall:.4f} (popularity: {self.popularity_recall:.4f})"
        )

    def warn_if_beaten(self) -> None:
        """Warn if the model's nDCG is below popularity's."""
        if self.ndcg < self.popularity_ndcg:
            warn(
                "the model ranks the held-out entries worse than a list of the most popular does "
                f"(nDCG {self.ndcg:.3f} against {self.popularity_ndcg:.3f}); to recommend, use "
                "cp_implicit (--method implicit) and let it choose its weight and reg, though the "
                "data may be too few"
            )


class Quiz:
    """Queries, each an index in every mode but one, with the items that would be right or barred.

    Args:
        fitted, held_out: distinct coordinates. A held-out item may be -1, for one not in the model.
        length: the number of items, which are the indices of `mode`.
    """

    def __init__(self, fitted: np.ndarray, held_out: np.ndarray, mode: int, length: int) -> None:
        self.mode, self.length = mode, length
        self.others = [other for other in range(fitted.shape[1]) if other != mode]
        self.popularity = np.bincount(fitted[:, mode], minlength=length)
        asked = query_numbers(held_out, self.others)
        _, first, asked, self.sizes = np.unique(asked, True, True, True)
        self.queries = held_out[first]
        self.barred = self._seen(fitted)
        hits = np.sort((asked * length + held_out[:, mode])[held_out[:, mode] >= 0])
        # An item that is barred from a query's list does not count as a miss.
        repeated = np.isin(hits, self.barred[0] * length + self.barred[1])
        self.sizes -= np.bincount(hits[repeated] // length, minlength=len(first))
        self.hits, self.answerable = hits[~repeated], int(np.count_nonzero(self.sizes))

    def score(self, model: CPModel, count: int, candidates: int | None = None) -> list[float]:
        """The nDCG and the recall, among all items or so many of those with the longest rows."""
        rows = (model.factors[other][self.queries[:, other]] for other in self.others)
        queries, items = math.prod(rows, start=model.weights[None, :]), model.factors[self.mode]
        kept = np.arange(self.length)
        if candidates is not None and candidates < self.length:
            reach = np.square(items) @ np.abs(model.weights)
            kept = np.argpartition(reach, -candidates)[-candidates:]
        return self._score(queries, items[kept], kept, count)

    def score_of_popularity(self, count: int) -> list[float]:
        """The same for the list of the items with the most entries."""
        # A query needs at most `count` items of that list beyond those that are barred to it.
        depth = count + np.bincount(self.barred[0], minlength=1).max()
        kept = np.argsort(-self.popularity, kind="stable")[:depth]
        places = -np.arange(len(kept), dtype=float)[:, None]
        return self._score(np.ones((len(self.queries), 1)), places, kept, count)

    def _score(
        self, queries: np.ndarray, items: np.ndarray, kept: np.ndarray, count: int
    ) -> list[float]:
        place = np.full(self.length, -1)
        place[kept] = np.arange(len(kept))
        askers, barred = self.barred[0], place[self.barred[1]]
        pairs = askers[barred >= 0], barred[barred >= 0]
        gains = 1 / np.log2(2 + np.arange(min(count, max(self.length, self.sizes.max()))))
        sizes = np.maximum(self.sizes, 1)
        ideal = np.cumsum(gains)[np.minimum(sizes, count) - 1]
        hits, ndcg, recall = np.append(self.hits, -1), 0.0, 0.0
        for span, best, scores in best_in_blocks(queries, items, count, pairs):
            listed = (span.start + np.arange(len(best)))[:, None] * self.length + kept[best]
            right = (hits[np.searchsorted(self.hits, listed)] == listed) & (scores > -np.inf)
            ndcg += np.sum((right * gains[: right.shape[1]]).sum(axis=1) / ideal[span])
            recall += np.sum(right.sum(axis=1) / sizes[span])
        return [float(total / max(self.answerable, 1)) for total in (ndcg, recall)]

    def _seen(self, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a query and an item that it was fitted to, in the order of the queries."""
        matched = self.others
        if len(matched) > 1:
            pairs = len(np.unique(query_numbers(fitted, [matched[0], self.mode])))
            matched = matched[:1] if pairs > (1 - _RARE_REPEATS) * len(fitted) else matched
        numbers = query_numbers(np.concatenate([self.queries, fitted]), matched)
        asked, known = np.split(numbers, [len(self.queries)])
        return items_of_each(asked, known, fitted[:, self.mode])


class RankedHoldout:
    """Entries that were set aside to judge a ranking by. It stands in for a `Holdout`."""

    title = "1 - nDCG"

    def __init__(self, x: SparseTensor, held_out: SparseTensor, mode: int) -> None:
        coords = _in_indices_of(x, held_out)
        coords = coords[(np.delete(coords, mode, axis=1) >= 0).all(axis=1)]
        if len(coords):
            self._quiz = Quiz(x.coords[x.values != 0], coords, mode, x.shape[mode])
        if not len(coords) or not self._quiz.answerable:
            raise ValueError("nothing held out is above zero, of a known user and new to that user")

    def score(self, model: CPModel, count: int = 10) -> RankingScore:
        """How a model on the host ranks them."""
        quiz = self._quiz
        (ndcg, recall), (to_beat, found) = quiz.score(model, count), quiz.score_of_popularity(count)
        return RankingScore(ndcg, recall, to_beat, found, count, quiz.answerable)

    def error_of(self, model: CPModel) -> float:
        """1 minus the model's nDCG."""
        return 1 - self.score(model).ndcg


def query_numbers(coords: np.ndarray, modes: list[int]) -> np.ndarray:
    """A number for each row, which is the same for rows that agree in these modes."""
    numbers = coords[:, modes[0]].astype(np.int64)
    for mode in modes[1:]:
        pairs = numbers * (int(coords[:, mode].max()) + 1) + coords[:, mode]
        numbers = np.unique(pairs, return_inverse=True)[1]
    return numbers


def judge_ranking(
    model: object, x: object, held_out: object, items: int | str = 1, count: int = 10
) -> RankingScore:
    """How well a model of `x` ranks held-out entries, beside a list of the most popular items.

    Each user with a held-out entry, or each user in a context, gets a list of the items that `x`
    does not have for them. Every other held-out entry above zero is a hit. Where `x` hardly ever
    has a user and an item in two contexts, an item that the user had in any context is left out.
    The user is the first mode besides `items`. It warns if the model's nDCG is below popularity's.

    Args:
        model: a result or a CP model of any method. A labelled one is matched with `x` by label.
        x: the tensor that was fitted.
        held_out: from `split`, or another table's tensor, which is matched by label. A new item
            then counts as a miss, and a new user is not asked.
        items: the mode to rank, by number or name.
        count: the length of each list.

    >>> model = CPModel(np.ones(1), [np.ones((2, 1)), np.array([[3.0], [1], [2]])])
    >>> print(judge_ranking(model, [[1, 0, 0], [1, 1, 0]], [[0, 0, 1], [0, 0, 0]], count=1))
    nDCG@1: 1.0000 (popularity: 0.0000), recall@1: 1.0000 (popularity: 0.0000)
    """
    x = as_tensor(x)
    weights, factors = as_cp_model(aligned(model, Axes.of(x), x.shape))
    fitted = CPModel(to_host(weights), list(map(to_host, factors)))
    if fitted.shape != x.shape:
        raise ValueError(f"the model has shape {fitted.shape}, but x has {x.shape}")
    if not all(np.isfinite(array).all() for array in (fitted.weights, *fitted.factors)):
        raise ValueError("the model holds NaN or infinite numbers, so it ranks nothing")
    mode = checked_mode("items", items, x.ndim, x.mode_names)
    score = RankedHoldout(x, as_tensor(held_out), mode).score(
        fitted, checked_int("count", count, 1)
    )
    score.warn_if_beaten()
    return score


def _in_indices_of(x: SparseTensor, held_out: SparseTensor) -> np.ndarray:
    """The coordinates of the entries above zero, with -1 for a label that `x` lacks."""
    names = x.mode_names, held_out.mode_names
    if held_out.ndim != x.ndim or (all(names) and names[0] != names[1]):
        theirs, ours = names[1] or held_out.ndim, names[0] or x.ndim
        raise ValueError(f"held_out must have the modes of x, {ours}, not {theirs}")
    return reindexed(held_out, "held_out", Axes.of(x), x.shape)[held_out.values > 0]
