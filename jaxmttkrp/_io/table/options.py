"""What a caller can say about a table. Nothing here imports Arrow, as `--help` reads it."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxmttkrp._util.checks import checked_choice

PARQUET_MAGIC = b"PAR1"

SPANS = ("year", "quarter", "month", "week", "day", "hour")
CYCLES = ("month-of-year", "weekday", "hour-of-day")
UNITS = SPANS + CYCLES
DATE_ORDERS = ("day-first", "month-first", "year-first")
TIME_NUMBERS = ("seconds", "milliseconds", "microseconds", "nanoseconds", "spreadsheet")
CHOICES = {
    "missing": ("error", "drop", "keep"),
    "aggregate": ("sum", "mean", "last", "max", "min", "any"),
    "decimal": (".", ","),
    "dates": DATE_ORDERS + TIME_NUMBERS,
}


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The keywords of `from_table` that also hold for more tables of the same kind."""

    header: bool | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    dates: str | Mapping[str, str] | None = None
    timezone: str | None = None
    missing: str = "error"
    aggregate: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            given = getattr(self, name)
            for value in given.values() if isinstance(given, Mapping) else [given]:
                if value is not None or name == "missing":
                    checked_choice(name, value, choices)
        # To pandas, `header=0` is the first line.
        if not isinstance(self.header, bool | None):
            raise TypeError(f"header must be True or False, not {self.header!r}")
        if self.delimiter is not None and not re.fullmatch(r'(?!")[\t -~]|::', self.delimiter):
            raise ValueError(
                f"delimiter must be one ASCII character or '::', not {self.delimiter!r}"
            )


class ModeSpec(NamedTuple):
    """A mode's name, the column that it comes from, and the unit of time if it has one."""

    name: str
    column: str
    unit: str | None = None


def meanings(text: str) -> list[ModeSpec]:
    """All that `[NAME=]COLUMN[:UNIT]` can mean, the most literal first: a column may be `a=b`."""
    name, equals, rest = (piece.strip() for piece in text.partition("="))
    found = []
    for mode, source in [(text, text), *[(name, rest)] * bool(name and equals)]:
        found.append(ModeSpec(mode, source))
        column, _, unit = source.rpartition(":")
        if column and unit.lower() in UNITS:
            found.append(ModeSpec(mode, column.strip(), unit.lower()))
    return found


def find_mode(modes: Sequence[str], wanted: str, option: str) -> int:
    """The place of a mode that an option names."""
    if wanted not in modes:
        raise ValueError(f"{option}: there is no mode {wanted!r}; the modes are {', '.join(modes)}")
    return modes.index(wanted)
