"""Modes of time, against pandas and the standard library."""

import datetime
import random
import zoneinfo
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxmttkrp._io.table import from_table
from tests.io.tables import entries

pytestmark = pytest.mark.filterwarnings("error")

_rng = random.Random(0)
START = datetime.datetime(2019, 12, 20, tzinfo=datetime.UTC)
TIMES = [START + datetime.timedelta(seconds=_rng.randrange(40_000_000)) for _ in range(60)]
TIMES += [START, START.replace(hour=12)]
LABELS = {
    "year": lambda t: f"{t:%Y}",
    "quarter": lambda t: f"{t:%Y}-Q{(t.month + 2) // 3}",
    "month": lambda t: f"{t:%Y-%m}",
    "week": lambda t: f"{t:%G-W%V}",
    "day": lambda t: f"{t:%Y-%m-%d}",
    "hour": lambda t: f"{t:%Y-%m-%dT%H}",
    "month-of-year": lambda t: f"{t:%b}",
    "weekday": lambda t: f"{t:%a}",
    "hour-of-day": lambda t: str(t.hour),
}
INDIA = datetime.timezone(datetime.timedelta(hours=5, minutes=30))
SPELLINGS = {
    "iso": lambda t: f"{t:%Y-%m-%d %H:%M:%S}",
    "iso-z": lambda t: f"{t:%Y-%m-%dT%H:%M:%S}.123Z",
    "iso-offset": lambda t: t.astimezone(INDIA).isoformat(),
    "mixed-zones": lambda t: t.astimezone(INDIA).isoformat() if t.day % 2 else f"{t:%F %T}",
    "utc-word": lambda t: f" {t:%F %T} UTC ",
    "day-first": lambda t: f"{t:%d/%m/%Y %H:%M}",
    "dots": lambda t: f"{t.day}.{t.month}.{t.year}, {t:%H:%M:%S},5",
    "month-first": lambda t: f"{t.month}/{t.day}/{t.year} {t:%I:%M:%S %p}",
    "slashes": lambda t: f"{t:%Y/%m/%d %H:%M}",
    "month-name": lambda t: f"{t:%d-%b-%y %H:%M}",
    "words": lambda t: f"{t:%A, %B %d, %Y at %I:%M%p}",
    "mail": lambda t: f"{t.astimezone(INDIA):%a, %d %b %Y %H:%M:%S %z}",
    "web-server": lambda t: f"[{t.astimezone(INDIA):%d/%b/%Y:%H:%M:%S %z}]",
    "c": lambda t: t.ctime(),
    "c-fraction": lambda t: f"[{t:%a %b %d %H:%M:%S.%f %Y}]",
    "c-zone-first": lambda t: f"{t:%a %b %d %H:%M:%S} UTC {t:%Y}",
    "c-offset-first": lambda t: f"{t.astimezone(INDIA):%a %b %d %H:%M:%S %z %Y}",
    "c-offset-last": lambda t: f"{t.astimezone(INDIA):%a %b %d %H:%M:%S %Y %z}",
    "javascript": lambda t: f"{t.astimezone(INDIA):%a %b %d %Y %H:%M:%S GMT%z} (India Time)",
    "java": lambda t: f"{t.astimezone(INDIA).isoformat()}[Asia/Kolkata]",
    "go": lambda t: f"{t.astimezone(INDIA):%F %T %z} IST",
    "camera": lambda t: f"{t:%Y:%m:%d %T}",
    "time-first": lambda t: f"{t:%H:%M %d/%m/%Y}",
    "compact-z": lambda t: f"{t:%Y%m%dT%H%M%S}.25Z",
    "compact-offset": lambda t: f"{t.astimezone(INDIA):%Y%m%dT%H%M%z}",
    "compact-underscore": lambda t: f"{t:%Y%m%d_%H%M%S}",
    "hour-z": lambda t: f"{t:%Y-%m-%dT%H}Z",
    "hour-pm": lambda t: f"{t:%F %I %p}",
    "nine-decimals": lambda t: f"{t:%FT%T}.123456789Z",
    "digits": lambda t: f"{t:%Y%m%d%H%M%S}",
    "seconds": lambda t: str(int(t.timestamp())),
    "fractions": lambda t: str(t.timestamp() + 0.25),
    "milliseconds": lambda t: str(int(t.timestamp()) * 1000),
    "nanoseconds": lambda t: str(int(t.timestamp()) * 10**9),
}


def labels_of(cells, unit, **options):
    x = from_table({"t": cells, "row": range(len(cells))}, ["row", f"t:{unit}"], **options)
    return x.labels[1][x.coords[:, 1]].tolist()


def as_csv(cells):
    return "t,n\n" + "".join(f'"{cell}",a\n' for cell in cells)


