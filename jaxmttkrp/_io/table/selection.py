"""Which rows of a table go into its tensor, with warnings of dropped or suspect rows."""

import warnings
from collections import Counter, defaultdict

import numpy as np

from jaxmttkrp._io.table.labels import MISSING_LABEL
from jaxmttkrp._io.table.periods import period_numbers
from jaxmttkrp._io.table.rows import RowReader, Rows
from jaxmttkrp._io.table.times import NO_DATE
from jaxmttkrp._util.errors import warn

_STRAY_YEARS = 20


class Selection:
    """Applies `missing`, `since` and `until` to each batch, and keeps count."""

    def __init__(self, reader: RowReader, since: object, until: object) -> None:
        self._reader, self._source = reader, reader.table.source
        self._bounded = since is not None or until is not None
        self._first = -np.inf if since is None else _hour("since", since, 0)
        self._end = np.inf if until is None else _hour("until", until, 1)
        if self._bounded and not any(spec.unit for spec in reader.modes):
            raise ValueError("since and until need a mode of time, such as 'date:month'")
        self._rows = self._dropped = self._kept = self._outside = 0
        self.used = 0
        self._gaps: Counter[str] = Counter()
        self._first_gap = ""
        self._years: dict[str, Counter[int]] = defaultdict(Counter)

    def choose(self, rows: Rows) -> np.ndarray | slice:
        """The rows of a batch to use."""
        table, count = self._reader.table, len(rows.modes[0].codes)
        inside = np.ones(count, bool)
        for hours in rows.hours.values() if self._bounded else ():
            keys = hours.keys.to_numpy()
            within = (keys >= self._first) & (keys < self._end) | ~_have_dates(keys)
            inside &= np.append(within, True)[hours.codes]
        gaps = {p: mode.codes < 0 for p, mode in zip(self._reader.places, rows.modes, strict=True)}
        if (value_place := self._reader.value_place) is not None and rows.values is not None:
            gaps[value_place] = np.isnan(rows.values)
        gaps = {place: gap & inside for place, gap in gaps.items() if gap.any()}
        affected, dropped = np.zeros(count, bool), np.zeros(count, bool)
        for place, gap in gaps.items():
            self._gaps[table.header[place]] += int(np.count_nonzero(gap))
            affected |= gap
            if self._reader.options.missing != "keep" or place == value_place:
                dropped |= gap
        if self._reader.options.missing == "error" and not self._first_gap and affected.any():
            row = int(affected.argmax())
            place = next(place for place, gap in gaps.items() if gap[row])
            self._first_gap = table.column(rows.batch, place).where(row)
        used = inside & ~dropped
        self._rows += count
        self.used += int(np.count_nonzero(used))
        self._outside += count - int(np.count_nonzero(inside))
        self._dropped += int(np.count_nonzero(dropped))
        self._kept += int(np.count_nonzero(affected & ~dropped))
        chosen = slice(None) if used.all() else used
        for place, hours in rows.hours.items():
            counts = np.bincount(hours.codes[chosen] + 1, minlength=len(hours.keys) + 1)[1:]
            dated = _have_dates(keys := hours.keys.to_numpy()) & (counts > 0)
            by_year = np.bincount(period_numbers(keys[dated], "year") + 1970, counts[dated])
            years = np.flatnonzero(by_year).tolist()
            self._years[table.header[place]].update({year: int(by_year[year]) for year in years})
        return chosen

    def report(self) -> None:
        """Refuse the table, or warn of what was done, now that all of it has been seen."""
        counts = ", ".join(f"{count:,} in {name!r}" for name, count in self._gaps.items() if count)
        cells = f" (missing cells: {counts})" if counts else ""
        if not self._rows:
            raise ValueError(f"{self._source} has no rows")
        if self._first_gap:
            raise ValueError(
                f"{self._first_gap}: the cell is missing{cells}; "
                "set missing to 'drop' to leave such rows out, or to 'keep' to label them"
            )
        if not self.used:
            cause = " between since and until" * bool(self._outside)
            raise ValueError(f"{self._source}: no row is left{cause}{cells}")
        outcomes = [
            (self._dropped, "dropped {}"),
            (self._kept, f"kept {{}} as {MISSING_LABEL!r}"),
            (self._outside, "left out {} as before since or after until"),
        ]
        if done := [text.format(f"{n:,} of {self._rows:,} rows") for n, text in outcomes if n]:
            warnings.warn(f"{self._source}: {' and '.join(done)}{cells}", stacklevel=4)
        if self._bounded and not any(self._years.values()):
            warn(f"{self._source}: since and until do nothing, as no row has a date")
        for name, years in self._years.items():
            self._warn_of_strays(name, years)

    def _warn_of_strays(self, name: str, rows: Counter[int]) -> None:
        """Warn of dates decades from all others, which are mostly typos or zeros for "unknown"."""
        years = np.array(sorted(rows), int)
        runs = np.split(years, np.flatnonzero(np.diff(years) >= _STRAY_YEARS) + 1)
        main = max(runs, key=lambda run: sum(rows[year] for year in run))
        strays = [year for year in years.tolist() if year not in main]
        if 0 < 2 * (count := sum(rows[year] for year in strays)) < rows.total():
            warnings.warn(
                f"{self._source}, column {name!r}: {count:,} of {rows.total():,} dates are in "
                f"{', '.join(map(str, strays[:5]))}{', ...' * (len(strays) > 5)}, decades from "
                f"the rest ({main[0]} to {main[-1]}); since and until (--since, --until) can "
                "leave them out",
                stacklevel=5,
            )


def _have_dates(hours: np.ndarray) -> np.ndarray:
    return hours >= NO_DATE + 24


def _hour(name: str, bound: object, periods_later: int) -> int:
    """The hour at which a year, month, day or hour starts, or at which the next one does."""
    try:
        time = np.datetime64(str(bound))
        if np.isnat(time) or not 1 <= time.astype("M8[Y]").astype(int) + 1970 <= 9999:
            raise ValueError
    except ValueError:
        raise ValueError(
            f"{name} must be like 2024, 2024-01 or 2024-01-31, not {bound!r}"
        ) from None
    unit = np.datetime_data(time.dtype)[0]
    unit = unit if unit in ("Y", "M", "D") else "h"
    period = time.astype(f"M8[{unit}]").astype(np.int64) + periods_later
    return int(period.astype(f"M8[{unit}]").astype("M8[h]").astype(np.int64))
