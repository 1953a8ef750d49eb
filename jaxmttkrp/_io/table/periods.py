"""Units of time: the number of the period that an hour falls in, and each period's label."""

import re

import numpy as np

from jaxmttkrp._io.table.date_text import parse_date

CYCLE_LABELS = {
    "month-of-year": "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(),  # noqa: SIM905
    "weekday": "Mon Tue Wed Thu Fri Sat Sun".split(),  # noqa: SIM905
    "hour-of-day": [str(hour) for hour in range(24)],
}

_NUMPY_UNITS = {"year": "Y", "month": "M", "day": "D", "hour": "h"}
# 1970 began on a Thursday, the day that also gives an ISO week its year.
_THURSDAY = 3


def period_numbers(hours: np.ndarray, unit: str) -> np.ndarray:
    """The periods of these hours since 1970, counted from 1970 or from the start of the cycle."""
    hours = hours.astype(np.int64)
    match unit:
        case "hour-of-day":
            return hours % 24
        case "weekday":
            return (hours // 24 + _THURSDAY) % 7
        case "week":
            return (hours // 24 + _THURSDAY) // 7
        case "month-of-year":
            return period_numbers(hours, "month") % 12
        case "quarter":
            return period_numbers(hours, "month") // 3
    return hours.view("M8[h]").astype(f"M8[{_NUMPY_UNITS[unit]}]").view(np.int64)


def period_labels(numbers: np.ndarray, unit: str) -> list[str]:
    """ISO 8601's names for periods, with `2024-Q1` for a quarter."""
    if unit in CYCLE_LABELS:
        return [CYCLE_LABELS[unit][number] for number in numbers]
    if unit == "quarter":
        return [f"{1970 + number // 4:04}-Q{number % 4 + 1}" for number in numbers.tolist()]
    if unit == "week":
        thursdays = (7 * numbers).astype("M8[D]").tolist()
        return ["{:04}-W{:02}".format(*day.isocalendar()) for day in thursdays]
    return np.datetime_as_string(numbers.astype(f"M8[{_NUMPY_UNITS[unit]}]")).tolist()


def numbers_of_labels(labels: list[str]) -> tuple[np.ndarray, str] | None:
    """The numbers and the unit of periods, if `period_labels` could have given these labels."""
    for unit, names in CYCLE_LABELS.items():
        if unit != "hour-of-day" and set(labels) <= set(names):
            return np.array([names.index(label) for label in labels]), unit
    patterns = {
        "year": r"\d{4}",
        "quarter": r"\d{4}-Q[1-4]",
        "month": r"\d{4}-\d\d",
        "week": r"\d{4}-W\d\d",
        "day": r"\d{4}-\d\d-\d\d",
        "hour": r"\d{4}-\d\d-\d\dT\d\d",
    }
    unit = next(
        (u for u, form in patterns.items() if all(re.fullmatch(form, s) for s in labels)), ""
    )
    dates = [parse_date(label) for label in labels] if unit else []
    if not dates or any(date.days[0] is None for date in dates):
        return None
    hours = [24 * (date.days[0] or 0) + (date.hour or 0) for date in dates]
    return period_numbers(np.array(hours), unit), unit
