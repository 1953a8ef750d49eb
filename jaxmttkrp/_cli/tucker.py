"""Decompose a tensor into a small dense core and an orthonormal factor for each mode.

It takes the options of `splatt tucker`, and writes its files: modeN.mat and core.mat.
"""

import argparse
import contextlib
import json
import sys
import time
from typing import Any

import numpy as np

from jaxmttkrp._cli import inputs, runtime
from jaxmttkrp._io.atomic import atomic_write
from jaxmttkrp._io.model_files import (
    load_description,
    load_model,
    model_format,
    save_model,
    save_splatt,
    splatt_paths,
)
from jaxmttkrp._io.tensor_files import Loaded
from jaxmttkrp._methods import TUCKER
from jaxmttkrp._methods.results import Result
from jaxmttkrp._models import (
    ComponentTable,
    LabelledModel,
    component_table,
    factor_figure,
    plot_convergence,
    save_figure,
)
from jaxmttkrp._models.labelled import counted_from
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.errors import Interrupted

_STARTS = ("cp", "random")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add, positive = parser.add_argument, runtime.at_least(1)
    add("-r", "--rank", type=_ranks, default=[10], help="one, or one per mode: 8,4,6 (default: 10)")
    add("-i", "--iters", type=positive, default=TUCKER.max_iters, help="the most sweeps")
    add("--tol", type=runtime.amount, default=TUCKER.tol, help="stop at a smaller change")
    add("--seed", type=int, default=0, help="the seed of the start (default: 0)")
    add("--init", metavar="START", default="cp", help="cp (default), random, or a model's file")
    add("--starts", type=positive, default=1, help="keep the best of this many starts")
    add("--checkpoint", metavar="FILE", help="keep the run's state here, and resume from it")
    add("-v", "--verbose", action="count", default=0, help="show each sweep, and the times")

    add = parser.add_argument_group("output").add_argument
    add("-s", "--stem", help="write STEM.modeN.mat and STEM.core.mat")
    add("--nowrite", action="store_true", help="write no .mat or .map files")
    add("-o", "--output", metavar="FILE", help="write the model as .npz, with labels")
    add("--top", type=runtime.at_least(0), default=5, help="labels per column (default: 5)")
    add("--csv", metavar="FILE", help="write the table of top labels")
    add("--plot", metavar="FILE", help="plot the factors and the core, as .png, .svg or .pdf")
    add("--plot-convergence", metavar="FILE", help="plot the fit of each sweep")
    add("--json", action="store_true", help="print one JSON object, and the rest on stderr")

    inputs.add_input_arguments(parser)
    runtime.add_runtime_arguments(parser)
    add = parser.add_argument_group("accepted for SPLATT's scripts").add_argument
    add("-c", "--csf", type=positive, metavar="N", help="no effect")
    add("--alloc", choices=("simple", "greedy", "iter"), help="no effect")
    add("--tile", action="store_true", help="no effect")


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    if args.csv and not args.top:
        raise ValueError("--csv writes the top labels, so --top must be at least 1")
    if args.output and model_format(args.output) != "npz":
        raise ValueError(f"-o {args.output} must end in .npz; for .mat files, use -s")
    for option in filter(vars(args).get, ("csf", "alloc", "tile")):
        _say(args, f"--{option} has no effect here: a cost model lays out the tensor")
    _check_outputs(args, None)
    with runtime.configured(args):
        began = time.perf_counter()
        loaded = inputs.load_input(args)
        x, seconds = loaded.tensor, {"read": time.perf_counter() - began}
        _check_outputs(args, loaded)
        _say(args, f"{args.tensor}: {inputs.describe(x.shape, x.nnz)}")
        result, interrupted = _fit(args, x, seconds)

    # The files come first, so that nothing that goes wrong in showing the result can lose it.
    written = _write_model(args, loaded, result)
    table = component_table(result, loaded.labelled(), args.top, base=1) if args.top else None
    written += _write_views(args, loaded, result, table)
    if args.json:
        about = {"shape": x.shape, "nnz": x.nnz, "ranks": result.model.rank, "method": "tucker"}
        about |= {name: np.asarray(getattr(result, name)).tolist() for name in result._fields[1:]}
        components = table.to_dicts() if table else []
        print(json.dumps(about | {"components": components, "seconds": seconds, "files": written}))
    elif table:
        _say(args, f"\n{table}\n")
    if args.verbose:
        _say(args, ", ".join(f"{stage} {spent:.2f} s" for stage, spent in seconds.items()))
    if written:
        _say(args, f"Wrote {', '.join(written)}")
    ending = "Interrupted" if interrupted else "Converged" if result.converged else "Stopped"
    _say(args, f"{ending} after {result.iterations} sweep{'s' * int(result.iterations != 1)}")
    _say(args, f"Final fit: {float(result.score):.5f}")
    if interrupted:
        raise KeyboardInterrupt