@pytest.mark.parametrize("unit", LABELS)
def test_units_keep_their_empty_periods_in_order(unit):
    assert labels_of(TIMES, unit) == list(map(LABELS[unit], TIMES))
    hours = pd.date_range(min(TIMES), max(TIMES), freq="h")
    if unit in ("month-of-year", "weekday", "hour-of-day"):
        hours = pd.date_range("2024-01-01", "2024-12-31", freq="h")
    x = from_table({"t": TIMES, "n": [0] * len(TIMES)}, [f"t:{unit}", "n"])
    assert x.labels[0].tolist() == list(dict.fromkeys(map(LABELS[unit], hours.to_pydatetime())))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_in_batches(read_table, small_batches, spelling):
    text = as_csv(map(SPELLINGS[spelling], sorted(TIMES, key=lambda t: t.day)))
    x = read_table(text, ["t:day", "hour=t:hour-of-day"], None)
    assert entries(x) == Counter((f"{t:%F}", str(t.hour)) for t in TIMES)
    assert x.mode_names == ("t:day", "hour")


@pytest.mark.parametrize(
    "cells",
    [
        pd.Series(TIMES).dt.tz_localize(None),
        pd.Series(TIMES).astype("category"),
        pl.Series(TIMES),
        pl.Series([f"{t:%F}" for t in TIMES], dtype=pl.Categorical),
        pa.array([t.date() for t in TIMES]),
        [t.timestamp() for t in TIMES],
        [f"{t:%G-W%V-%u}" for t in TIMES],
        [int(f"{t:%Y%m%d}") for t in TIMES],
    ],
)
def test_native_columns(cells):
    assert labels_of(cells, "day") == [f"{t:%F}" for t in TIMES]


def test_the_rule_for_time_zones():
    zone = zoneinfo.ZoneInfo("America/New_York")
    local = [LABELS["hour"](t.astimezone(zone)) for t in TIMES]
    for name in ("iso-z", "iso-offset", "mail", "seconds"):
        assert labels_of(list(map(SPELLINGS[name], TIMES)), "hour", timezone=zone.key) == local
    as_written = labels_of(list(map(SPELLINGS["iso"], TIMES)), "hour", timezone=zone.key)
    assert as_written == list(map(LABELS["hour"], TIMES))
    native = pd.Series(TIMES).dt.tz_convert(zone)
    assert labels_of(native, "hour") == local
    assert labels_of(native, "hour", timezone="UTC") == as_written


@pytest.mark.parametrize(
    ("cells", "readings"),
    [
        (["01/02/2024"], {"day-first": "2024-02-01", "month-first": "2024-01-02"}),
        (["13/02/24"], {"day-first": "2024-02-13", "year-first": "2013-02-24"}),
        (["45000"], {"seconds": "1970-01-01", "spreadsheet": "2023-03-15"}),
    ],
)
def test_a_doubt_is_refused_with_the_option_that_settles_it(cells, readings):
    with pytest.raises(ValueError, match=r"row 0.*--dates") as caught:
        labels_of(cells, "day")
    for notation, day in readings.items():
        assert notation in str(caught.value)
        assert labels_of(cells, "day", dates=notation) == [day]
        assert labels_of(cells, "day", dates={"t": notation}) == [day]


def test_a_named_month_follows_the_day_unless_the_year_is_said_to_be_first():
    assert labels_of(["24-Jan-31"], "day") == ["2031-01-24"]
    assert labels_of(["24-Jan-31", "1 Feb 2024"], "day", dates="year-first") == [
        "2024-01-31",
        "2024-02-01",
    ]


def test_spelled_dates_with_gaps_in_a_slice_of_a_column():
    cells = pa.array(["x:y", "31/01/2024 8:15 PM", None, "1/2/2024", "2/2/2024 0:45 +01:00"])[1:]
    with pytest.warns(UserWarning, match="kept 1 of 4"):
        found = labels_of(cells, "hour", missing="keep")
    assert found == ["2024-01-31T20", "(missing)", "2024-02-01T00", "2024-02-01T23"]


