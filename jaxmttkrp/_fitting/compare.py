"""Scores for choosing among models: how alike two are, and how well CP structure suits one."""

import numpy as np

from jaxmttkrp._interop import as_tensor
from jaxmttkrp._interop.canonical import canonical, check_same_shape
from jaxmttkrp._io.model_files import Described, aligned
from jaxmttkrp._tensor.matching import Axes
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.sorting import run_pointers

MAX_CORE_ENTRIES = 1 << 24
# The most numbers in the partial cores of one chunk.
_CHUNK_ELEMENTS = 1 << 20


def match_score(a: object, b: object) -> float:
    """The factor match score of two models: 1 for the same components, 0 for unrelated ones.

    Two components score the product of their columns' cosines, or 0 if that is negative. The
    result is the mean over the best one-to-one pairing, which has as many pairs as the smaller
    rank. The order of components, their scales, and signs flipped in pairs make no difference.
    Two labelled models are matched by label.

    >>> match_score([np.eye(2), np.eye(2)], [np.eye(2)[::-1], 3 * np.eye(2)[::-1]])
    1.0
    """
    if isinstance(b, Described):
        a = aligned(a, b._axes, b.model.shape)
    a, b = canonical(a), canonical(b)
    if a.shape != b.shape:
        raise ValueError(f"the models have different shapes, {a.shape} and {b.shape}")
    cosines = [left.T @ right for left, right in zip(a.factors, b.factors, strict=True)]
    # The columns of a component without weight say nothing about the model.
    scores = np.prod(cosines, axis=0).clip(0, 1) * np.outer(a.weights > 0, b.weights > 0)
    return float(_best_pairing(scores if a.rank <= b.rank else scores.T).mean())


def _best_pairing(scores: np.ndarray) -> np.ndarray:
    """The scores of the pairing of each row with its own column that has the greatest sum.

    This is the Hungarian method. SciPy's takes longer to import than a small fit takes to run.
    """
    rows, columns = scores.shape
    # A pair's slack, its row's and its column's price less its score, is never negative.
    row_prices, prices = scores.max(axis=1), np.zeros(columns)
    owners = np.full(columns, -1)
    for new in range(rows):
        # Dijkstra's search for the path of least slack from the new row to a free column.
        distances, before = np.full(columns, np.inf), np.full(columns, -1)
        reached, row, column, distance = np.zeros(columns, bool), new, -1, 0.0
        while row >= 0:
            through = distance + row_prices[row] + prices - scores[row]
            nearer = ~reached & (through < distances)
            distances[nearer], before[nearer] = through[nearer], column
            column = int(np.where(reached, np.inf, distances).argmin())
            reached[column], row, distance = True, owners[column], distances[column]
        gains, passed = distance - distances, reached & (owners >= 0)
        prices[passed] += gains[passed]
        row_prices[owners[passed]] -= gains[passed]
        row_prices[new] -= distance
        while column >= 0:
            owners[column] = owners[before[column]] if before[column] >= 0 else new
            column = before[column]
    return scores[owners[owners >= 0], np.flatnonzero(owners >= 0)]


def component_sums(model: object) -> np.ndarray:
    """The sum of each component's entries. In a Poisson model, those are its expected events."""
    weights, factors = canonical(model)
    return weights * np.prod([factor.sum(axis=0) for factor in factors], axis=0)


def event_shares(model: object) -> np.ndarray:
    """Each component's share of the events that a Poisson model expects."""
    events = component_sums(model)
    return events / (events.sum() or 1)


def core_consistency(x: object, model: object) -> float:
    """The core consistency diagnostic (CORCONDIA; Bro and Kiers, 2003), in percent.

    With the weights spread evenly over the factors, let G be the Tucker core that fits `x` best
    and T the core that CP assumes, ones on the superdiagonal. This is 100 (1 − ‖G − T‖² / rank):
    near 100 when CP suits the data at this rank, and small or negative when the rank is too high.
    Absent entries of `x` count as zeros.

    >>> round(core_consistency(np.ones((2, 2, 2)), [np.ones((2, 1))] * 3))
    100
    """
    x = as_tensor(x)
    model = canonical(aligned(model, Axes.of(x), x.shape))
    check_same_shape(model, x.shape)
    if not core_fits(model.rank, x.ndim):
        raise ValueError(
            f"core consistency at rank {model.rank} needs a core of {model.rank}^{x.ndim} "
            f"entries, and the limit is {MAX_CORE_ENTRIES:,}; use a lower rank"
        )
    share = model.weights ** (1 / x.ndim)
    core = _contract(x, [np.linalg.pinv(factor * share).T.copy() for factor in model.factors])
    core[np.linspace(0, core.size - 1, model.rank).round().astype(int)] -= 1
    return float(100 * (1 - core @ core / model.rank))


def core_fits(rank: int, order: int) -> bool:
    """Whether `core_consistency` accepts this rank and order."""
    return rank**order <= MAX_CORE_ENTRIES


def _contract(x: SparseTensor, matrices: list[np.ndarray]) -> np.ndarray:
    """G[r, s, …] = Σ x[i, j, …] A[i, r] B[j, s] …, flattened.

    The sorted coordinates form a tree whose nodes at depth d share their first d indices. A
    node's partial core is the sum over its children of (the child's matrix row) ⊗ (the child's
    partial core), so the wide products are formed once per node and not once per nonzero.
    """
    from scipy.sparse import csc_array, csr_array

    rank, columns = matrices[0].shape[1], list(x.coords.T)
    starts = [np.array([0, x.nnz]), *(run_pointers(columns[:d]) for d in range(1, x.ndim))]

    def partial_cores(depth: int, first: int, last: int) -> np.ndarray:
        bounds = starts[depth][first : last + 1]
        if depth == x.ndim - 1:
            entries = slice(bounds[0], bounds[-1])
            fibers = (x.values[entries], columns[depth][entries], bounds - bounds[0])
            return csr_array(fibers, (last - first, x.shape[depth])) @ matrices[depth]
        width = rank ** (x.ndim - 1 - depth)
        cores = np.zeros((last - first, rank, width))
        begin, end = np.searchsorted(starts[depth + 1], bounds[[0, -1]])
        step = max(_CHUNK_ELEMENTS // width, 1)
        for child in range(begin, end, step):
            heads = starts[depth + 1][child : min(child + step, end)]
            below = partial_cores(depth + 1, child, child + len(heads))
            rows = matrices[depth][columns[depth][heads]]
            parents = np.searchsorted(bounds, heads, side="right") - 1
            # A sparse product sums each parent's outer products without storing them.
            targets = (parents - parents[0])[:, None] * rank + np.arange(rank)
            spread = csc_array((rows.ravel(), targets.ravel(), np.arange(len(heads) + 1) * rank))
            cores[parents[0] : parents[-1] + 1] += (spread @ below).reshape(-1, rank, width)
        return cores.reshape(last - first, -1)

    return partial_cores(0, 0, 1)[0]
