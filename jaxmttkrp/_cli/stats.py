"""Show a tensor's slices and fibers, its storage in each format, and its modelled imbalance."""

import argparse
import json
from collections.abc import Iterator
from typing import Any

import jaxmttkrp as jm
from jaxmttkrp._cli import inputs
from jaxmttkrp._cli.columns import aligned
from jaxmttkrp._cli.runtime import at_least


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object, whose modes count from 0"
    )
    add_splitting_arguments(parser)
    inputs.add_input_arguments(parser)


def add_splitting_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--fiber-threshold` and `--block-size`."""
    for flag, unit, default in (
        ("--fiber-threshold", "fiber segment", 128),
        ("--block-size", "block", 512),
    ):
        parser.add_argument(
            flag,
            type=lambda text: None if text == "none" else at_least(1)(text),
            default=default,
            metavar="N|none",
            help=f"the most nonzeros in a {unit} (default: {default})",
        )


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    x = inputs.load_input(args).tensor
    report = jm.stats(x, fiber_threshold=args.fiber_threshold, block_size=args.block_size)
    if args.json:
        print(json.dumps(report))
        return
    print(f"{args.tensor}: {inputs.describe(x.shape, x.nnz)}, density {report['density']:.3g}\n")
    lines = zip(*map(_column, report["modes"]), strict=True)
    print(aligned([[line[0][0], *(cell for _, cell in line)] for line in lines]))
    print(
        "\nThe whole schedule takes {bytes:,} bytes on {backend}, in {dtype}.".format(
            **report["schedule"]
        )
    )
    if any(mode["schedule"]["merged_with"] for mode in report["modes"]):
        print("Merged modes share arrays, and each counts them in full.")
    print(report["imbalance_model"])


def _column(mode: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """One mode's cells, each with the label of its row."""
    yield "", f"mode {mode['mode'] + 1}"
    yield "mode order", _from_one(mode["mode_order"])
    for key in ("length", "slices", "fibers"):
        yield key, f"{mode[key]:,}"
    for key in ("nonzeros_per_slice", "nonzeros_per_fiber", "index_words", "operations_per_rank"):
        yield key.replace("_", " "), ""
        yield from ((f"  {name}", _number(value)) for name, value in mode[key].items())
    yield "share of nonzeros", ""
    yield from ((f"  {name}", f"{group['share']:.1%}") for name, group in mode["groups"].items())
    yield "schedule", ""
    yield "  bytes", f"{mode['schedule']['bytes']:,}"
    yield "  padding", f"{mode['schedule']['padding']:.1%}"
    yield "  merged with", _from_one(mode["schedule"]["merged_with"]) or "-"
    if counts := mode["gpu_counts"]:
        yield "counted for a GPU", ""
        yield "  live lanes", f"{mode['live_lanes']:.1%}"
        yield from ((f"  {name.replace('_', ' ')}", f"{n:,}") for name, n in counts.items())
    for key, title in (
        ("warp", "modelled warp imbalance"),
        ("block", "modelled block imbalance"),
        ("cycles", "modelled cycles, slowest block"),
    ):
        yield title, ""
        for name, model in mode["modelled_imbalance"].items():
            yield f"  {name.replace('_', ' ')}", _number(model[key])


def _number(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:,.1f}"


def _from_one(modes: list[int]) -> str:
    return ",".join(str(mode + 1) for mode in modes)
