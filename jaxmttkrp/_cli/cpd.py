"""Decompose a tensor into components.

It takes the options of `splatt cpd`, and writes its files: modeN.mat and lambda.mat.
"""

import argparse
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxmttkrp._cli import cluster, inputs, outputs, runtime, small_jobs, solving
from jaxmttkrp._io.tensor_files import Loaded, declared_size
from jaxmttkrp._methods import METHODS
from jaxmttkrp._methods.results import Result
from jaxmttkrp._models.labelled import enough_to_label
from jaxmttkrp._tensor.sparse import SparseTensor

if TYPE_CHECKING:
    from jax.sharding import Mesh

    from jaxmttkrp._fitting.problem import Problem

# A file of this many bytes is no small job, and is still being read when JAX has been imported.
_SLOW_TO_READ = 1 << 28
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
    outputs.add_output_arguments(parser, "lambda", ("npz", "ktensor"))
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
    outputs.check_output_arguments(args)
    for option, note in _SPLATT_ONLY.items():
        if getattr(args, option):
            outputs.say(args, note)

    runtime.limit_threads(args)
    read = inputs.begin_reading(args)
    with runtime.configured(args), cluster.joined(args) as mesh:
        loaded, problem, nnz, result, interrupted, seconds = _fit(args, mesh, read)
    if not outputs.leads(args):
        return 130 if interrupted else 0

    written = problem.for_all_data(result)

    def about() -> dict[str, Any]:
        job = {"shape": loaded.tensor.shape, "nnz": nnz, "rank": args.rank, "method": args.method}
        return job | solving.summary(problem, result) | {"weights": written.model.weights.tolist()}

    closing_lines = solving.closing_lines(problem, result, interrupted)
    outputs.write_and_show(args, loaded, written, seconds, about, closing_lines)
    if interrupted:
        raise KeyboardInterrupt
    return 0


def _fit(args: argparse.Namespace, mesh: "Mesh | None", load: Callable[[], Loaded]) -> _Fitted:
    """Read the tensor, schedule it and solve."""
    outputs.check_paths(args, None)
    in_parts, began = args.coordinator is not None, time.perf_counter()
    _check_memory(args, None)
    if mesh is None and inputs.file_size(args) >= _SLOW_TO_READ:
        _probe_backend(args)
    loaded = load()
    x = solving.tensor_to_fit(args, loaded)
    outputs.check_paths(args, loaded)
    if not in_parts:
        outputs.say(args, f"{args.tensor}: {inputs.describe(x.shape, x.nnz)}")
    read = time.perf_counter()

    _check_memory(args, x)
    why_on_host = small_jobs.choose_backend(args, x, [args.rank], args.starts)
    if why_on_host and args.verbose:
        outputs.say(args, why_on_host)
    problem = solving.prepare(args, x, mesh)
    s, nnz = problem.schedule, x.nnz
    loaded = loaded._replace(tensor=enough_to_label(x))
    del x
    if in_parts:
        outputs.say(args, f"{args.tensor}: {inputs.describe(s.shape, s.nnz)}")
    devices = f", {mesh.size} device{'s' * (mesh.size > 1)}" if mesh else ""
    outputs.say(
        args, f"rank {args.rank}, {args.method}, {s.format} on {s.backend}, {s.dtype}{devices}"
    )
    scheduled = time.perf_counter()

    result, interrupted = solving.solve(args, problem, args.rank)
    result = small_jobs.in_asked_precision(result) if why_on_host else result
    solved = time.perf_counter()
    seconds = {"read": read - began, "schedule": scheduled - read, "solve": solved - scheduled}
    return _Fitted(loaded, problem, s.nnz if in_parts else nnz, result, interrupted, seconds)


def _probe_backend(args: argparse.Namespace) -> None:
    """Schedule one nonzero, so that the back end is imported and probed on an idle core."""
    from jaxmttkrp._building.build import build_schedule

    build_schedule([[1.0]], backend=args.backend)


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
