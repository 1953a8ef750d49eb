"""A column of dates or times, as the hours since 1970 on the clock of one time zone."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.columns import Column, decoded, is_text
from jaxmttkrp._io.table.date_text import DIGITS_DATE, parse_date, parse_rest_of_time
from jaxmttkrp._io.table.distinct import distinct_cells
from jaxmttkrp._io.table.labels import TEXT
from jaxmttkrp._io.table.notation import Notation, Reading, Readings
from jaxmttkrp._io.table.numbers import try_cast, without_blanks
from jaxmttkrp._io.table.options import DATE_ORDERS, TIME_NUMBERS

NO_TIME = np.iinfo(np.int32).min

_PER_SECOND = dict(zip(TIME_NUMBERS, [1, 10**3, 10**6, 10**9], strict=False))
_NOTATIONS = (*DATE_ORDERS, *TIME_NUMBERS)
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
}


def time_notations(stated: str | None) -> Notation:
    """The notations of a column of times. Stating one for text leaves those of numbers open."""
    ruled_out = DATE_ORDERS if stated in DATE_ORDERS else TIME_NUMBERS if stated else ()
    misfit = dict.fromkeys(DATE_ORDERS, "is not a date, or not written as the other dates are")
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


def check_timezone(zone: str) -> None:
    """Refuse a name that Arrow does not know."""
    try:
        _on_clock(np.zeros(1, np.int64), zone)
    except (pa.ArrowException, TypeError):
        raise ValueError(
            f"the time zone {zone!r} is unknown; give one such as 'Europe/Paris' or '+01:00'"
        ) from None


def read_times(column: Column, units: set[str], stated: str | None, zone: str | None) -> Readings:
    """The hours under each notation, with `NO_TIME` for a missing cell.

    A time that states its zone moves to `zone`, and one that does not stays as it is written.
    """
    cells = decoded(column.cells)
    if pa.types.is_null(cells.type) or pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    if is_text(cells):
        return _read_text(column._replace(cells=cells), units, stated, zone)
    if pa.types.is_timestamp(cells.type):
        return _read_timestamps(cells, zone)
    if not pa.types.is_integer(cells.type) and not pa.types.is_floating(cells.type):
        raise TypeError(f"column {column.name!r} must hold dates or times, not {cells.type}")
    if _are_digit_dates(cells, stated):
        return _read_spelled(column, _whole_text(cells), units, zone)
    return _read_numbers(cells, stated, zone)


def _read_text(column: Column, units: set[str], stated: str | None, zone: str | None) -> Readings:
    text = column.cells
    # Arrow's casts are the fast ways. Only a column that they refuse pays for tidying.
    for tidied in (False, True):
        if tidied:
            text = without_blanks(pc.replace_substring_regex(text, r'^="(.*)"$', r"\1"))
        for dtype in (pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.timestamp("ns", "UTC")):
            if (times := try_cast(text, dtype)) is not None:
                return _read_timestamps(times, zone)
        for dtype in (pa.int64(), pa.float64()):
            if (numbers := try_cast(text, dtype)) is not None:
                if _are_digit_dates(numbers, stated):
                    return _read_spelled(column, _whole_text(numbers), units, zone)
                return _read_numbers(numbers, stated, zone)
        readings = _read_spelled(column, text, units, zone)
        if any(not len(reading.misfits) for reading in readings.values()):
            break
    return readings


def _whole_text(numbers: pa.ChunkedArray) -> pa.ChunkedArray:
    known = pc.if_else(pc.is_null(numbers, nan_is_null=True), None, numbers)
    return known.cast(pa.int64()).cast(TEXT)


def _are_digit_dates(numbers: pa.ChunkedArray, stated: str | None) -> bool:
    """Whether all are like 2024 or 20240131."""
    try:
        return stated not in TIME_NUMBERS and all(
            pc.all(
                pc.match_substring_regex(_whole_text(some), f"^{DIGITS_DATE}$"), min_count=0
            ).as_py()
            for some in (numbers[:16], numbers)
        )
    except pa.ArrowInvalid:
        return False


def _read_timestamps(times: pa.ChunkedArray, zone: str | None) -> Readings:
    ticks = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[times.type.unit]
    counts, known = _filled(times.cast(pa.int64()))
    zone = (zone or times.type.tz) if times.type.tz else None
    return dict.fromkeys(_NOTATIONS, _reading(counts // ticks, known, zone))


def _read_numbers(cells: pa.ChunkedArray, stated: str | None, zone: str | None) -> Readings:
    """Counts since 1970. Unless it is stated, a unit fits if no number has another's usual size."""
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
    hours = (_on_clock(valid.astype(np.int64, copy=False), zone) // 3600).astype(np.int32)
    return Reading(hours if known is True else np.where(known, hours, NO_TIME), misfits)


def _on_clock(seconds: np.ndarray, zone: str | None) -> np.ndarray:
    """What a clock in `zone` shows at these times of UTC."""
    if zone in (None, "UTC"):
        return seconds
    return pc.local_timestamp(pa.array(seconds, pa.timestamp("s", zone))).cast("int64").to_numpy()


def _read_spelled(
    column: Column, text: pa.ChunkedArray, units: set[str], zone: str | None
) -> Readings:
    """Any other text. Cut at the first colon, it has few distinct halves, which Python reads."""
    text = text.cast(TEXT)
    with_colon = pc.binary_join_element_wise(text, pa.scalar("", TEXT), pa.scalar(":", TEXT))
    halves = pc.split_pattern(with_colon, ":", max_splits=1)
    date_codes, heads = distinct_cells(pc.list_element(halves, 0))
    tails = pc.list_element(halves, 1)
    if (
        pc.any(pc.match_substring(tails, ".")).as_py()
        or pc.any(pc.match_substring(tails, ",")).as_py()
    ):
        tails = pc.replace_substring_regex(tails, r"^(\d\d:\d\d)[.,]\d+", r"\1")
    time_codes, tails = distinct_cells(tails)
    dates = [parse_date(head) for head in heads.to_pylist()]
    rests = [parse_rest_of_time(tail[:-1] or "00") for tail in tails.to_pylist()]
    for code, date in enumerate(dates):
        if finer := units - _UNITS_OF.get(date.span, units):
            row = int(np.argmax(date_codes == code))
            raise ValueError(f"{column.quote(row)} is a {date.span}, and tells no {min(finer)}")

    def by_row(codes: np.ndarray, numbers: list) -> np.ndarray:
        return np.array([*numbers, None], float).take(codes)  # with NaN for None

    hour = by_row(date_codes, [date.hour for date in dates])
    timed = by_row(time_codes, [bool(tail) for tail in tails.to_pylist()]) == 1
    hour[np.isnan(hour) & ~timed] = 0
    if any(rest and rest.half_day for rest in rests):
        noon = by_row(
            time_codes, [rest and {"a": 0, "p": 12}.get(rest.half_day or "") for rest in rests]
        )
        hour = np.where(np.isnan(noon), hour, np.where(hour <= 12, hour % 12 + noon, np.nan))
    minutes = 60 * hour + by_row(time_codes, [rest and rest.minute for rest in rests])
    offset = by_row(time_codes, [rest and rest.offset for rest in rests])
    known, zoned = date_codes >= 0, ~np.isnan(offset)

    def read(days: tuple[int | None, ...]) -> Reading:
        seconds = 60 * (1440 * by_row(date_codes, list(days)) + minutes)
        fits = ~np.isnan(seconds)
        seconds = np.where(fits, seconds, 0).astype(np.int64)
        seconds[zoned] = _on_clock(seconds[zoned] - 60 * offset[zoned].astype(np.int64), zone)
        return Reading(_reading(seconds, known, None).values, np.flatnonzero(known & ~fits))

    days = list(zip(*(date.days for date in dates), strict=True)) or [()]
    distinct = {option: read(option) for option in set(days)}
    if len(distinct) == 1:
        return dict.fromkeys(_NOTATIONS, distinct[days[0]])
    return {order: distinct[option] for order, option in zip(DATE_ORDERS, days, strict=True)}


def are_dates_out_of_order(labels: pa.Array) -> bool:
    """Whether labels are all dates, and out of time order in some notation that fits them."""
    like_a_date = r"\d+[-/]\w+[-/]\d+|\d{4}[-/. ]\w|\w[-/., ] ?\d{4}"
    for some in (labels[:16], labels):
        if len(some) < 2 or not re.search(like_a_date, some[0].as_py()):
            return False
        cells = pa.chunked_array([some])
        readings = _read_spelled(Column(cells, "", str), cells, set(), None).values()
        if not (fitting := [reading.values for reading in readings if not len(reading.misfits)]):
            return False
    return any((np.diff(hours) < 0).any() for hours in fitting)
