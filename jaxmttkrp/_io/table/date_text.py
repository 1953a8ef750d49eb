"""One date or time of day as people write it. A column has few distinct ones, so this is Python."""

import contextlib
import datetime
import functools
import re
from typing import NamedTuple

from jaxmttkrp._io.table.options import DATE_ORDERS

# 2024, 202401, 20240131, and on with the hour, the minute and the second.
DIGITS_DATE = (
    r"(1[5-9]\d\d|2[01]\d\d)(?:(0[1-9]|1[0-2])(?:(0[1-9]|[12]\d|3[01])"
    r"(?:[tT]?([01]\d|2[0-3])(?:[0-5]\d){0,2})?)?)?"
)

TIME_OF_DAY = "time of day"  # the span of a time that has no date

_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?"
_COMPACT_DATE = r"(\d{6}|\d{8}|\d{4}-\d\d-\d\d)[Tt _-]"
# Patterns and their replacements, which in turn bring other layouts to `DATE HOUR:MINUTE ZONE`.
REWRITES = [
    (r'^="(.*)"$|^\[(.*)\]$', r"\1\2"),
    # The name of a zone after its offset, as JavaScript, Java and Go write it.
    (r"(:.*[-+]\d\d:?\d\d) ?(?:\(.*\)|\[.*\]|[A-Z]{3,5})$", r"\1"),
    # Web servers: 10/Oct/2023:13:55:36 -0700
    (r"^(\d\d?[-/]\w+[-/]\d{4}):", r"\1 "),
    # Cameras: 2023:10:10 13:55:36
    (r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 "),
    # C: Tue Oct 10 13:55:36 2023, perhaps with a zone before or after the year.
    (rf"^(\D+\d\d?|\D*\d\d? \D+) ({_CLOCK}(?: \S+)?) (\d{{4}})( \S+)?$", r"\1 \3 \2\4"),
    # The time first: 13:55 10/10/2023
    (rf"^({_CLOCK}),? (\d+[-/. ]\w+[-/. ]\d+|[A-Za-z]+ \d\d?,? \d{{4}})$", r"\2 \1"),
    # Compact ISO, with and without seconds: 20231010T135536Z
    (rf"^{_COMPACT_DATE}(\d\d)(\d\d)(\d\d)(\D|$)", r"\1 \2:\3:\4\5"),
    (rf"^{_COMPACT_DATE}(\d\d)(\d\d)([-+ Zz]|$)", r"\1 \2:\3\4"),
    # An hour without minutes: 2023-10-10T13Z, 1 PM
    (r"(\d[Tt]\d\d)([Zz]|[-+]\d\d(?::?\d\d)?)$", r"\1:00\2"),
    (r"((?:^| )\d\d?)( ?[AaPp]\.?[Mm]\.?)$", r"\1:00\2"),
    # Six digits before a time: 231010 13:55
    (r"^(\d\d)(\d\d)(\d\d)[Tt ](\d\d?:)", r"\1/\2/\3 \4"),
]

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
} | {"sept": 9}
_IDLE_WORD = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|t|at|of|st|nd|rd|th"
)
_DATE_AND_HOUR = re.compile(r"(.{0,40}[0-9]) ([01]?[0-9]|2[0-3])")
_REST_OF_TIME = re.compile(
    r":([0-5]\d)(?::(?:[0-5]\d|60)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?\s*"
    r"(?:(z|utc|gmt)?\s*(?:([-+])([01]\d):?([0-5]\d)?)?)"
)
# Where the year, the month and the day stand.
_PLACES = dict(zip(DATE_ORDERS, [(2, 1, 0), (2, 0, 1), (0, 1, 2)], strict=True))
_EPOCH = datetime.date(1970, 1, 1)


class Date(NamedTuple):
    """A date, and the hour if one follows it."""

    days: tuple[int | None, ...]  # since 1970, under each of DATE_ORDERS that fits
    hour: int | None = None
    span: str = "day"  # or the longer time that it names, as in `2024-01`, or TIME_OF_DAY


