"""The options that choose and steer a solver, shared by `cpd` and `ranks`."""

import argparse
import inspect
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxmttkrp._cli.runtime import amount, at_least, whole_numbers
from jaxmttkrp._io.model_files import load_model
from jaxmttkrp._ops.arguments import build_schedule
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers.als import cp_als
from jaxmttkrp._solvers.completion import cp_complete
from jaxmttkrp._solvers.poisson import cp_apr
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._tensor.sparse import SparseTensor

_SOLVERS: dict[str, Callable[..., Any]] = {"als": cp_als, "apr": cp_apr, "complete": cp_complete}
STARTS = ("random", "svd", "pilot")
# The options that only some methods take.
_TAKEN_BY = {
    "reg": ("als", "complete"),
    "nonnegative": ("als", "apr"),
    "nonnegative_modes": ("als",),
    "fixed_modes": ("als",),
    "holdout": ("complete",),
}


class Problem(NamedTuple):
    """A solver, and what to call it with besides the rank and the key."""

    solver: Callable[..., Any]
    schedule: Schedule
    options: dict[str, Any]


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `prepare` reads."""
    group = parser.add_argument_group("the model")
    add = group.add_argument
    add(
        "--method",
        choices=_SOLVERS,
        default="als",
        help="least squares (the default), Poisson for counts, or completion of missing entries",
    )
    add("-i", "--iters", type=at_least(1), help="the most sweeps (default: 50 for als, else 100)")
    add("--tol", type=amount, help="stop at a smaller change (default: 1e-5, or 1e-6 for apr)")
    add("--seed", type=int, default=0, help="the seed of the start (default: 0)")
    add(
        "--init", metavar="START", help="random, svd, pilot (completion), or a model's file or stem"
    )
    add("--reg", type=amount, help="the weight of the ridge term")
    add("--nonnegative", action="store_true", help="allow no negative entry in any factor")
    add("--nonnegative-modes", type=whole_numbers, metavar="M,M...", help="or in these, from 1")
    add("--fixed-modes", type=whole_numbers, metavar="M,M...", help="keep these factors of --init")
    add(
        "--holdout",
        type=amount,
        metavar="SHARE",
        help="set this share of the entries aside, and stop completion when their error rises",
    )


def check_solver_arguments(args: argparse.Namespace) -> None:
    """Refuse options that do not go together, before anything is read."""
    for name, methods in _TAKEN_BY.items():
        if getattr(args, name) and args.method not in methods:
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"{flag} is for --method {' or '.join(methods)}, not {args.method}")
    if args.holdout is not None and not 0 < args.holdout < 1:
        raise ValueError(f"--holdout must be between 0 and 1, not {args.holdout}")
    if args.fixed_modes and args.init in (None, "random"):
        raise ValueError("--fixed-modes keeps factors of the start, so it needs --init MODEL")


def prepare(args: argparse.Namespace, x: SparseTensor, mesh: Mesh | None = None) -> Problem:
    """Schedule the tensor, and turn the options into the solver's."""
    options: dict[str, Any] = {
        "max_iters": args.iters,
        "tol": args.tol,
        "reg": args.reg,
        "init": args.init if args.init in (None, *STARTS) else _start(args.init, x.shape),
        "nonnegative": args.nonnegative or _from_zero(args.nonnegative_modes, x.ndim),
        "fixed_modes": _from_zero(args.fixed_modes, x.ndim),
        "progress": sys.stderr.isatty(),
    }
    if args.holdout is not None:
        x, options["validation"] = _hold_out(x, args.holdout, args.seed)
    solver = _SOLVERS[args.method]
    # What is left out holds anyway, as --nonnegative does for counts.
    taken = inspect.signature(solver).parameters
    given = {name: value for name, value in options.items() if value is not None and name in taken}
    return Problem(solver, build_schedule(x, args.format, args.backend, mesh=mesh), given)


def score_name(args: argparse.Namespace) -> str:
    """What the method's score is called."""
    return "log-likelihood" if args.method == "apr" else "fit"


def summary(result: Any) -> dict[str, Any]:
    """A result's numbers, ready for JSON."""
    fields = {name: value for name, value in result._asdict().items() if name != "model"}
    return {name: np.asarray(value).tolist() for name, value in fields.items() if value is not None}


def _start(path: str, shape: tuple[int, ...]) -> CPModel:
    try:
        model = load_model(path)
    except FileNotFoundError:
        raise ValueError(
            f"--init {path} is no model's file, nor one of {', '.join(STARTS)}"
        ) from None
    if model.shape != shape:
        raise ValueError(f"--init {path} has shape {model.shape}, but the tensor has {shape}")
    return model


def _from_zero(modes: list[int] | None, order: int) -> list[int] | None:
    if modes and max(modes) > order:
        raise ValueError(f"there is no mode {max(modes)}: the modes are 1 to {order}")
    return modes and [mode - 1 for mode in modes]


def _hold_out(x: SparseTensor, share: float, seed: int) -> tuple[SparseTensor, SparseTensor]:
    count = round(share * x.nnz)
    if not 0 < count < x.nnz:
        raise ValueError(f"--holdout {share} of {x.nnz} entries leaves one side with none")
    held = np.random.default_rng(seed % 2**64).permutation(x.nnz) < count
    kept, aside = (SparseTensor(x.coords[m], x.values[m], x.shape) for m in (~held, held))
    return kept, aside
