"""Choosing, running and summing up a solver, for the commands that fit a model.

The options come from the table of methods. JAX is imported only when there is work for it.
"""

import argparse
import re
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmttkrp._cli import outputs
from jaxmttkrp._cli.runtime import amount, at_least, whole_numbers
from jaxmttkrp._fitting.ranking import RankedHoldout
from jaxmttkrp._interop import as_cp_model
from jaxmttkrp._io.model_files import load_description, load_model
from jaxmttkrp._io.tensor_files import Loaded
from jaxmttkrp._methods import METHODS
from jaxmttkrp._methods.listing import Flag
from jaxmttkrp._methods.results import Result
from jaxmttkrp._models import LabelledModel
from jaxmttkrp._tensor.matching import Axes, rearranged
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import checked_mode
from jaxmttkrp._util.errors import Interrupted, warn

if TYPE_CHECKING:
    from jax.sharding import Mesh

    from jaxmttkrp._fitting.problem import Problem
    from jaxmttkrp._solvers.state import Rank

_FIXED_MODES = Flag("fixed-modes", "modes", "keep these factors of --init")


def solve(args: argparse.Namespace, problem: "Problem", rank: "Rank") -> tuple[Result, bool]:
    """The best result, and whether Ctrl-C cut the run short."""

    def show(sweep: int, score: float) -> None:
        outputs.say(args, f"  sweep {sweep:3}  {problem.listing.score_title} {score:.5f}")

    watch = {
        "checkpoint": args.checkpoint,
        "progress": sys.stderr.isatty() and outputs.leads(args) and not args.verbose,
        "callback": show if args.verbose else None,
    }
    try:
        return problem.best(rank, args.starts, **watch), False
    except Interrupted as stop:
        return stop.result, True


def summary(problem: "Problem", result: Result) -> dict[str, Any]:
    """A result's numbers, ready for JSON."""
    fields = dict(zip(result._fields[1:], result[1:], strict=True))
    fields |= {name: result.options[name] for name in problem.listing.chooses}
    if isinstance(problem.held_out, RankedHoldout):
        score = problem.held_out.score(result.model)
        fields |= {f"held_out_{name}": value for name, value in score._asdict().items()}
    elif problem.held_out is not None:
        fields["held_out_error"] = problem.held_out.error_of(result.model)
        fields["held_out_error_of_mean"] = problem.held_out.error_of_mean()
    return {name: np.asarray(v).tolist() for name, v in fields.items() if v is not None}


def closing_lines(problem: "Problem", result: Result, interrupted: bool) -> Iterator[str]:
    """How a run ended, and its score. It warns of a model that is no better than the mean."""
    ending = "Interrupted" if interrupted else "Converged" if result.converged else "Stopped"
    yield f"{ending} after {result.iterations} sweep{'s' * int(result.iterations != 1)}"
    if names := problem.listing.chooses:
        yield "Fitted with " + " ".join(f"--{name} {result.options[name]:g}" for name in names)
    if isinstance(held_out := problem.held_out, RankedHoldout):
        yield f"Held-out {(score := held_out.score(result.model))}"
        score.warn_if_beaten()
    elif held_out is not None:
        ours, trivial = held_out.error_of(result.model), held_out.error_of_mean()
        yield f"Held-out {held_out.title}: {ours:.5g} (predicting the mean: {trivial:.5g})"
        if ours >= trivial:
            warn(
                "the model predicts the held-out data no better than the mean does; "
                "try a lower rank, though the data may have no such structure"
            )
    yield f"Final {problem.listing.score_title}: {float(result.score):.5f}"


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `prepare` reads."""

    def each(field: str) -> str:
        return ", ".join(f"{getattr(entry, field)} for {name}" for name, entry in METHODS.items())

    add = parser.add_argument_group("the model").add_argument
    methods = "; ".join(f"{name}: {listing.about}" for name, listing in METHODS.items())
    first = next(iter(METHODS))
    add("--method", choices=METHODS, default=first, help=f"{methods} (default: {first})")
    add("-i", "--iters", type=at_least(1), help=f"the most sweeps (default: {each('max_iters')})")
    add("--tol", type=amount, help=f"stop at a smaller change (default: {each('tol')})")
    add("--seed", type=int, default=0, help="the seed of the start (default: 0)")
    add("--init", metavar="START", help="a start, such as random or svd, or a model's file or stem")
    add("--no-sort", action="store_true", help="keep the components in the order of the start")
    add(f"--{_FIXED_MODES.name}", help=_FIXED_MODES.help, **_parsing(_FIXED_MODES))
    for flag, takers in _flags().values():
        add(f"--{flag.name}", help=f"{flag.help} ({', '.join(takers)})", **_parsing(flag))


def check_solver_arguments(args: argparse.Namespace) -> None:
    """Refuse options that do not go together, before anything is read."""
    for flag, takers in _flags().values():
        value = getattr(args, flag.dest)
        if value and args.method not in takers:
            methods = " or ".join(takers)
            raise ValueError(f"--{flag.name} is for --method {methods}, not {args.method}")
        if flag.kind == "share" and value is not None and not 0 < value < 1:
            raise ValueError(f"--{flag.name} must be between 0 and 1, not {value}")
    if args.fixed_modes and args.init in (None, "random"):
        raise ValueError("--fixed-modes keeps factors of the start, so it needs --init MODEL")


def start_names(args: argparse.Namespace) -> list[str]:
    """What `--init` may name, besides a model's file."""
    return [name for name, _ in METHODS[args.method].method().starts]