def _ranks(text: str) -> list[int]:
    """An argument type for one rank, or for a list of them."""
    return list(map(runtime.at_least(1), text.replace("x", ",").split(",")))


def _say(args: argparse.Namespace, text: object) -> None:
    # If the pipe has been closed, as by `head`, the run must still write its files.
    with contextlib.suppress(BrokenPipeError):
        print(text, file=sys.stderr if args.json else sys.stdout, flush=True)


def _fit(
    args: argparse.Namespace, x: SparseTensor, seconds: dict[str, float]
) -> tuple[Result, bool]:
    """The result on the host, and whether Ctrl-C cut the run short. It adds to `seconds`."""
    from jaxmttkrp._fitting.problem import pose
    from jaxmttkrp._solvers.tucker.family import checked_ranks

    ranks = checked_ranks(args.rank if args.rank[1:] else args.rank[0], x.shape, base=1)
    options = {"max_iters": args.iters, "tol": args.tol, "init": _start(args)}
    began = time.perf_counter()
    problem = pose(x, TUCKER, options, None, args.seed, format=args.format, backend=args.backend)
    s, scheduled = problem.schedule, time.perf_counter()
    _say(args, f"core {' x '.join(map(str, ranks))}, {s.format} on {s.backend}, {s.dtype}")
    watch: dict[str, Any] = {"progress": sys.stderr.isatty() and not args.verbose}
    if args.verbose:
        watch["callback"] = lambda sweep, fit: _say(args, f"  sweep {sweep:3}  fit {fit:.5f}")
    try:
        ending = problem.best(ranks, args.starts, checkpoint=args.checkpoint, **watch), False
    except Interrupted as stop:
        ending = stop.result, True
    seconds |= {"schedule": scheduled - began, "solve": time.perf_counter() - scheduled}
    return ending


def _start(args: argparse.Namespace) -> object:
    try:
        if args.init in _STARTS:
            return args.init
        # A start with labels goes by those.
        return (LabelledModel.load if load_description(args.init) else load_model)(args.init)
    except FileNotFoundError:
        names = ", ".join(_STARTS)
        raise ValueError(f"--init {args.init} is no model's file, nor one of {names}") from None


def _check_outputs(args: argparse.Namespace, loaded: Loaded | None) -> None:
    """Fail now if a file could not be written later. Some names depend on the tensor."""
    paths = list(filter(None, (args.output, args.csv, args.checkpoint)))
    if not (args.nowrite or args.output):
        paths += splatt_paths(args.stem, loaded.tensor.ndim if loaded else 2, "core")
    if loaded and not args.nowrite:
        paths += inputs.map_paths(args, loaded)
    inputs.check_outputs(args, paths, list(filter(None, (args.plot, args.plot_convergence))))


def _write_model(args: argparse.Namespace, loaded: Loaded, result: Result) -> list[str]:
    if args.output:
        x = loaded.labelled()
        m = counted_from(LabelledModel(result, x), loaded.bases or [1] * x.ndim, bool(x.mode_names))
        save_model(args.output, m)
    if args.nowrite:
        return [args.output] if args.output else []
    written = [args.output] if args.output else save_splatt(args.stem, result.model)
    return written + inputs.write_maps(atomic_write, args, loaded)


def _write_views(
    args: argparse.Namespace, loaded: Loaded, result: Result, table: ComponentTable | None
) -> list[str]:
    if args.csv and table:
        table.to_csv(args.csv)
    if args.plot:
        save_figure(factor_figure(result, loaded.labelled(), base=1), args.plot)
    if args.plot_convergence:
        save_figure(plot_convergence(result), args.plot_convergence)
    return list(filter(None, (args.csv, args.plot, args.plot_convergence)))
