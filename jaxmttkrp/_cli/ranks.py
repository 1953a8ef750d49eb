"""Try several ranks, show the fit and stability of each, and recommend one.

Stability is the mean match score between the best start and the others: near 1 if they all find
the same components. Core consistency, for least squares, falls from 100 past the right rank.
Least squares here defaults to --init svd --accelerate -i 200, so that poor starts do not mislead.
"""

import argparse
import itertools
import json
import sys
from collections.abc import Iterator
from typing import Any

from jaxmttkrp._cli import inputs, runtime, solving
from jaxmttkrp._models import plot_ranks, save_figure
from jaxmttkrp._models.ranks import Trial, is_least_squares, judge, recommend, with_pruned_starts
from jaxmttkrp._tensor.model import CPModel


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
    with runtime.configured(args):
        x = inputs.load_input(args).tensor
        problem = solving.prepare(args, x)
        listing, held_out = problem.listing, problem.held_out
        likelihood = listing.likelihood(problem.settings)
        name = listing.score_title if held_out is None else f"held-out {held_out.title}"
        titles = {"rank": "rank", "score": name, "stability": "stability"}
        if is_least_squares(listing.score, likelihood):
            titles["core_consistency"] = "core consistency"
        _show(args, list(titles.values()))
        trials, rows = [], []
        for results in _each_rank(args, problem):
            error = None if held_out is None else problem.held_out_error(results[0])
            trials.append(trial := judge(x, likelihood, results, error))
            rows.append(row := _row(trial))
            cells = ["-" if row[key] is None else f"{row[key]:.6g}" for key in titles]
            _show(args, cells, "  components cancel" * trial.cancels)

    chosen, reason = recommend(x, listing.score, likelihood, problem.schedule.dtype, trials)
    if args.plot:
        columns = {key: [row[key] for row in rows] for key in titles}
        curves = columns["score"], columns["stability"], columns.get("core_consistency")
        save_figure(plot_ranks(columns["rank"], *curves, name, chosen), args.plot)
    if args.json:
        for row in rows:
            marked = row["rank"] == chosen
            row |= {"score_name": name, "recommended": marked, "reason": reason if marked else None}
        print(json.dumps(rows))
    else:
        print(f"Recommended: rank {chosen}, because {reason}")


def _each_rank(args: argparse.Namespace, problem: solving.Problem) -> Iterator[list[Any]]:
    """The results of each rank in turn, the best first. Each waits for the next higher rank's."""

    def solve(start: CPModel) -> Any:
        return problem.ranked(start.rank, 1, init=start)[0]

    runs = (problem.ranked(rank, args.starts) for rank in sorted(args.ranks))
    for results, higher in itertools.pairwise(itertools.chain(runs, [[]])):
        yield with_pruned_starts(
            problem.listing.likelihood(problem.settings), results, higher, solve
        )


def _row(trial: Trial) -> dict[str, Any]:
    score = trial.score if trial.held_out_error is None else trial.held_out_error
    shown = ("stability", "core_consistency", "cancels")
    return {"rank": trial.rank, "score": score} | {key: getattr(trial, key) for key in shown}


def _show(args: argparse.Namespace, cells: list[str], note: str = "") -> None:
    line = "".join(f"{cell:>{18 if i else 4}}" for i, cell in enumerate(cells))
    print(line + note, file=sys.stderr if args.json else sys.stdout, flush=True)