@pytest.mark.parametrize(
    ("cells", "options", "cause"),
    [
        (["31/01/2024", "30/01/2024", "01/31/2024"], {}, "line 4.*'01/31/2024' is not a date"),
        (["2024-01-31", "2024-02-30"], {}, "line 3.*not a date"),
        (["2024-01-31", "soon"], {}, "'soon' is not a date"),
        (["Jan 31 13:00:00"], {}, "not a date"),
        (["2024-01-31 13:00 PM"], {}, "not a date"),
        (["2024-01-31 10:00 EST"], {}, "not a date"),
        (["1700000000", "1700000001", "1700000000000"], {}, "line 4.*not a time in seconds"),
        (["31/01/2024"], {"dates": "month-first"}, "notation 'month-first'"),
        (["2024-01"], {}, "is a month, and tells no day"),
        (["2024-01-31", "NA"], {}, "line 3.*missing"),
        (["2024-01-31"], {"timezone": "Mars/Olympus"}, "zone 'Mars/Olympus' is unknown"),
        (["2024-01-31"], {"dates": {"u": "day-first"}}, "no column 'u'"),
        (["2024-01-31"], {"since": "31/01/2024"}, "since must be like"),
        (["2024-01-31"], {"until": 2023}, "no row is left between"),
        (["2024-01-31", "9999-01-01"], {}, "over 2,000,000 days"),
    ],
)
def test_refusals(read_table, cells, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_table(as_csv(cells), ["t:day", "n"], None, **options)


def test_batches_must_agree(read_table, small_batches):
    for first, second in [("31/01/2024", "01/31/2024"), ("1700000000", "1700000000000")]:
        with pytest.raises(ValueError, match=r"t\.csv, line"):
            read_table(as_csv([first] * 300 + [second] * 30), ["t:day", "n"], None)


def test_a_stray_date(read_table, small_batches):
    text = as_csv([*map(SPELLINGS["milliseconds"], TIMES), *["0"] * 20])
    with pytest.warns(UserWarning, match=r"20 of 82 dates are in 1970.*\(2019 to 2021\)"):
        assert read_table(text, ["t:year", "n"], None).shape == (52, 1)
    with pytest.warns(UserWarning, match="left out"):
        x = read_table(text, ["t:month", "n"], None, since="2020", until="2020-06")
    inside = [t for t in TIMES if t.year == 2020 and t.month <= 6]
    assert entries(x) == Counter((f"{t:%Y-%m}", "a") for t in inside)


def test_a_missing_time_can_be_kept():
    with pytest.warns(UserWarning, match="kept 1 of 2"):
        assert labels_of(["2024-01", None], "month", missing="keep") == ["2024-01", "(missing)"]


def test_dates_that_sort_as_text_get_a_warning(read_table):
    with pytest.warns(UserWarning, match="'t:day'"):
        read_table(as_csv(["31/01/2024", "01/02/2024"]), ["t", "n"], None)
    for labels in (["2024-01-31", "2024-02-01"], ["1.2.10", "2.1.10"], ["1/2/3", "a"]):
        assert read_table(as_csv(labels), ["t", "n"], None).labels[0].tolist() == labels


@pytest.mark.parametrize("name", ["Europe/Paris", "Australia/Lord_Howe", "America/St_Johns"])
@pytest.mark.parametrize("year", [1985, 2040, 2101])
def test_summer_time_in_any_year(name, year):
    start, zone = datetime.datetime(year, 1, 1, tzinfo=datetime.UTC), zoneinfo.ZoneInfo(name)
    times = [start + datetime.timedelta(minutes=97 * step) for step in range(5400)]
    expected = [str(time.astimezone(zone).hour) for time in times]
    assert labels_of(pa.array(times, pa.timestamp("s", name)), "hour-of-day") == expected
    assert labels_of([t.timestamp() for t in times], "hour-of-day", timezone=name) == expected


def test_a_fixed_offset_is_a_zone():
    assert labels_of(["2024-01-01T00:10Z"], "hour", timezone="-03:30") == ["2023-12-31T20"]


def test_times_outside_the_range_of_nanoseconds(tmp_path):
    times = [datetime.datetime(1500, 3, 1, 5), datetime.datetime(2500, 3, 1, 7)]
    table = pa.table({"t": times, "n": [1, 2]})
    pq.write_table(table, path := tmp_path / "t", use_deprecated_int96_timestamps=True)
    x = from_table(path, ["t:year", "t:hour-of-day"])
    assert entries(x) == {("1500", "5"): 1, ("2500", "7"): 1}
    assert labels_of(["1500-03-01T05:00:00.123456789Z"], "hour") == ["1500-03-01T05"]


@pytest.mark.parametrize("wrap", [list, lambda cells: pd.Series(cells, dtype=object)])
def test_python_dates_and_times_of_mixed_kinds(wrap):
    day, naive = datetime.date(2024, 1, 1), datetime.datetime(2024, 1, 1, 10)
    cells = [day, naive, "2024-01-01 11:00", np.datetime64("2024-01-01T12"), pd.Timestamp(naive)]
    assert labels_of(wrap(cells), "hour-of-day") == ["0", "10", "11", "12", "10"]
    zoned = wrap([naive.replace(tzinfo=INDIA), naive, naive.replace(tzinfo=datetime.UTC)])
    assert labels_of(zoned, "hour-of-day", timezone="Asia/Tokyo") == ["13", "10", "19"]
    with pytest.warns(UserWarning, match="mixes time zones"):
        assert labels_of(zoned, "hour-of-day") == ["4", "10", "10"]
    with pytest.warns(UserWarning, match="kept 1 of 2"):
        found = labels_of(wrap([naive.replace(tzinfo=INDIA), pd.NaT]), "hour", missing="keep")
    assert found == ["2024-01-01T10", "(missing)"]
    with pytest.raises(ValueError, match="'5' is not a date"):
        labels_of(wrap([naive, 5]), "day")


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-01-01", "2024-01-02"],
        ["31/01/2024"],
        [20240131],
        [datetime.date(2024, 1, 1)],
        pd.to_datetime(["2024-01-01", "2024-01-02"]),
    ],
)
def test_hours_of_dates_that_have_none_get_a_warning(cells):
    with pytest.warns(UserWarning, match="without a time of day"):
        assert set(labels_of(cells, "hour-of-day")) == {"0"}


