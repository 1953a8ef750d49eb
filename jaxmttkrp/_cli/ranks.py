"""Try several ranks, show the fit and stability of each, and recommend one.

Stability is the mean match score between the best start and the others: near 1 if they all find
the same components. Core consistency, for least squares, falls from 100 past the right rank.
Least squares here defaults to --init svd --accelerate -i 200, so that poor starts do not mislead.
"""

import argparse
import json
import sys

from jaxmttkrp._cli import inputs, runtime, small_jobs, solving
from jaxmttkrp._models import plot_ranks, save_figure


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
    add("-v", "--verbose", action="store_true", help="say which back end runs")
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
        from jaxmttkrp._fitting import ranks

        x = inputs.load_input(args).tensor
        # Each rank also runs from two models of the next higher one.
        why_on_host = small_jobs.choose_backend(args, x, args.ranks, args.starts + 2)
        problem = solving.prepare(args, x)
        titles, trials = ranks.titles(problem), []
        out = sys.stderr if args.json else sys.stdout
        if args.verbose:
            print(why_on_host or f"using the {problem.schedule.backend} back end", file=out)
        print(ranks.line(titles, None), file=out, flush=True)
        for trial in ranks.each_trial(x, problem, args.ranks, args.starts):
            trials.append(trial)
            print(ranks.line(titles, trial), file=out, flush=True)

    table = ranks.tabulate(x, problem, trials)
    if args.plot:
        columns = {key: [row[key] for row in table.to_dicts()] for key in titles}
        curves = columns["score"], columns["stability"], columns.get("core_consistency")
        figure = plot_ranks(columns["rank"], *curves, titles["score"], table.recommended)
        save_figure(figure, args.plot)
    print(json.dumps(table.to_dicts()) if args.json else str(table).splitlines()[-1])