def tensor_to_fit(args: argparse.Namespace, loaded: Loaded) -> SparseTensor:
    """The tensor. A labelled `--init` needs the old indices of a renumbered one as its labels."""
    if loaded.old_indices is None or args.init is None or load_description(args.init) is None:
        return loaded.tensor
    return loaded.labelled()


def prepare(args: argparse.Namespace, x: SparseTensor, mesh: "Mesh | None" = None) -> "Problem":
    """Schedule the tensor, and turn the options into the solver's."""
    from jaxmttkrp._fitting.problem import pose

    listing, options = METHODS[args.method], dict[str, Any]()
    taken = {*listing.defaults, "items"}
    for flag in listing.flags:
        if (value := _value(args, flag, x)) is not None and flag.keyword in taken:
            options.setdefault(flag.keyword, value)
    shared = {
        "max_iters": args.iters,
        "tol": args.tol,
        "init": args.init if args.init in (None, *start_names(args)) else _start(args, x),
        "fixed_modes": _value(args, _FIXED_MODES, x),
        "sort": not args.no_sort,
        "progress": sys.stderr.isatty(),
    }
    options |= {name: value for name, value in shared.items() if value is not None}
    scheduling = {"format": args.format, "backend": args.backend, "mesh": mesh}
    return pose(x, listing, options, args.holdout, args.seed, **scheduling)


def _flags() -> dict[str, tuple[Flag, list[str]]]:
    """Each flag in the table, by name, with the methods that take it."""
    flags: dict[str, tuple[Flag, list[str]]] = {}
    for name, listing in METHODS.items():
        for flag in listing.flags:
            flags.setdefault(flag.name, (flag, []))[1].append(name)
    return flags


def _parsing(flag: Flag) -> dict[str, Any]:
    """What tells argparse a flag's kind. A flag that is not given is `None`."""
    if isinstance(flag.kind, tuple):
        return {"choices": flag.kind}
    kinds: dict[str, dict[str, Any]] = {
        "switch": {"action": "store_true", "default": None},
        "amount": {"type": amount},
        "share": {"type": amount, "metavar": "SHARE"},
        "count": {"type": at_least(1), "metavar": "N"},
        "mode": {"type": lambda text: int(text) if text.isdecimal() else text, "metavar": "MODE"},
        "modes": {"type": _modes, "metavar": "M,M..."},
        "amounts": {"type": _amounts, "metavar": "W|M=W,M=W..."},
    }
    return kinds[flag.kind]


def _modes(text: str) -> list[int | str]:
    """An argument type for modes: names, and numbers or ranges counted from 1."""
    modes: list[int | str] = []
    for item in map(str.strip, text.split(",")):
        modes += whole_numbers(item) if re.fullmatch(r"[\d-]*", item) else [item]
    return modes


def _amounts(text: str) -> float | dict[int | str, float]:
    """An argument type for one amount, or for a list such as `1=0.1,month=0.2`."""
    if "=" not in text:
        return amount(text)
    pairs = (item.rpartition("=") for item in text.split(","))
    return {mode: amount(value) for modes, _, value in pairs for mode in _modes(modes)}


def _value(args: argparse.Namespace, flag: Flag, x: SparseTensor) -> Any:
    """A flag's value as the solver takes it, with modes counted from 0."""

    def from_zero(mode: int | str) -> int:
        return checked_mode(f"--{flag.name}: mode", mode, x.ndim, x.mode_names, base=1)

    value = getattr(args, flag.dest)
    if flag.kind == "mode" and value is not None:
        return from_zero(value)
    if isinstance(value, dict):
        return {from_zero(mode): weight for mode, weight in value.items()}
    return list(map(from_zero, value)) if isinstance(value, list) else value


def _start(args: argparse.Namespace, x: SparseTensor) -> CPModel:
    try:
        model = as_cp_model(load_model(args.init))
    except FileNotFoundError:
        names = ", ".join(start_names(args))
        raise ValueError(f"--init {args.init} is no model's file, nor one of {names}") from None
    if load_description(args.init) is not None:
        model = rearranged(model, LabelledModel.load(args.init)._axes, Axes.of(x))
    if model.shape != x.shape:
        raise ValueError(
            f"--init {args.init} has shape {model.shape}, but the tensor has {x.shape}"
        )
    return model
