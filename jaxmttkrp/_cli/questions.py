"""What the commands that ask a saved model have in common."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from jaxmttkrp._cli.table_options import add_reading_arguments, column_list, table_keywords
from jaxmttkrp._io.atomic import check_distinct, check_writable
from jaxmttkrp._util.checks import checked_mode

if TYPE_CHECKING:
    import pyarrow as pa

    from jaxmttkrp._models import LabelledModel


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    """Add MODEL."""
    parser.add_argument("model", metavar="MODEL", help="a file that `cpd -o MODEL.npz` wrote")


def add_table_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the options for a table that differs from the model's own, and return their group."""
    group = parser.add_argument_group("reading TABLE (default: as the model's own table was read)")
    add = group.add_argument
    add("--modes", type=column_list, metavar="COL,COL...", help="its column for each mode")
    add("--value", metavar="COL", help="its column of values")
    add_reading_arguments(group)
    return group


def reading(args: argparse.Namespace) -> dict[str, Any]:
    """Those options, as keywords for the model's methods."""
    return table_keywords(args) | ({"modes": args.modes} if args.modes else {})


def mode_number(m: "LabelledModel", text: str) -> int:
    """A mode, from its name or from its number counted from 1."""
    mode = int(text) if text.isdecimal() and text not in m.mode_names else text
    return checked_mode("mode", mode, len(m.mode_names), m.mode_names, base=1)


def check_output(path: str | None, sources: Sequence[str | None]) -> None:
    """Refuse an output that cannot be written, or that would replace what is read."""
    if path is not None:
        check_distinct([path], sources)
        check_writable(path)


def write_frames(path: str | None, frames: Iterable["pa.Table"]) -> None:
    """Write a table to a file, or as CSV to standard output."""
    from jaxmttkrp._io.table.writing import write_csv, write_table

    if path is None:
        write_csv(sys.stdout.buffer, frames)
    else:
        write_table(path, frames)
