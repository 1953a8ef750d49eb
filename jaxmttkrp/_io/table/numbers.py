"""A column of values, with either decimal mark."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.columns import Column, decoded, is_text
from jaxmttkrp._io.table.distinct import distinct_cells
from jaxmttkrp._io.table.notation import Notation, Reading, Readings

# These mean "missing" only in a column of values or times. As a label, NA is Namibia or North
# America.
_NO_VALUE = ["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", r"\n"]
# Apostrophes and spaces, breaking or not, group digits beside either decimal mark.
_GROUPING = {".": ",'’ \u00a0\u202f", ",": ".'’ \u00a0\u202f"}
_TRUE, _FALSE = ["true", "t", "yes", "y"], ["false", "f", "no", "n"]
_PROBED_CELLS = 64


def decimal_marks(stated: str | None) -> Notation:
    """The notations that a column of values may be in."""
    return Notation(
        stated or ".,",
        {mark: f"is not a number with the decimal mark {mark!r}" for mark in ".,"},
        "may have a decimal mark or a thousands separator; "
        "set decimal to {} to say which is the decimal mark",
    )


def read_numbers(column: Column) -> Readings:
    """The cells as floats under each decimal mark, with NaN for a missing one."""
    cells = decoded(column.cells)
    if is_text(cells):
        return _read_plain(cells) or _read_any(cells)
    try:
        dtype = pa.float32() if cells.type == pa.float32() else pa.float64()
        return dict.fromkeys(".,", Reading(cells.cast(dtype, safe=False).to_numpy()))
    except pa.ArrowException:
        raise TypeError(f"column {column.name!r} must hold numbers, not {cells.type}") from None


def without_blanks(text: pa.Array) -> pa.Array:
    """Trimmed text, which is null where a cell says that it has no value."""
    text = pc.replace_substring(pc.utf8_trim_whitespace(text), "−", "-")
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(_NO_VALUE, text.type)), None, text)


def try_cast(text: pa.ChunkedArray, dtype: pa.DataType) -> pa.ChunkedArray | None:
    """The cells in another type, empty ones as nulls, or `None` if Arrow can't read them all."""
    if pc.min(pc.binary_length(text)).as_py() == 0:
        text = pc.if_else(pc.equal(text, ""), None, text)
    try:
        # Arrow goes on after a failure, and is slow to format a message for each.
        text[:_PROBED_CELLS].cast(dtype)
        return text.cast(dtype)
    except pa.ArrowInvalid:
        return None


def _read_plain(text: pa.ChunkedArray) -> Readings | None:
    """The usual case, without a search through each cell: digits with or without a point."""
    if (numbers := try_cast(text, pa.float64())) is None:
        return None
    reading = Reading(numbers.to_numpy())
    head = text[:_PROBED_CELLS]
    sure = pc.and_(pc.match_substring(head, "."), pc.invert(_fits(head, ",")))
    if (row := pc.index(sure, True).as_py()) >= 0:
        return {".": reading, ",": Reading(reading.values, np.array([row]))}
    return None if pc.any(pc.match_substring(text, ".")).as_py() else dict.fromkeys(".,", reading)


def _read_any(cells: pa.ChunkedArray) -> Readings:
    codes, text = distinct_cells(cells)
    text = _truth_as_digits(without_blanks(text))
    readings = {}
    for mark, grouping in _GROUPING.items():
        fits = _fits(text, mark).fill_null(True)
        digits = pc.replace_substring_regex(pc.if_else(fits, text, None), f"[{grouping}]", "")
        numbers = pc.replace_substring(digits, ",", ".").cast(pa.float64())
        values = np.append(numbers.to_numpy(zero_copy_only=False), np.nan)[codes]
        misfits = ~np.append(fits.to_numpy(zero_copy_only=False), True)[codes]
        readings[mark] = Reading(values, np.flatnonzero(misfits))
    return readings


def _truth_as_digits(text: pa.Array) -> pa.Array:
    """True and false as 1 and 0. Among numbers, `no` or `t` is more likely a note or a slip."""
    lower = pc.utf8_lower(text)
    only_words = pc.all(pc.is_in(lower.drop_null(), pa.array(_TRUE + _FALSE, text.type))).as_py()
    for words, digit in ((_TRUE, "1"), (_FALSE, "0")):
        chosen = pa.array(words if only_words else words[:1], text.type)
        text = pc.if_else(pc.is_in(lower, chosen), digit, text)
    return text


def _fits(text: pa.Array, mark: str) -> pa.Array:
    """Which cells are numbers with this decimal mark, their digits grouped in threes or not."""
    point, grouped = re.escape(mark), rf"[1-9]\d{{0,2}}([{_GROUPING[mark]}]\d{{3}})+"
    number = rf"^[-+]?({grouped}({point}\d*)?|(\d+({point}\d*)?|{point}\d+)([eE][-+]?\d+)?)$"
    return pc.match_substring_regex(text, number)
