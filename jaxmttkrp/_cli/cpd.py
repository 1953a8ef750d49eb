"""Decompose a tensor into components.

It takes the options of `splatt cpd`, and writes its files: modeN.mat and lambda.mat.
"""

import argparse
import contextlib
import json
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jaxmttkrp._cli import cluster, inputs, runtime, small_jobs, solving
from jaxmttkrp._io.atomic import atomic_write
from jaxmttkrp._io.model_files import (
    model_format,
    save_model,
    save_splatt,
    splatt_paths,
)
from jaxmttkrp._io.tensor_files import Loaded, declared_size
from jaxmttkrp._methods import METHODS
from jaxmttkrp._methods.results import Result
from jaxmttkrp._models import (
    ComponentTable,
    LabelledModel,
    factor_figure,
    plot_convergence,
    save_figure,
)
from jaxmttkrp._models.labelled import counted_from, enough_to_label
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.errors import Interrupted

if TYPE_CHECKING:
    from jax.sharding import Mesh

    from jaxmttkrp._fitting.problem import Problem

_SPLATT_ONLY = {
    "csf": "--csf has no effect here: a cost model chooses how many trees to keep",
    "tile": "--tile has no effect here: work is always cut into balanced segments",
}


class _Fitted(NamedTuple):
    """A run that has ended, with its result on the host and the seconds of each stage."""

    loaded: Loaded
    problem: "Problem"
    nnz: int
    result: Result
    interrupted: bool
    seconds: dict[str, float]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add("-r", "--rank", type=runtime.at_least(1), default=10, help="components (default: 10)")
    add("--starts", type=runtime.at_least(1), default=1, help="keep the best of this many starts")
    add("--checkpoint", metavar="FILE", help="keep the run's state here, and resume from it")
    add("-v", "--verbose", action="count", default=0, help="show each sweep, and the times")
    solving.add_solver_arguments(parser)

    add = parser.add_argument_group("output").add_argument
    add("-s", "--stem", help="write STEM.modeN.mat and STEM.lambda.mat")
    add("--nowrite", action="store_true", help="write no .mat or .map files")
    add("-o", "--output", metavar="FILE", help="write the model as .npz, with labels, or .ktensor")
    add("--top", type=runtime.at_least(0), default=5, help="labels per component (default: 5)")
    add("--csv", metavar="FILE", help="write the table of top labels")
    add("--plot", metavar="FILE", help="plot the factors, as .png, .svg or .pdf")
    add("--plot-convergence", metavar="FILE", help="plot the score of each sweep")
    add("--json", action="store_true", help="print one JSON object, and the rest on stderr")

    inputs.add_input_arguments(parser)
    runtime.add_runtime_arguments(parser)
    cluster.add_cluster_arguments(parser)
    add = parser.add_argument_group("accepted for SPLATT's scripts").add_argument
    add("--csf", choices=("one", "two", "all"), help="no effect")
    add("--tile", action="store_true", help="no effect")


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    solving.check_solver_arguments(args)
    cluster.check_cluster_arguments(args)
    if args.csv and not args.top:
        raise ValueError("--csv writes the top labels, so --top must be at least 1")
    for option, note in _SPLATT_ONLY.items():
        if getattr(args, option):
            _say(args, note)

    runtime.limit_threads(args)
    read = inputs.begin_reading(args)
    with runtime.configured(args), cluster.joined(args) as mesh:
        fitted = _fit(args, mesh, read)
    if not _leads(args):
        return 130 if fitted.interrupted else 0

    # The files come first, so that nothing that goes wrong in showing the result can lose it.
    loaded, result = fitted.loaded, fitted.result
    written = _write_model(args, fitted)
    table = ComponentTable(result, loaded.labelled(), args.top, base=1) if args.top else None
    written += _write_views(args, loaded, result, table)
    _report(args, fitted, table, written)
    if fitted.interrupted:
        raise KeyboardInterrupt
    return 0


def _leads(args: argparse.Namespace) -> bool:
    """Whether this is the process that prints and writes."""
    return not args.process_id


def _say(args: argparse.Namespace, text: object) -> None:
    if _leads(args):
        # If the pipe has been closed, as by `head`, the run must still write its files.
        with contextlib.suppress(BrokenPipeError):
            print(text, file=sys.stderr if args.json else sys.stdout, flush=True)


