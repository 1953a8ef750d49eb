"""The chosen columns of a table, and the way to point a user at one of their cells."""

import difflib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pyarrow as pa

_MAX_LISTED = 50


class Columns(NamedTuple):
    """Arrow columns by name, with where they came from."""

    cells: dict[str, pa.ChunkedArray]
    source: str
    locate: Callable[[int], str] = "row {} (counting from 0)".format
    delimiter: str | None = None

    def where(self, name: str, row: int) -> str:
        """The place of a cell, to start a message with."""
        return f"{self.source}, {self.locate(row)}, column {name!r}"


def positions(names: Sequence[str], header: Sequence[str], source: str) -> list[int]:
    """Where each of `names` stands in `header`. Case matters only to tell columns apart."""
    folded = [column.casefold() for column in header]
    places = []
    for name in names:
        found = [i for i, column in enumerate(header) if column == name] or [
            i for i, key in enumerate(folded) if key == name.casefold() and header[i] not in names
        ]
        if not found:
            close = difflib.get_close_matches(name.casefold(), folded, 1)
            hint = f" (did you mean {header[folded.index(close[0])]!r}?)" if close else ""
            listed = ", ".join(repr(column[:60]) for column in header[:_MAX_LISTED])
            more = f" and {len(header) - _MAX_LISTED:,} more" if len(header) > _MAX_LISTED else ""
            raise ValueError(f"{source} has no column {name!r}{hint}; its columns: {listed}{more}")
        if len(found) > 1:
            raise ValueError(f"{source} has {len(found)} columns named {name!r}")
        places += found
    return places
