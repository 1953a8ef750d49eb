"""The rows of a table as labels and values, a batch at a time."""

import dataclasses
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.columns import Batch, Table, numbered
from jaxmttkrp._io.table.distinct import as_offsets, distinct_cells, recoded
from jaxmttkrp._io.table.labels import Coded, read_labels
from jaxmttkrp._io.table.layout import Wanted
from jaxmttkrp._io.table.notation import Readings
from jaxmttkrp._io.table.numbers import decimal_marks, read_numbers
from jaxmttkrp._io.table.options import ModeSpec, ReadOptions
from jaxmttkrp._io.table.periods import period_labels, period_numbers
from jaxmttkrp._io.table.sources import open_table
from jaxmttkrp._io.table.spelling import TEXT, as_labels, first_rounded_id
from jaxmttkrp._io.table.times import (
    NO_TIME,
    YEAR_MONTH,
    read_times,
    shows_no_clock,
    time_notations,
)
from jaxmttkrp._io.table.zones import find_zone
from jaxmttkrp._util.errors import warn
from jaxmttkrp._util.threads import map_ahead, usable_cores

# Each thread holds two batches in memory.
_MOST_THREADS = 4


class Rows(NamedTuple):
    """A batch, with what its cells mean."""

    batch: Batch
    modes: list[Coded]  # the keys of a mode with a unit are the numbers of periods
    values: np.ndarray | None  # NaN where missing
    hours: dict[int, Coded]  # by the place of each column of times


class _Parsed(NamedTuple):
    batch: Batch
    labels: dict[int, Coded]
    readings: dict[int, Readings]


@contextmanager
def read_rows(
    source: object,
    modes: Sequence[Sequence[ModeSpec]],
    value: str | None,
    options: ReadOptions,
    *,
    all_columns: bool = False,
) -> Iterator["RowReader"]:
    """Open a table. Each mode takes the first of its meanings for which there is a column."""
    spellings = [[spec.column for spec in meanings] for meanings in modes]
    spellings += [] if value is None else [[value]]
    if options.header is False:
        # A number refers to a column by position. A header may also use the names of a model's
        # modes.
        spellings = [[spec.column for spec in specs if spec.column == spec.name] for specs in modes]
        spellings = [
            [name for name in names if not re.match(r"(.*=)? *\d", name)] for names in spellings
        ]
    with open_table(source, Wanted(spellings), options) as table:
        yield RowReader(table, modes, value, options, all_columns)


