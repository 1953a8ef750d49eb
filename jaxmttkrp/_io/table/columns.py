"""An open table, a batch of its columns, and the way to point a user at one of their cells."""

import difflib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from jaxmttkrp._io.table.options import UNITS

_MAX_LISTED = 50


class Batch(NamedTuple):
    """Consecutive rows of some columns, by their place in the header."""

    cells: dict[int, pa.ChunkedArray]
    locate: Callable[[int], str]  # from a row of the batch to its place in the table

    @classmethod
    def counted_from(
        cls, first: int, cells: dict[int, pa.ChunkedArray], prefix: str = ""
    ) -> "Batch":
        """A batch of a table that has no lines, whose rows are therefore known by number."""
        return cls(cells, lambda row: f"{prefix}row {first + row} (counting from 0)")


class Table(NamedTuple):
    """A table whose header has been read.

    `batches(places, needed)` reads the columns at `places`, once. Every row must have a cell at
    each place that is `needed`.
    """

    source: str
    header: list[str]
    batches: Callable[[list[int], Sequence[int]], Iterator[Batch]]
    delimiter: str | None = None
    decimal: str | None = None  # the mark, where the format fixes it
    # By place, what to warn of if that column is read as labels, and if it is read as values.
    label_warnings: Mapping[int, str] = {}
    value_warnings: Mapping[int, str] = {}

    def column(self, batch: Batch, place: int) -> "Column":
        """One column of a batch."""
        name = self.header[place]
        return Column(
            batch.cells[place],
            name,
            lambda row: f"{self.source}, {batch.locate(row)}, column {name!r}",
        )

    def find(self, name: str, others: Sequence[str] = ()) -> int | None:
        """Where a column stands. Case matters only to tell it from the `others` that are wanted."""
        found = [i for i, column in enumerate(self.header) if column == name] or [
            i
            for i, column in enumerate(self.header)
            if column.casefold() == name.casefold() and column not in others
        ]
        if len(found) > 1:
            raise ValueError(f"{self.source} has {len(found)} columns named {name!r}")
        return found[0] if found else None

    def place(self, name: str, others: Sequence[str] = ()) -> int:
        """`find`, for a column that must be there."""
        if (place := self.find(name, others)) is not None:
            return place
        column, colon, unit = name.rpartition(":")
        if colon and self.find(column) is not None:
            raise ValueError(f"{name}: the unit must be one of {', '.join(UNITS)}, not {unit!r}")
        folded = [column.casefold() for column in self.header]
        if close := difflib.get_close_matches(name.casefold(), folded, 1):
            hint = f" (did you mean {self.header[folded.index(close[0])]!r}?)"
        else:
            hint = " (--no-header or header=False numbers them)" * name.isdigit()
        if self.header == numbered(len(self.header)):
            raise ValueError(f"{self.source} has no column {name!r}; they are 1 to {len(folded)}")
        listed = ", ".join(repr(column[:60]) for column in self.header[:_MAX_LISTED])
        more = f" and {len(folded) - _MAX_LISTED:,} more" if len(folded) > _MAX_LISTED else ""
        raise ValueError(f"{self.source} has no column {name!r}{hint}; its columns: {listed}{more}")


class Column(NamedTuple):
    """The cells of one column in one batch."""

    cells: pa.ChunkedArray
    name: str
    where: Callable[[int], str]  # a row's place, to start a message with

    def quote(self, row: int) -> str:
        """The place of a cell, and what it holds."""
        return f"{self.where(row)}: {str(self.cells[row].as_py())[:60]!r}"


def numbered(width: int) -> list[str]:
    """The header of a table that has none."""
    return [str(place + 1) for place in range(width)]


def is_text(cells: pa.ChunkedArray) -> bool:
    """Whether a column holds strings."""
    return cells.type in (pa.string(), pa.large_string())


def decoded(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column as plain values, in a layout that all of Arrow's functions take."""
    if pa.types.is_dictionary(cells.type):
        kind = cells.type.value_type
        if kind == pa.string_view():
            cells, kind = (
                cells.cast(pa.dictionary(pa.int64(), pa.large_string())),
                pa.large_string(),
            )
        return cells.cast(kind)
    return cells.cast(pa.large_string()) if cells.type == pa.string_view() else cells
