"""`cp_implicit` with its defaults, beside the best of a grid for the implicit library's ALS.

    python -m asv_bench.recommending u.data --columns 1,2 --ranks 10,32,64

The log is tab-separated, and only whether a row is there counts. A quarter of its distinct rows are
held out. With a third column, it compares models with and without that context instead.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

import jaxmttkrp as jm

WEIGHTS, RIDGES = (1, 3, 10, 30, 100), (1, 10, 30, 100)


def parts(path: str, columns: list[int], header: bool) -> list[jm.SparseTensor]:
    """The rows to fit, and those that are held out."""
    log = pd.read_csv(path, sep="\t", header=0 if header else None)
    rows = log.iloc[:, [column - 1 for column in columns]].drop_duplicates()
    coords = np.stack([pd.factorize(rows[name], sort=True)[0] for name in rows], axis=1)
    held, shape = np.random.default_rng(0).random(len(coords)) < 0.25, coords.max(axis=0) + 1
    return [jm.SparseTensor(coords[part], np.ones(part.sum()), shape) for part in (~held, held)]


def timed(fit: Callable[[], Any]) -> tuple[Any, float]:
    """A fit's result, and the least seconds of three runs."""
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        result = fit()
        seconds.append(time.perf_counter() - began)
    return result, min(seconds)


def peer(x: jm.SparseTensor, rank: int, weight: float, reg: float) -> list[np.ndarray]:
    """The factors of the implicit library's ALS."""
    from implicit.cpu.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    matrix = csr_matrix((x.values.astype(np.float32), tuple(x.coords.T)), x.shape)
    with threadpool_limits(1, "blas"):  # as it asks, since it has threads of its own
        model = AlternatingLeastSquares(rank, reg, weight, random_state=0)
        model.fit(matrix, show_progress=False)
    return [model.user_factors, model.item_factors]


def beside_peer(x: jm.SparseTensor, held_out: jm.SparseTensor, rank: int) -> str:
    """The nDCG and the seconds of both. Ours include scheduling, and not compiling."""

    def ndcg(model: object) -> float:
        return jm.judge_ranking(model, x, held_out).ndcg

    grid = {pair: ndcg(peer(x, rank, *pair)) for pair in itertools.product(WEIGHTS, RIDGES)}
    weight, reg = max(grid, key=grid.__getitem__)
    _, theirs = timed(lambda: peer(x, rank, weight, reg))
    given, ours = timed(lambda: jm.cp_implicit(x, rank, weight=weight, reg=reg))
    chosen, searching = timed(lambda: jm.cp_implicit(x, rank))
    return (
        f"implicit {grid[weight, reg]:.4f} in {theirs:.2f} s at weight {weight} and reg {reg}\n"
        f"  given those: {ndcg(given):.4f} in {ours:.2f} s\n"
        f"  defaults: {jm.judge_ranking(chosen, x, held_out)} in {searching:.2f} s, "
        f"{chosen.options}"
    )


def with_and_without_context(x: jm.SparseTensor, held_out: jm.SparseTensor, rank: int) -> str:
    """Both models answer the same queries, of a user in a context."""
    weights, factors = jm.cp_implicit(
        jm.SparseTensor(x.coords[:, :2], x.values, x.shape[:2]), rank
    ).model
    blind = weights, [*factors, *(np.ones((length, rank)) for length in x.shape[2:])]
    scores = (jm.judge_ranking(model, x, held_out) for model in (jm.cp_implicit(x, rank), blind))
    return "with the context {}\n  without it {}".format(*scores)


def main() -> None:
    """Run the comparison."""

    def numbers(text: str) -> list[int]:
        return list(map(int, text.split(",")))

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--columns", type=numbers, default="1,2", help="user, item, any contexts")
    parser.add_argument("--header", action="store_true", help="the first line names the columns")
    parser.add_argument("--ranks", type=numbers, default="10,32,64")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "the model ranks")  # as some of the grid's do
    x, held_out = parts(args.log, args.columns, args.header)
    compare = beside_peer if x.ndim == 2 else with_and_without_context
    print(x)
    for rank in args.ranks:
        print(f"rank {rank}: {compare(x, held_out, rank)}", flush=True)


if __name__ == "__main__":
    main()
