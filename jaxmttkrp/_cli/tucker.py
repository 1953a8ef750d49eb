"""Decompose a tensor into a small dense core and an orthonormal factor for each mode.

It takes the options of `splatt tucker`, and writes its files: modeN.mat and core.mat.
"""

import argparse
import time
from typing import Any

from jaxmttkrp._cli import inputs, outputs, runtime, solving
from jaxmttkrp._io.model_files import (
    load_description,
    load_model,
)
from jaxmttkrp._methods import TUCKER
from jaxmttkrp._models import (
    LabelledModel,
)
from jaxmttkrp._models.labelled import enough_to_label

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
    outputs.add_output_arguments(parser, "core", ("npz",))
    inputs.add_input_arguments(parser)
    runtime.add_runtime_arguments(parser)
    add = parser.add_argument_group("accepted for SPLATT's scripts").add_argument
    add("-c", "--csf", type=positive, metavar="N", help="no effect")
    add("--alloc", choices=("simple", "greedy", "iter"), help="no effect")
    add("--tile", action="store_true", help="no effect")


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    outputs.check_output_arguments(args)
    for option in filter(vars(args).get, ("csf", "alloc", "tile")):
        outputs.say(args, f"--{option} has no effect here: a cost model lays out the tensor")
    outputs.check_paths(args, None)
    with runtime.configured(args):
        from jaxmttkrp._fitting.problem import pose
        from jaxmttkrp._solvers.tucker.family import checked_ranks

        began = time.perf_counter()
        loaded = inputs.load_input(args)
        shape, nnz, read = loaded.tensor.shape, loaded.tensor.nnz, time.perf_counter()
        outputs.check_paths(args, loaded)
        outputs.say(args, f"{args.tensor}: {inputs.describe(shape, nnz)}")

        ranks = checked_ranks(args.rank if args.rank[1:] else args.rank[0], shape, base=1)
        options = {"max_iters": args.iters, "tol": args.tol, "init": _start(args)}
        scheduling = {"format": args.format, "backend": args.backend}
        problem = pose(
            solving.tensor_to_fit(args, loaded), TUCKER, options, None, args.seed, **scheduling
        )
        loaded = loaded._replace(tensor=enough_to_label(loaded.tensor))
        s, core, scheduled = problem.schedule, " x ".join(map(str, ranks)), time.perf_counter()
        outputs.say(args, f"core {core}, {s.format} on {s.backend}, {s.dtype}")
        result, interrupted = solving.solve(args, problem, ranks)

    def about() -> dict[str, Any]:
        job = {"shape": shape, "nnz": nnz, "ranks": result.model.rank, "method": "tucker"}
        return job | solving.summary(problem, result)

    solved = time.perf_counter()
    seconds = {"read": read - began, "schedule": scheduled - read, "solve": solved - scheduled}
    closing_lines = solving.closing_lines(problem, result, interrupted)
    outputs.write_and_show(args, loaded, result, seconds, about, closing_lines)
    if interrupted:
        raise KeyboardInterrupt


def _ranks(text: str) -> list[int]:
    """An argument type for one rank, or for a list of them."""
    return list(map(runtime.at_least(1), text.replace("x", ",").split(",")))


def _start(args: argparse.Namespace) -> object:
    try:
        if args.init in _STARTS:
            return args.init
        # A start with labels goes by those.
        return (LabelledModel.load if load_description(args.init) else load_model)(args.init)
    except FileNotFoundError:
        names = ", ".join(_STARTS)
        raise ValueError(f"--init {args.init} is no model's file, nor one of {names}") from None
