"""Time zones, by the standard library. Arrow knows no summer time after 2037."""

import datetime
import re
import zoneinfo

import numpy as np

from jaxmttkrp._io.table.distinct import whole_number_codes

_DAY = 86_400
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# The days since 1970 that `datetime` can show in every zone.
_FIRST_DAY, _LAST_DAY = -719_161, 2_932_894


def find_zone(name: str) -> datetime.tzinfo:
    """The zone with a name such as `Europe/Paris` or `+01:00`."""
    try:
        if fixed := re.fullmatch(r"([-+])(\d\d):?([0-5]\d)?", name):
            offset = datetime.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
            return datetime.timezone(-offset if fixed[1] == "-" else offset)
        return datetime.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, OSError, TypeError, ValueError):
        raise ValueError(
            f"the time zone {name!r} is unknown; give one such as 'Europe/Paris' or '+01:00'"
        ) from None


def has_fixed_offset(name: str | None) -> bool:
    """Whether a zone's offset is the same on every date."""
    return name is None or find_zone(name).utcoffset(None) is not None


def on_clock(seconds: np.ndarray, name: str | None) -> np.ndarray:
    """What a clock in the zone shows at these seconds since 1970 in UTC."""
    if name in (None, "UTC") or not len(seconds):
        return seconds
    zone = find_zone(name)
    # Python is asked twice for each day, and for each minute only on the days when clocks change.
    codes, days = whole_number_codes(seconds // _DAY)
    at_start, at_end = _offsets(days * _DAY, zone), _offsets((days + 1) * _DAY, zone)
    offsets = at_start.take(codes)
    changing = np.flatnonzero((at_start != at_end).take(codes))
    minutes, places = np.unique(seconds[changing] // 60, return_inverse=True)
    offsets[changing] = _offsets(60 * minutes, zone)[places]
    return seconds + offsets


def _offsets(seconds: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    instants = seconds.clip(_FIRST_DAY * _DAY, _LAST_DAY * _DAY).tolist()
    times = ((_EPOCH + datetime.timedelta(seconds=n)).astimezone(zone) for n in instants)
    return np.array([time.utcoffset() for time in times], "m8[s]").astype(np.int64)
