"""Try several ranks, and show the fit and stability of each.

Stability is the mean match score between the best start and the others: near 1 if they all find
the same components. Core consistency, for least squares, falls from 100 past the right rank.
"""

import argparse
import json
import statistics
import sys
from typing import Any

from jaxmttkrp._cli import inputs, runtime, solving
from jaxmttkrp._models import (
    core_consistency,
    match_score,
    plot_ranks,
    save_figure,
)
from jaxmttkrp._models.compare import core_fits
from jaxmttkrp._solvers import METHODS
from jaxmttkrp._tensor.sparse import SparseTensor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add(
        "-r",
        "--ranks",
        type=runtime.whole_numbers,
        default="1-6",
        metavar="R,R...",
        help="a list such as 2,4,8 or 1-6 (the default)",
    )
    add("--starts", type=runtime.at_least(2), default=4, help="starts per rank (default: 4)")
    add("--plot", metavar="FILE", help="plot the table, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print a JSON list, and the table on stderr")
    solving.add_solver_arguments(parser)
    inputs.add_input_arguments(parser)
    runtime.add_runtime_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    solving.check_solver_arguments(args)
    if args.init not in (None, *solving.start_names(args)):
        raise ValueError("a model has one rank, so --init must name a start, such as random")
    inputs.check_outputs(args, [], [args.plot] if args.plot else [])
    name = "held-out RMSE" if args.holdout else METHODS[args.method].score_title
    titles = {"rank": "rank", "score": name, "stability": "stability"}
    if args.method == "als":
        titles["core_consistency"] = "core consistency"

    def show(cells: list[str]) -> None:
        line = "".join(f"{cell:>{18 if i else 4}}" for i, cell in enumerate(cells))
        print(line, file=sys.stderr if args.json else sys.stdout, flush=True)

    rows = []
    with runtime.configured(args):
        x = inputs.load_input(args).tensor
        problem = solving.prepare(args, x)
        show(list(titles.values()))
        for rank in args.ranks:
            rows.append(row := _try_rank(args, x, problem, rank))
            show(["-" if row[key] is None else f"{row[key]:.6g}" for key in titles])
    if args.plot:
        columns = {key: [row[key] for row in rows] for key in titles}
        curves = columns["score"], columns["stability"], columns.get("core_consistency")
        save_figure(plot_ranks(args.ranks, *curves, name), args.plot)
    if args.json:
        print(json.dumps([row | {"score_name": name} for row in rows]))


def _try_rank(
    args: argparse.Namespace, x: SparseTensor, problem: solving.Problem, rank: int
) -> dict[str, Any]:
    best, *others = problem.ranked(rank, args.starts)
    measurable = args.method == "als" and core_fits(rank, x.ndim)
    return {
        "rank": rank,
        "score": problem.held_out_error(best) if args.holdout else float(best.score),
        "stability": statistics.fmean(match_score(best, other) for other in others),
        "core_consistency": float(core_consistency(x, best)) if measurable else None,
    }