def _fit(args: argparse.Namespace, mesh: "Mesh | None", load: Callable[[], Loaded]) -> _Fitted:
    """Read the tensor, schedule it and solve."""
    if _leads(args):
        _check_outputs(args, None)
    in_parts, began = args.coordinator is not None, time.perf_counter()
    _check_memory(args, None)
    loaded = load()
    x = loaded.tensor
    if _leads(args):
        _check_outputs(args, loaded)
    if not in_parts:
        _say(args, f"{args.tensor}: {inputs.describe(x.shape, x.nnz)}")
    read = time.perf_counter()

    _check_memory(args, x)
    why_on_host = small_jobs.choose_backend(args, x, [args.rank], args.starts)
    if why_on_host and args.verbose:
        _say(args, why_on_host)
    problem = solving.prepare(args, x, mesh)
    s, nnz = problem.schedule, x.nnz
    loaded = loaded._replace(tensor=enough_to_label(x))
    del x
    if in_parts:
        _say(args, f"{args.tensor}: {inputs.describe(s.shape, s.nnz)}")
    devices = f", {mesh.size} device{'s' * (mesh.size > 1)}" if mesh else ""
    _say(args, f"rank {args.rank}, {args.method}, {s.format} on {s.backend}, {s.dtype}{devices}")
    scheduled = time.perf_counter()

    result, interrupted = _solve(args, problem)
    result = small_jobs.in_asked_precision(result) if why_on_host else result
    solved = time.perf_counter()
    seconds = {"read": read - began, "schedule": scheduled - read, "solve": solved - scheduled}
    return _Fitted(loaded, problem, s.nnz if in_parts else nnz, result, interrupted, seconds)


def _check_memory(args: argparse.Namespace, x: SparseTensor | None) -> None:
    """Refuse early what will not fit: by the file's header, and again once `x` has been read."""
    from jaxmttkrp._fitting import memory

    if args.coordinator or runtime.may_use_accelerator():
        return
    job = METHODS[args.method], args.rank, 8 if args.float64 else 4
    if x is not None:
        memory.check_tensor(*job, x)
    elif not args.drop_empty and not args.modes and (size := declared_size(args.tensor)):
        memory.check_size(*job, *size)


def _solve(args: argparse.Namespace, problem: "Problem") -> tuple[Result, bool]:
    """The best result, and whether Ctrl-C cut the run short."""
    watch = {"checkpoint": args.checkpoint}
    if args.verbose or not _leads(args):
        watch["progress"] = False
    if args.verbose:
        name = problem.listing.score_title
        watch["callback"] = lambda sweep, score: _say(
            args, f"  sweep {sweep:3}  {name} {score:.5f}"
        )
    try:
        return problem.best(args.rank, args.starts, **watch), False
    except Interrupted as stop:
        return stop.result, True


def _report(
    args: argparse.Namespace, fitted: _Fitted, table: ComponentTable | None, written: list[str]
) -> None:
    loaded, problem, nnz, result, interrupted, seconds = fitted
    if args.json:
        about = {"shape": loaded.tensor.shape, "nnz": nnz, "rank": args.rank, "method": args.method}
        components = [] if table is None else table.to_dicts()
        rest = {"weights": result.model.weights.tolist(), "components": components}
        numbers = solving.summary(problem, result)
        print(json.dumps(about | numbers | rest | {"seconds": seconds, "files": written}))
    elif table is not None:
        _say(args, f"\n{table}\n")
    if args.verbose:
        _say(args, ", ".join(f"{stage} {spent:.2f} s" for stage, spent in seconds.items()))
    if written:
        _say(args, f"Wrote {', '.join(written)}")
    for line in solving.closing_lines(problem, result, interrupted):
        _say(args, line)


def _check_outputs(args: argparse.Namespace, loaded: Loaded | None) -> None:
    """Fail now if a file could not be written later. Some names depend on the tensor."""
    if args.output and model_format(args.output) == "splatt":
        raise ValueError(f"-o {args.output} must end in .npz or .ktensor; for .mat files, use -s")
    paths = [path for path in (args.output, args.csv, args.checkpoint) if path]
    plots = [path for path in (args.plot, args.plot_convergence) if path]
    if not args.nowrite and not args.output:
        paths += splatt_paths(args.stem, 2 if loaded is None else loaded.tensor.ndim)
    if not args.nowrite and loaded is not None:
        paths += inputs.map_paths(args, loaded)
    inputs.check_outputs(args, paths, plots)


def _write_model(args: argparse.Namespace, fitted: _Fitted) -> list[str]:
    loaded, result, written = fitted.loaded, fitted.result, []
    if args.output:
        x = loaded.labelled()
        m = LabelledModel(result, x)
        save_model(args.output, counted_from(m, loaded.bases or [1] * x.ndim, bool(x.mode_names)))
        written.append(args.output)
    elif not args.nowrite:
        written += save_splatt(args.stem, result.model)
    if not args.nowrite:
        written += inputs.write_maps(atomic_write, args, loaded)
    return written


def _write_views(
    args: argparse.Namespace, loaded: Loaded, result: Result, table: ComponentTable | None
) -> list[str]:
    if args.csv and table is not None:
        table.to_csv(args.csv)
    if args.plot:
        save_figure(factor_figure(result, loaded.labelled(), base=1), args.plot)
    if args.plot_convergence:
        save_figure(plot_convergence(result), args.plot_convergence)
    return [path for path in (args.csv, args.plot, args.plot_convergence) if path]