def test_a_stated_midnight_is_an_hour(read_table, small_batches):
    for cells in (["2024-01-01 00:00"], ["2024-01-01T00"], [datetime.datetime(2024, 1, 1)]):
        assert labels_of(cells, "hour") == ["2024-01-01T00"]
    x = read_table(as_csv(["2024-01-01"] * 30 + ["2024-01-01 05:00"]), ["t:hour", "n"], None)
    assert x.values.tolist() == [30, 1]


@pytest.mark.parametrize(
    ("order", "layout"),
    [
        ("year-first", "%y%m%d"),
        ("day-first", "%d%m%y"),
        ("month-first", "%m%d%y"),
        ("day-first", "%d%m%Y"),
        ("month-first", "%m%d%Y"),
    ],
)
def test_dates_without_separators(read_table, small_batches, order, layout):
    # The first of them, as 201101, could also be a year and a month.
    days = [datetime.date(2020, 11, 1) + datetime.timedelta(n) for n in [0] * 30 + [*range(99)]]
    text = [f"{day:{layout}}" for day in days]
    for cells in (text, list(map(int, text))):
        assert labels_of(cells, "day", dates=order) == [f"{day:%F}" for day in days]
    x = read_table(as_csv(text), ["t:month", "n"], None, dates=order)
    assert entries(x) == Counter((f"{day:%Y-%m}", "a") for day in days)


def test_six_digits_in_doubt():
    with pytest.raises(ValueError, match=r"set dates .*'year-first'"):
        labels_of(["081109"], "day")
    assert labels_of(["081109 203615"], "hour", dates="year-first") == ["2008-11-09T20"]
    assert labels_of([201105], "month") == ["2011-05"]
    assert labels_of([202401], "month", dates="year-first") == ["2024-01"]
    with pytest.warns(UserWarning, match="YYYYMM"):
        assert labels_of([201105], "month", dates="year-first") == ["2011-05"]


@pytest.mark.parametrize(
    "cells",
    [
        ["00:58:11", "17:05:00.5"],
        ["0:58", "17:05"],
        ["12:58 AM", "5 pm"],
        ["00:58Z", "19:05+02:00"],
        [datetime.time(0, 58), datetime.time(17, 5)],
        [datetime.time(6, 28, tzinfo=INDIA), datetime.time(22, 35, tzinfo=INDIA)],
        pd.to_timedelta(["00:58:00", "17:05:00"]),
        pl.Series([datetime.time(0, 58), datetime.time(17, 5)]),
    ],
)
def test_times_without_a_date(cells):
    assert labels_of(cells, "hour-of-day") == ["0", "17"]
    with pytest.raises(ValueError, match="is a time of day, and tells no weekday"):
        labels_of(cells, "weekday")


def test_a_duration_is_a_time_of_day_only_within_a_day():
    with pytest.warns(UserWarning, match="kept 1 of 2"):
        found = labels_of(pd.to_timedelta(["23:59:59", None]), "hour-of-day", missing="keep")
    assert found == ["23", "(missing)"]
    with pytest.raises(ValueError, match="is a duration"):
        labels_of(pd.to_timedelta(["24:00:00"]), "hour-of-day")


def test_times_without_a_date_beside_a_column_of_dates():
    table = {"d": ["2023-05-01", "2024-05-01"], "t": ["09:00", "17:00"]}
    with pytest.warns(UserWarning, match="left out 1 of 2"):
        x = from_table(table, ["d:year", "t:hour-of-day"], since=2024)
    assert entries(x) == {("2024", "17"): 1}
    with pytest.raises(ValueError, match="has no date, on which"):
        labels_of(["09:00Z"], "hour-of-day", timezone="Europe/Paris")
