"""The label of a number, a date or a time, which depends on its value alone."""

import contextlib
import datetime
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()

_TIME = r"^(\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:?\d\d)?$"
_WITH_EXPONENT = r"^-?\d(\.\d+)?e\+\d\d?$"
# How a spreadsheet exports a number of twelve digits or more, and how Python prints a long float.
_SHORTENED_ID = r"^\d\.\d+[eE]\+(1[1-9]|[2-9]\d)$"


def as_labels(keys: pa.Array) -> pa.Array:
    """Keys of any type as text.

    A whole number has only its digits, a fraction has no zeros at its end, midnight is its date,
    and a time with a zone is in UTC.
    """
    kind = keys.type
    if pa.types.is_timestamp(kind):
        text = keys.cast(pa.timestamp(kind.unit, kind.tz and "UTC")).cast(TEXT)
        return _without_midnight(_without_last_zeros(text))
    text = keys.cast(TEXT)
    if pa.types.is_time(kind) or pa.types.is_decimal(kind):
        return _without_last_zeros(text)
    if pa.types.is_floating(kind):
        numbers = keys.to_numpy(zero_copy_only=False)
        is_whole = (numbers == np.trunc(numbers)) & (np.abs(numbers) < _exact_below(numbers))
        digits = pa.array(np.where(is_whole, numbers, 0).astype(np.int64)).cast(TEXT)
        return pc.if_else(is_whole, digits, text)
    return text


def first_rounded_id(keys: pa.Array) -> str | None:
    """A key that is a float too large to tell neighbouring whole numbers apart, if any is."""
    if pa.types.is_floating(keys.type):
        sizes = np.abs(keys.to_numpy(zero_copy_only=False))
        rounded = keys.filter(np.isfinite(sizes) & (sizes >= _exact_below(sizes)))
    elif keys.type == TEXT:
        rounded = keys.filter(pc.match_substring_regex(keys, _SHORTENED_ID))
    else:
        return None
    return as_labels(rounded[:1])[0].as_py() if len(rounded) else None


def find_labels(labels: pa.Array, known: pa.Array) -> pa.Array:
    """Each label's place in `known`, or null.

    A label that is not there as it is spelled is found by its value. Models saved by 0.2.0 need
    that: it spelled a time or a number by the type and the other cells of its column.
    """
    places = pc.index_in(labels, known)
    if places.null_count == labels.null_count:
        return places
    # A column of a decimal type gave all its labels the same number of decimals.
    decimals = pc.extract_regex(known, r"^-?\d+\.(?P<digits>\d+)$").flatten()[0]
    is_decimal = (
        decimals.null_count <= 1 and len(pc.binary_length(decimals).drop_null().unique()) == 1
    )
    by_value = _by_value(_without_last_zeros(known) if is_decimal else known)
    return pc.coalesce(places, pc.index_in(_by_value(labels), by_value))


def _by_value(labels: pa.Array) -> pa.Array:
    """The labels, with those that look like times or floats spelled as `as_labels` does."""
    pattern = f"{_TIME}|{_WITH_EXPONENT}|^-0$"
    chosen = pc.match_substring_regex(labels, pattern).fill_null(False)
    plain = pa.array(map(_in_digits_or_utc, labels.filter(chosen).to_pylist()), TEXT)
    return pc.replace_with_mask(labels, chosen, _without_midnight(_without_last_zeros(plain)))


def _in_digits_or_utc(label: str) -> str:
    if not (time := re.fullmatch(_TIME, label)):
        return str(int(float(label)))
    date, fraction, zone = time.groups("")
    if date and zone:
        with contextlib.suppress(ValueError, OverflowError):
            utc = datetime.datetime.fromisoformat(label).astimezone(datetime.UTC)
            return f"{utc.isoformat(' ')[:19]}{fraction}Z"
    return label.replace("T", " ")


def _exact_below(numbers: np.ndarray) -> float:
    """The size from which floats of this type skip whole numbers."""
    return 2.0 ** (np.finfo(numbers.dtype).nmant + 1)


def _without_last_zeros(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, r"(?:\.0+|(\.\d*[1-9])0+)(Z?)$", r"\1\2")


def _without_midnight(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, r" 00:00:00$", "")