class RestOfTime(NamedTuple):
    """What follows the hour, as far as it can change the hour."""

    minute: int = 0  # kept only with an offset
    half_day: int | None = None  # the hour at which it starts: 0 for a.m. and 12 for p.m.
    offset: int | None = None  # minutes ahead of UTC, if it states a zone
    is_written: bool = True


@functools.lru_cache(1 << 17)
def parse_date(text: str, year_first: bool = False) -> Date:
    """Read what stands before the first colon of a date and time.

    `24-Jan-31` is taken to start with the day, unless `year_first` says that it does not.
    """
    # A day's hours share the work of reading it.
    if timed := _DATE_AND_HOUR.fullmatch(text):
        date = parse_date(timed[1], year_first)
        if date.span == "day" and date.hour is None and date.days != (None,) * 3:
            return Date(date.days, int(timed[2]))
    text = text.lower()
    if hour_alone := re.fullmatch(r"t?([01]?[0-9]|2[0-3])", text):
        return Date((0,) * 3, int(hour_alone[1]), TIME_OF_DAY)
    if digits := re.fullmatch(DIGITS_DATE, text):
        year, month, day, hour = (None if part is None else int(part) for part in digits.groups())
        span = "day" if day else "month" if month else "year"
        return Date((_days(year or 0, month or 1, day or 1),) * 3, hour, span)
    if quarter := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return Date((_days(int(quarter[1]), 3 * int(quarter[2]) - 2, 1),) * 3, None, "quarter")
    if week := re.fullmatch(r"\d{4}-?w\d\d(-?\d)?", text):
        with contextlib.suppress(ValueError):
            days_since = (datetime.date.fromisoformat(text.upper()) - _EPOCH).days
            return Date((days_since,) * 3, None, "day" if week[1] else "week")

    words = [w for w in re.findall(r"[0-9]+|[a-z]+|[^-/.,\s]", text) if not _IDLE_WORD.fullmatch(w)]
    hour = (
        int(words.pop()) if len(words) == 4 and re.fullmatch(r"[01]?\d|2[0-3]", words[3]) else None
    )
    span = "day"
    if len(words) == 2 and any(years := [bool(re.fullmatch(r"\d{4}", word)) for word in words]):
        words, span = [words[years.index(True)], words[years.index(True) - 1], "1"], "month"
    if len(words) != 3:
        return Date((None,) * 3)
    orders = list(DATE_ORDERS)
    if re.fullmatch(r"\d{4}", words[0]):
        orders = ["year-first"] * 3
    elif words[0] in _MONTH_NUMBERS:
        orders = ["month-first"] * 3
    elif words[1] in _MONTH_NUMBERS and not (year_first and len(words[2]) <= 2):
        orders = ["day-first"] * 3
    days = (_days_of_words(*(words[place] for place in _PLACES[order])) for order in orders)
    return Date(tuple(days), hour, span)


@functools.lru_cache(1 << 14)
def parse_rest_of_time(text: str) -> RestOfTime | None:
    """Read all from the first colon on, such as `:45:10 PM +01:00`. It may be empty."""
    if not text:
        return RestOfTime(is_written=False)
    if not (match := _REST_OF_TIME.fullmatch(text.lower())):
        return None
    minute, half_day, utc, sign, hours, minutes = match.groups()
    offset = int(f"{sign}1") * (60 * int(hours) + int(minutes or 0)) if sign else 0 if utc else None
    return RestOfTime(0 if offset is None else int(minute), {"a": 0, "p": 12}.get(half_day), offset)


@functools.lru_cache(1 << 15)
def _days_of_words(year: str, month: str, day: str) -> int | None:
    month = str(_MONTH_NUMBERS.get(month, month))
    if not re.fullmatch(r"(\d\d){1,2} \d\d? \d\d?", f"{year} {month} {day}"):
        return None
    # Years of two digits are 1969 to 2068, as in POSIX.
    full_year = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
    return _days(full_year, int(month), int(day))


def _days(year: int, month: int, day: int) -> int | None:
    try:
        return (datetime.date(year, month, day) - _EPOCH).days
    except ValueError:
        return None
