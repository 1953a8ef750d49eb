"""The options that say how to read a table, which are `from_table`'s keywords."""

import argparse
import os
import re
from collections.abc import Mapping
from typing import Any

from jaxmttkrp._io.table.options import CHOICES, UNITS

# By keyword: the metavar, where there are no choices to show, and the help.
_READING = {
    "delimiter": ("CHAR", "the column separator (default: found from the file)"),
    "encoding": ("NAME", "the text encoding (default: found from the file)"),
    "sheet": ("NAME", "the workbook's sheet (default: the first that has the columns)"),
    "decimal": ("MARK", "the decimal mark, . or , (default: found from the values)"),
    "dates": ("WAY", f"how times are written, if in doubt: {', '.join(CHOICES['dates'])}"),
    "timezone": ("ZONE", "move times that state a zone to this one (default: UTC)"),
}
_COMBINING = {
    "missing": (None, "what to do with rows that have a missing cell (default: error)"),
    "aggregate": (
        None,
        "how to combine rows with the same labels; any gives 0 or 1 (default: sum)",
    ),
}
_KEYWORDS = ("value", "header", *_READING, *_COMBINING, "names", "since", "until", "min_events")


def add_reading_arguments(group: argparse._ActionsContainer) -> None:
    """Add what any command that reads a table needs."""
    group.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a line names the columns; without one, they are 1, 2, ...",
    )
    _add_plain(group, _READING)


def add_combining_arguments(group: argparse._ActionsContainer) -> None:
    """Add what is needed where rows become the entries of a tensor."""
    _add_plain(group, _COMBINING)
    group.add_argument(
        "--names",
        action="append",
        type=_names,
        metavar="MODE=FILE[:ID,NAME]",
        help="show this mode's ids by the names in another table (default: its columns 1 and 2)",
    )


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--modes` and all that goes with it."""
    group = parser.add_argument_group("reading TENSOR from a CSV, TSV, Excel or Parquet table")
    add = group.add_argument
    add(
        "--modes",
        type=column_list,
        metavar="COL,COL...",
        help=f"the columns that become modes, each as [NAME=]COLUMN[:UNIT]; the units of time are "
        f"{', '.join(UNITS)}",
    )
    add("--value", metavar="COL", help="the column of values (default: count the rows)")
    add_reading_arguments(group)
    add_combining_arguments(group)
    add("--since", metavar="DATE", help="leave out rows before this year, month or day")
    add("--until", metavar="DATE", help="leave out rows after it")
    add(
        "--min-events",
        type=_least_events,
        metavar="N|MODE=N,...",
        help="drop labels that have fewer rows",
    )


def table_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The options of these groups that were given."""
    given = {name: value for name in _KEYWORDS if (value := getattr(args, name, None)) is not None}
    return given | ({"names": dict(given["names"])} if "names" in given else {})


def names_files(args: argparse.Namespace) -> list[str]:
    """The files that `--names` reads."""
    return [table[0] for _, table in getattr(args, "names", None) or ()]


def column_list(text: str) -> list[str]:
    """An argument type for names between commas."""
    return [name.strip() for name in text.split(",")]


def _add_plain(
    group: argparse._ActionsContainer, options: Mapping[str, tuple[str | None, str]]
) -> None:
    for name, (metavar, text) in options.items():
        group.add_argument(f"--{name}", choices=CHOICES.get(name), metavar=metavar, help=text)


def _names(text: str) -> tuple[str, tuple[str, str, str]]:
    if not (match := re.fullmatch(r"(.+?)=(.+?)(?::([^:,/\\]+),([^:,]+))?", text)):
        raise argparse.ArgumentTypeError(f"expected MODE=FILE or MODE=FILE:ID,NAME, not {text!r}")
    mode, path, ids, names = match.groups()
    # A shell leaves the ~ after an equals sign alone.
    return mode, (os.path.expanduser(path), ids or "1", names or "2")


def _least_events(text: str) -> int | dict[str, int]:
    if not re.fullmatch(r"\d+|[^,]+=\d+(,[^,]+=\d+)*", text):
        raise argparse.ArgumentTypeError(f"expected a number, or user=5,film=3, not {text!r}")
    pairs = (pair.rpartition("=") for pair in text.split(","))
    return int(text) if text.isdigit() else {mode.strip(): int(count) for mode, _, count in pairs}