class RowReader:
    """An iterator of `Rows`. A batch waits until later ones settle any doubt about its notation."""

    def __init__(
        self,
        table: Table,
        modes: Sequence[Sequence[ModeSpec]],
        value: str | None,
        options: ReadOptions,
        all_columns: bool,
    ) -> None:
        self.table, self.options, self.value = table, options, value
        names = [spec.column for meanings in modes for spec in meanings] + [value or ""]
        self.modes = [
            next((s for s in meanings if table.find(s.column, names) is not None), meanings[-1])
            for meanings in modes
        ]
        self.places = [table.place(spec.column, names) for spec in self.modes]
        self.value_place = None if value is None else table.place(value, names)
        uses = [*zip(self.places, (spec.unit for spec in self.modes), strict=True)]
        for place, unit in uses:
            if uses.count((place, unit)) > 1 or place == self.value_place:
                name = table.header[place]
                raise ValueError(f"column {name!r} is named twice among the modes and the value")
        self._units = {p: {u for q, u in uses if u and q == p} for p, unit in uses if unit}
        self._needed = [*self.places, *([] if self.value_place is None else [self.value_place])]
        self._read = list(range(len(table.header)) if all_columns else dict.fromkeys(self._needed))
        # By place, what to warn of once the whole table has been read.
        self._warnings = {p: table.label_warnings.get(p) for p, unit in uses if not unit}
        if self.value_place is not None:
            self._warnings[self.value_place] = table.value_warnings.get(self.value_place)
        # The columns that must give hours, each with whether it has held only dates so far.
        self._only_dates: dict[int, bool | None] = {
            place: None for place, unit in uses if unit in ("hour", "hour-of-day")
        }

        if options.timezone is not None:
            find_zone(options.timezone)
        self._zone = options.timezone
        if isinstance(options.dates, Mapping):
            self._stated = {table.find(str(name)): way for name, way in options.dates.items()}
        else:
            self._stated = dict.fromkeys(self._units, options.dates or "")
        self._notations = {p: time_notations(self._stated.get(p) or None) for p in self._units}
        if self.value_place is not None:
            self._notations[self.value_place] = decimal_marks(options.decimal or table.decimal)

    def __iter__(self) -> Iterator[Rows]:
        waiting: deque[_Parsed] = deque()
        batches = (
            b for b in self.table.batches(self._read, self._needed) if len(b.cells[self._read[0]])
        )
        for parsed in map_ahead(self._parse, batches, min(usable_cores(), _MOST_THREADS)):
            for place, notation in self._notations.items():
                notation.narrow(parsed.readings[place], self.table.column(parsed.batch, place))
            waiting.append(parsed)
            while waiting and all(
                notation.disputed(waiting[0].readings[place]) is None
                for place, notation in self._notations.items()
            ):
                yield self._rows(waiting.popleft())
        if waiting and self.value_place is not None and self.table.delimiter == ",":
            self._prefer_point(waiting, self.value_place)
        for place in self._units:
            self._prefer_months(waiting, place)
        while waiting:
            yield self._rows(waiting.popleft())
        for place in filter(self._only_dates.get, self._only_dates):
            self._warnings[place] = "holds dates without a time of day, so every hour is taken as 0"
        for place, text in self._warnings.items():
            if text:
                warn(f"{self.table.source}: column {self.table.header[place]!r} {text}")

    def labels(self, rows: Rows, mode: int) -> pa.Array:
        """The text of a mode's keys in one batch."""
        keys, unit = rows.modes[mode].keys, self.modes[mode].unit
        return pa.array(period_labels(keys.to_numpy(), unit), TEXT) if unit else as_labels(keys)

    def recipe(self) -> dict[str, Any]:
        """How the table was read, with the notations that its cells settled, ready for JSON."""
        settled = {place: notation.settled for place, notation in self._notations.items()}
        settled = {place: None if way == YEAR_MONTH else way for place, way in settled.items()}
        dates = {self.table.header[p]: settled[p] or self._stated.get(p) for p in self._units}
        numbered_columns = self.table.header == numbered(len(self.table.header))
        options = dataclasses.replace(
            self.options,
            header=self.options.header if numbered_columns else None,
            dates={name: way for name, way in dates.items() if way} or None,
            decimal=None if self.value_place is None else settled[self.value_place],
            timezone=self._zone,
        )
        modes = [spec._asdict() for spec in self.modes]
        return {"modes": modes, "value": self.value, "options": dataclasses.asdict(options)}

    def _parse(self, batch: Batch) -> _Parsed:
        """Do the parsing that does not depend on earlier batches, and so can run in threads."""
        columns = {place: self.table.column(batch, place) for place in batch.cells}
        readings = {
            place: read_times(columns[place], units, self._stated.get(place), self.options.timezone)
            for place, units in self._units.items()
        }
        if self.value_place is not None:
            readings[self.value_place] = read_numbers(columns[self.value_place])
        plain = (p for p, spec in zip(self.places, self.modes, strict=True) if not spec.unit)
        return _Parsed(batch, {place: read_labels(columns[place]) for place in plain}, readings)

    def _prefer_point(self, waiting: Sequence[_Parsed], place: int) -> None:
        """In a comma-separated file, take a point as decimal unless some value contains a comma."""
        notation = self._notations[place]
        commas = (pc.match_substring(parsed.batch.cells[place], ",") for parsed in waiting)
        if notation.settled is None and not any(pc.any(found).as_py() for found in commas):
            notation.left = ["."]

    def _prefer_months(self, waiting: Sequence[_Parsed], place: int) -> None:
        """Read six digits as a year and a month, unless some cell cannot be read so."""
        notation = self._notations[place]
        in_doubt = any(notation.disputed(parsed.readings[place]) is not None for parsed in waiting)
        if in_doubt and YEAR_MONTH in notation.left:
            notation.left = [YEAR_MONTH]
            self._warnings[place] = "is read as years and months (YYYYMM), but may also be days"

    def _note_doubts(self, parsed: _Parsed, hours: dict[int, np.ndarray]) -> None:
        """Keep what the warnings about ids and hours need to know of a batch."""
        for place, labels in parsed.labels.items():
            if not self._warnings.get(place) and (label := first_rounded_id(labels.keys)):
                self._warnings[place] = (
                    f"holds numbers such as {label}, which have lost their last digits, so "
                    "different ids may have become one; keep ids as integers or text"
                )
        for place, so_far in self._only_dates.items():
            if so_far is not False and len(known := hours[place][hours[place] != NO_TIME]):
                cells = parsed.batch.cells[place]
                self._only_dates[place] = not (known % 24).any() and shows_no_clock(cells)

    def _rows(self, parsed: _Parsed) -> Rows:
        read = {
            place: notation.values(parsed.readings[place], self.table.column(parsed.batch, place))
            for place, notation in self._notations.items()
        }
        values = None if self.value_place is None else read[self.value_place]
        if self.value_place is not None and values is not None and np.isinf(values).any():
            where = self.table.column(parsed.batch, self.value_place).where
            raise ValueError(f"{where(int(np.isinf(values).argmax()))}: the value is infinite")
        self._note_doubts(parsed, read)
        hours = {place: _distinct_hours(read[place]) for place in self._units}
        for place in hours:
            self._zone = self._zone or getattr(parsed.batch.cells[place].type, "tz", None)
        modes = [
            _periods(hours[place], spec.unit) if spec.unit else parsed.labels[place]
            for place, spec in zip(self.places, self.modes, strict=True)
        ]
        return Rows(parsed.batch, modes, values, hours)


def _distinct_hours(hours: np.ndarray) -> Coded:
    absent = hours == NO_TIME
    cells = pa.chunked_array([pa.array(hours, mask=absent if absent.any() else None)])
    return Coded(*as_offsets(cells) or distinct_cells(cells))


def _periods(hours: Coded, unit: str) -> Coded:
    numbers, places = np.unique(period_numbers(hours.keys.to_numpy(), unit), return_inverse=True)
    return Coded(recoded(hours.codes, places), pa.array(numbers))
