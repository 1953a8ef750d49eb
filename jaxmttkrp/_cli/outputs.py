"""What `cpd` and `tucker` print and write, and the options for that."""

import argparse
import contextlib
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jaxmttkrp._cli import inputs, runtime
from jaxmttkrp._io.atomic import atomic_write
from jaxmttkrp._io.model_files import model_format, save_model, save_splatt, splatt_paths
from jaxmttkrp._io.tensor_files import Loaded
from jaxmttkrp._methods.results import Result
from jaxmttkrp._models import (
    LabelledModel,
    component_table,
    factor_figure,
    plot_convergence,
    save_figure,
)
from jaxmttkrp._models.labelled import counted_from


def add_output_arguments(
    parser: argparse.ArgumentParser, last: str, formats: Sequence[str]
) -> None:
    """Add the options that the rest of this module reads.

    Args:
        last: the name of the `.mat` file that follows the factors.
        formats: those that `-o` takes.
    """
    add = parser.add_argument_group("output").add_argument
    add("-s", "--stem", help=f"write STEM.modeN.mat and STEM.{last}.mat")
    add("--nowrite", action="store_true", help="write no .mat or .map files")
    about = f"write the model as {_suffixes(formats)}; .npz keeps the labels"
    add("-o", "--output", metavar="FILE", help=about)
    add("--top", type=runtime.at_least(0), default=5, help="labels per column (default: 5)")
    add("--csv", metavar="FILE", help="write the table of top labels")
    add("--plot", metavar="FILE", help="plot the model, as .png, .svg or .pdf")
    add("--plot-convergence", metavar="FILE", help="plot the score of each sweep")
    add("--json", action="store_true", help="print one JSON object, and the rest on stderr")
    parser.set_defaults(last_file=last, model_formats=formats)


def check_output_arguments(args: argparse.Namespace) -> None:
    """Refuse options that do not go together, before anything is read."""
    if args.csv and not args.top:
        raise ValueError("--csv writes the top labels, so --top must be at least 1")


def check_paths(args: argparse.Namespace, loaded: Loaded | None) -> None:
    """Fail now if a file could not be written later. Some names depend on the tensor."""
    if not leads(args):
        return
    if args.output and model_format(args.output) not in args.model_formats:
        suffixes = _suffixes(args.model_formats)
        raise ValueError(f"-o {args.output} must end in {suffixes}; for .mat files, use -s")
    paths = _given(args.output, args.csv, args.checkpoint)
    if not args.nowrite and not args.output:
        paths += splatt_paths(args.stem, loaded.tensor.ndim if loaded else 2, args.last_file)
    if not args.nowrite and loaded:
        paths += inputs.map_paths(args, loaded)
    inputs.check_outputs(args, paths, _given(args.plot, args.plot_convergence))


def leads(args: argparse.Namespace) -> bool:
    """Whether this is the process that prints and writes."""
    return not vars(args).get("process_id")


def say(args: argparse.Namespace, text: object) -> None:
    """Print a line, on stderr if the standard output is for JSON."""
    if leads(args):
        # If the pipe has been closed, as by `head`, the run must still write its files.
        with contextlib.suppress(BrokenPipeError):
            print(text, file=sys.stderr if args.json else sys.stdout, flush=True)


def write_and_show(
    args: argparse.Namespace,
    loaded: Loaded,
    result: Result,
    seconds: dict[str, float],
    about: Callable[[], dict[str, Any]],
    closing_lines: Iterable[str],
) -> None:
    """End a run. `seconds` are those of each stage, and `about()` begins the JSON object."""
    # The model comes first, so that nothing that goes wrong in showing it can lose it.
    written = _write_model(args, loaded, result)
    table = component_table(result, loaded.labelled(), args.top, base=1) if args.top else None
    if args.csv and table:
        table.to_csv(args.csv)
    if args.plot:
        save_figure(factor_figure(result, loaded.labelled(), base=1), args.plot)
    if args.plot_convergence:
        save_figure(plot_convergence(result), args.plot_convergence)
    written += _given(args.csv, args.plot, args.plot_convergence)

    if args.json:
        components = table.to_dicts() if table else []
        rest = {"components": components, "seconds": seconds, "files": written}
        print(json.dumps(about() | rest))
    elif table:
        say(args, f"\n{table}\n")
    if args.verbose:
        say(args, ", ".join(f"{stage} {spent:.2f} s" for stage, spent in seconds.items()))
    if written:
        say(args, f"Wrote {', '.join(written)}")
    for line in closing_lines:
        say(args, line)


def _write_model(args: argparse.Namespace, loaded: Loaded, result: Result) -> list[str]:
    written = []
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


def _given(*paths: str | None) -> list[str]:
    return [path for path in paths if path]


def _suffixes(formats: Sequence[str]) -> str:
    return " or ".join(f".{format}" for format in formats)
