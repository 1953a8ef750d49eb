"""A column of dates or times, as the hours since 1970 on the clock of one time zone."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.columns import Column, decoded, is_text
from jaxmttkrp._io.table.date_text import (
    DIGITS_DATE,
    REWRITES,
    TIME_OF_DAY,
    RestOfTime,
    parse_date,
    parse_rest_of_time,
)
from jaxmttkrp._io.table.distinct import distinct_cells, whole_number_codes
from jaxmttkrp._io.table.notation import Notation, Reading, Readings
from jaxmttkrp._io.table.numbers import try_cast, without_blanks
from jaxmttkrp._io.table.options import DATE_ORDERS, TIME_NUMBERS
from jaxmttkrp._io.table.spelling import TEXT
from jaxmttkrp._io.table.zones import has_fixed_offset, on_clock

NO_TIME = np.iinfo(np.int32).min
# A time without a date is stored as this number plus its hour. It is a midnight long before the
# year 1, so no real date has it.
NO_DATE = -24 * 10**6
# The notation of 202401. A caller cannot state it, but it must be told from that of 240131.
YEAR_MONTH = "year-month"

_PER_SECOND = dict(zip(TIME_NUMBERS, [1, 10**3, 10**6, 10**9], strict=False))
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_NOTATIONS = (*DATE_ORDERS, *TIME_NUMBERS, YEAR_MONTH)
# From 1973 to 2103, the size of a number tells its unit.
_USUAL_SECONDS = (1e8, 4.2e9)
# The years 1 to 9999, less a day at each end for the time zone.
_VALID_SECONDS = (-62_135_510_400, 253_402_300_800)
_SPREADSHEET_1970 = 25_569
# The units that a date such as `2024-01` is exact enough for.
_UNITS_OF = {
    "year": {"year"},
    "quarter": {"year", "quarter"},
    "month": {"year", "quarter", "month", "month-of-year"},
    "week": {"week"},
    TIME_OF_DAY: {"hour-of-day"},
}


def time_notations(stated: str | None) -> Notation:
    """The notations of a column of times. Stating one for text leaves those of numbers open."""
    ruled_out = DATE_ORDERS if stated in DATE_ORDERS else TIME_NUMBERS if stated else ()
    misfit = dict.fromkeys(
        (*DATE_ORDERS, YEAR_MONTH), "is not a date, or not written as the other dates are"
    )
    misfit |= {
        unit: f"is not a time in {unit} like the others; set dates (--dates) if it is"
        for unit in TIME_NUMBERS
    }
    if stated:
        misfit[stated] = f"is not a date or time in the notation {stated!r}"
    return Notation(
        [name for name in _NOTATIONS if name == stated or name not in ruled_out],
        misfit,
        "can be read as more than one date, and no other cell tells which is meant; "
        "set dates (--dates) to {}",
    )


def read_times(column: Column, units: set[str], stated: str | None, zone: str | None) -> Readings:
    """The hours under each notation, with `NO_TIME` for a missing cell.

    A time that states its zone moves to `zone`, and one that does not stays as it is written.
    """
    cells = decoded(column.cells)
    if pa.types.is_null(cells.type) or pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    if pa.types.is_duration(cells.type):  # pandas keeps a time of day as the time since midnight
        cells = _as_times_of_day(column._replace(cells=cells))
    if pa.types.is_time(cells.type):
        cells = cells.cast(TEXT)
    if is_text(cells):
        return _read_text(column._replace(cells=cells), units, stated, zone)
    if pa.types.is_timestamp(cells.type):
        return _read_timestamps(cells, zone)
    if not pa.types.is_integer(cells.type) and not pa.types.is_floating(cells.type):
        raise TypeError(f"column {column.name!r} must hold dates or times, not {cells.type}")
    return _read_digits(column._replace(cells=cells), cells, units, stated, zone)


def _as_times_of_day(column: Column) -> pa.ChunkedArray:
    seconds = column.cells.cast(pa.int64()).to_numpy() // _TICKS_PER_SECOND[column.cells.type.unit]
    if (outside := (seconds < 0) | (seconds >= 86_400)).any():
        raise ValueError(f"{column.quote(int(outside.argmax()))} is a duration, not a time of day")
    return pa.chunked_array([pa.array(seconds, pa.int32(), from_pandas=True).cast(pa.time32("s"))])


def shows_no_clock(cells: pa.ChunkedArray) -> bool:
    """Whether cells that were all read as midnight are dates that state no time of day."""
    cells = decoded(cells)
    if is_text(cells) or pa.types.is_integer(cells.type):
        clock = r":|[Tt ]0?0Z?$|[Tt _-]0000|\d{9}|[Aa]\.?[Mm]"
        return not pc.any(pc.match_substring_regex(cells.cast(TEXT), clock)).as_py()
    # Frames keep dates as timestamps, so midnights on several days are taken for dates.
    return pa.types.is_date(cells.type) or pc.count_distinct(cells).as_py() > 1


def _read_text(column: Column, units: set[str], stated: str | None, zone: str | None) -> Readings:
    text = column.cells
    # Arrow's casts are the fast ways. Only a column that they refuse pays for tidying.
    for tidied in (False, True):
        if tidied:
            text = without_blanks(text)
            for pattern, replacement in REWRITES:
                text = pc.replace_substring_regex(text, pattern, replacement)
            text = without_blanks(text)
        for dtype in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
            if (times := try_cast(text, dtype)) is not None:
                return _read_timestamps(times, zone)
        for dtype in (pa.int64(), pa.float64()):
            if (numbers := try_cast(text, dtype)) is not None:
                return _read_digits(column._replace(cells=text), numbers, units, stated, zone)
        readings = _read_spelled(column, text, units, stated, zone)
        if any(not len(reading.misfits) for reading in readings.values()):
            break
    return readings


def _read_digits(
    column: Column, numbers: pa.ChunkedArray, units: set[str], stated: str | None, zone: str | None
) -> Readings:
    """Numbers, which are dates without separators or else counts since 1970."""
    if stated in TIME_NUMBERS:
        return _read_numbers(numbers, stated, zone)

    def spelled(text: pa.ChunkedArray) -> Readings:
        return _read_spelled(column, text, units, stated, zone)

    def in_any_order(width: int) -> Readings:
        # A number has lost the zero that its date may start with.
        text = pc.utf8_lpad(_whole_text(numbers), width, "0")
        readings = spelled(pc.replace_substring_regex(text, r"^(..)(..)", r"\1/\2/"))
        return {order: readings[order] for order in DATE_ORDERS}

    if _all_match(numbers, DIGITS_DATE):
        if not _all_match(numbers, r"\d{6}") or not pc.count(_whole_text(numbers)).as_py():
            return spelled(_whole_text(numbers))
        as_days = in_any_order(6) if stated else {}
        if stated and units - _UNITS_OF["month"]:
            return as_days
        return as_days | {YEAR_MONTH: spelled(_whole_text(numbers))[YEAR_MONTH]}
    as_counts = _read_numbers(numbers, stated, zone)
    for width, digits in ((6, r"\d{3,6}"), (8, r"\d{3,4}(19|20)\d\d")):
        if _all_match(numbers, digits):
            is_padded = is_text(column.cells) and pc.any(pc.starts_with(column.cells, "0")).as_py()
            return in_any_order(width) | ({} if stated or is_padded else as_counts)
    return as_counts


def _whole_text(numbers: pa.ChunkedArray) -> pa.ChunkedArray:
    known = pc.if_else(pc.is_null(numbers, nan_is_null=True), None, numbers)
    return known.cast(pa.int64()).cast(TEXT)


def _all_match(numbers: pa.ChunkedArray, digits: str) -> bool:
    """Whether all are whole numbers whose digits match a pattern."""
    try:
        return all(
            pc.all(pc.match_substring_regex(_whole_text(some), f"^{digits}$"), min_count=0).as_py()
            for some in (numbers[:16], numbers)
        )
    except pa.ArrowInvalid:
        return False


def _read_timestamps(times: pa.ChunkedArray, zone: str | None) -> Readings:
    ticks = _TICKS_PER_SECOND[times.type.unit]
    counts, known = _filled(times.cast(pa.int64()))
    zone = (zone or times.type.tz) if times.type.tz else None
    return dict.fromkeys(_NOTATIONS, _reading(counts // ticks, known, zone))


def _read_numbers(cells: pa.ChunkedArray, stated: str | None, zone: str | None) -> Readings:
    """Read numbers as seconds, or smaller units, since 1970.

    If the unit is not stated, one fits unless some number has the usual size of another unit.
    """
    numbers, known = _filled(cells)
    if stated == "spreadsheet":
        # Half a second makes up for the rounding of a whole hour to a fraction of a day.
        return {stated: _reading((numbers - _SPREADSHEET_1970) * 86400 + 0.5, known, None)}
    if stated in _PER_SECOND:
        return {stated: _reading(numbers // _PER_SECOND[stated], known, zone)}
    low, high = _USUAL_SECONDS
    usual = {u: (numbers >= low * n) & (numbers < high * n) for u, n in _PER_SECOND.items()}
    usual = {unit: flags for unit, flags in usual.items() if flags.any()}
    readings = {}
    for unit in usual or _PER_SECOND:
        reading = _reading(numbers // _PER_SECOND[unit], known, zone)
        others = [np.flatnonzero(flags) for other, flags in usual.items() if other != unit]
        readings[unit] = Reading(reading.values, np.concatenate([*others, reading.misfits]))
    if not usual:
        # Such numbers are no guide to their unit, even where all but one give the same hour.
        readings |= _read_numbers(cells, "spreadsheet", zone)
        readings["seconds"] = readings["seconds"]._replace(misfits=np.empty(0, np.intp))
    return readings


def _filled(numbers: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray | bool]:
    """The numbers in 64 bits with 0 for a missing one, and which are not missing."""
    floating = pa.types.is_floating(numbers.type)
    numbers = numbers.cast(pa.float64() if floating else pa.int64(), safe=False)
    if not floating and not numbers.null_count:
        return numbers.to_numpy(), True
    absent = pc.is_null(numbers, nan_is_null=True)
    filled = pc.if_else(absent, 0, numbers).to_numpy()
    return filled.clip(-1e30, 1e30) if floating else filled, ~absent.to_numpy()


def _reading(seconds: np.ndarray, known: np.ndarray | bool, zone: str | None) -> Reading:
    valid = seconds.clip(*_VALID_SECONDS)
    misfits = np.flatnonzero((valid != seconds) & known)
    hours = (on_clock(valid.astype(np.int64, copy=False), zone) // 3600).astype(np.int32)
    return Reading(hours if known is True else np.where(known, hours, NO_TIME), misfits)


def _read_spelled(
    column: Column, text: pa.ChunkedArray, units: set[str], stated: str | None, zone: str | None
) -> Readings:
    """Any other text. Cut at the first colon, it has few distinct halves, which Python reads."""
    (date_codes, heads), (time_codes, tails) = _halves(text)
    dates = [parse_date(head, stated == "year-first") for head in heads]

    # In most columns, the text after the first colon changes the hour in the same way in every
    # cell. So the arithmetic is done once for each distinct pair of a date and such a change.
    meanings: dict[RestOfTime | None, int] = {}
    meant = [meanings.setdefault(parse_rest_of_time(tail), len(meanings)) for tail in tails]
    rests = list(meanings) or [None]
    pairs = date_codes * np.int64(len(rests)) + np.array([*meant, 0]).take(time_codes)
    codes, keys = whole_number_codes(pairs)
    date_codes, rest_codes = np.divmod(keys, len(rests))

    def of_dates(numbers: Sequence[int | None]) -> np.ndarray:
        return np.array([*numbers, None], float).take(date_codes)  # with NaN for None

    def of_rests(field: str) -> np.ndarray:
        return np.array([rest and getattr(rest, field) for rest in rests], float).take(rest_codes)

    hour, noon, offset = of_dates([d.hour for d in dates]), of_rests("half_day"), of_rests("offset")
    hour[np.isnan(hour) & (of_rests("is_written") == 0)] = 0
    hour = np.where(np.isnan(noon), hour, np.where(hour <= 12, hour % 12 + noon, np.nan))
    minutes = 60 * hour + of_rests("minute")
    known, zoned = date_codes >= 0, ~np.isnan(offset)
    dateless = of_dates([date.span == TIME_OF_DAY for date in dates]) == 1
    minutes[dateless & (of_rests("is_written") == 0)] = np.nan  # a lone number is no time

    def refuse(pairs: np.ndarray, cause: str) -> None:
        if len(rows := np.flatnonzero((pairs & ~np.isnan(minutes)).take(codes))):
            raise ValueError(f"{column.quote(int(rows[0]))} {cause}")

    for span in dict.fromkeys(date.span for date in dates):
        if finer := units - _UNITS_OF.get(span, units):
            has_span = of_dates([date.span == span for date in dates]) == 1
            refuse(has_span, f"is a {span}, and tells no {min(finer)}")
    if dateless.any() and not has_fixed_offset(zone):
        refuse(dateless & zoned, f"has no date, on which its hour in {zone} depends")

    def read(days: tuple[int | None, ...]) -> Reading:
        seconds = 60 * (1440 * of_dates(days) + minutes)
        fits = ~np.isnan(seconds)
        seconds = np.where(fits, seconds, 0).astype(np.int64)
        seconds[zoned] = on_clock(seconds[zoned] - 60 * offset[zoned].astype(np.int64), zone)
        hours = _reading(seconds, known, None).values
        hours[dateless] = NO_DATE + hours[dateless] % 24
        return Reading(hours.take(codes), np.flatnonzero((known & ~fits).take(codes)))

    days = [tuple(date.days[order] for date in dates) for order in range(len(DATE_ORDERS))]
    distinct = {option: read(option) for option in set(days)}
    if len(distinct) == 1:
        return dict.fromkeys(_NOTATIONS, distinct[days[0]])
    return {order: distinct[option] for order, option in zip(DATE_ORDERS, days, strict=True)}


def _halves(text: pa.ChunkedArray) -> list[tuple[np.ndarray, list[str]]]:
    """Codes and distinct texts: of what stands before each cell's first colon, and of the rest."""
    cells = text.cast(TEXT).combine_chunks()
    _, offsets, chars = cells.buffers()
    ends = np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)
    colons = pc.find_substring(cells, ":").fill_null(-1).to_numpy()
    # With a bound at each colon too, the same bytes are an array of heads and tails in turn.
    bounds = ends.repeat(2)[:-1]
    bounds[1::2] = np.where(colons < 0, ends[1:], ends[:-1] + colons)
    both = pa.LargeStringArray.from_buffers(2 * len(cells), pa.py_buffer(bounds), chars)
    rows, nulls = np.arange(0, len(both), 2), cells.is_null().to_numpy(False)
    heads, tails = (both.take(pa.array(rows + half, mask=nulls)) for half in (0, 1))
    # Fractions of a second would make all tails distinct.
    if pc.any(pc.match_substring_regex(tails[:: 1 + len(tails) // 64], "[.,]")).as_py():
        tails = pc.replace_substring_regex(tails, r"^(:\d\d:\d\d)[.,]\d+", r"\1")
    coded = (distinct_cells(pa.chunked_array([half])) for half in (heads, tails))
    return [(codes, keys.to_pylist()) for codes, keys in coded]


def are_dates_out_of_order(labels: pa.Array) -> bool:
    """Whether labels are all dates, and out of time order in some notation that fits them."""
    like_a_date = r"\d+[-/]\w+[-/]\d+|\d{4}[-/. ]\w|\w[-/., ] ?\d{4}"
    for some in (labels[:16], labels):
        if len(some) < 2 or not re.search(like_a_date, some[0].as_py()):
            return False
        cells = pa.chunked_array([some])
        readings = _read_spelled(Column(cells, "", str), cells, set(), None, None).values()
        if not (fitting := [reading.values for reading in readings if not len(reading.misfits)]):
            return False
    return any((np.diff(hours) < 0).any() for hours in fitting)
