"""What the commands that ask a saved model have in common."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from jaxmttkrp._cli.runtime import at_least
from jaxmttkrp._cli.table_options import add_reading_arguments, column_list, table_keywords
from jaxmttkrp._io.atomic import check_distinct, check_writable
from jaxmttkrp._models.labels import pad, shorten, text_width
from jaxmttkrp._util.checks import checked_mode

if TYPE_CHECKING:
    import pyarrow as pa

    from jaxmttkrp._models import LabelledModel

_LABEL_WIDTH = 70


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    """Add MODEL."""
    parser.add_argument("model", metavar="MODEL", help="a file that `cpd -o MODEL.npz` wrote")


def add_list_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of a command that lists labels."""
    add = parser.add_argument
    add("-n", "--count", type=at_least(1), default=10, help="how many labels (default: 10)")
    add("-o", "--output", metavar="FILE", help="write a .csv, .tsv or .parquet file instead")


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


def print_list(frame: "pa.Table") -> None:
    """Print labels, and the numbers of the last column, in aligned columns."""
    *labels, (title, numbers) = frame.to_pydict().items()
    columns = []
    for name, cells in labels:
        texts = [shorten(cell or "", _LABEL_WIDTH) for cell in (name, *cells)]
        width = max(map(text_width, texts))
        columns.append([pad(text, width) for text in texts])
    columns.append([title, *(f"{number:{len(title)}.4g}" for number in numbers)])
    print("\n".join("  ".join(row) for row in zip(*columns, strict=True)))
