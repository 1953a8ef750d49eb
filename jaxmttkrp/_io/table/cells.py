"""What a table's cells mean: labels in their natural order, and numbers in either notation."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.columns import Columns

_TEXT = pa.large_string()
_PLAIN_NUMBER = r"^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"
# Only the value column has these. As a label, NA is Namibia or North America.
_NO_VALUE = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", r"\n"]
# Apostrophes and spaces, breaking or not, group digits beside either decimal mark.
_GROUPING = {".": ",'’ \u00a0\u202f", ",": ".'’ \u00a0\u202f"}


def encode_labels(columns: Columns, name: str) -> tuple[np.ndarray, list[str]]:
    """Each cell's place among the column's sorted labels, or -1 if it is missing; the labels."""
    column = columns.cells[name]
    try:
        coded = column.dictionary_encode().combine_chunks()
        text = _as_text(coded.dictionary)
    except pa.ArrowException as error:
        raise TypeError(f"column {name!r} of type {column.type} gives no labels: {error}") from None
    labels = text.drop_null().unique()
    if not coded.type.ordered:
        labels = labels.take(_natural_order(labels))
    places = np.append(pc.index_in(text, labels).fill_null(-1).to_numpy(), np.int32(-1))
    return places[coded.indices.cast(pa.int64()).fill_null(-1).to_numpy()], labels.to_pylist()


def parse_values(columns: Columns, name: str, decimal: str | None) -> np.ndarray:
    """The column as floats, with NaN for a missing cell."""
    column = columns.cells[name]
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if column.type in (pa.string(), pa.large_string(), pa.string_view()):
        column = _parse_text(column.cast(_TEXT), columns, name, decimal)
    try:
        dtype = pa.float32() if column.type == pa.float32() else pa.float64()
        values = column.cast(dtype, safe=False).to_numpy()
    except pa.ArrowException:
        raise TypeError(f"column {name!r} must hold numbers, not {column.type}") from None
    if (infinite := np.isinf(values)).any():
        raise ValueError(f"{columns.where(name, int(infinite.argmax()))}: the value is infinite")
    return values


def _as_text(cells: pa.Array) -> pa.Array:
    """Trimmed text, which is null for a blank cell and for NaN."""
    text = pc.utf8_trim_whitespace(cells.cast(_TEXT))
    if pa.types.is_timestamp(cells.type):
        for idle in (r"\.0+$", r" 00:00:00$"):
            if pc.all(pc.match_substring_regex(text, idle)).as_py():
                text = pc.replace_substring_regex(text, idle, "")
    # Exports write ="007" to keep a label from becoming a number in a spreadsheet.
    text = pc.replace_substring_regex(text, r'^="([^"]*)"$', r"\1")
    blank = pc.or_kleene(pc.is_null(cells, nan_is_null=True), pc.equal(text, ""))
    return pc.if_else(blank, None, text)


def _natural_order(labels: pa.Array) -> pa.Array:
    """Numbers by value, then text without regard to case and with its digits by value."""
    numbers = pc.if_else(pc.match_substring_regex(labels, _PLAIN_NUMBER), labels, None)
    # Runs of digits compare by value once all are padded to one width.
    padded = pc.replace_substring_regex(pc.utf8_lower(labels), r"\d+", "0" * 20 + r"\0")
    keys = {
        "number": pc.replace_substring(numbers, ",", ".").cast(pa.float64()),
        "text": pc.replace_substring_regex(padded, r"0*(\d{20,})", r"\1"),
        "label": labels,
    }
    return pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys])


def _parse_text(
    column: pa.ChunkedArray, columns: Columns, name: str, decimal: str | None
) -> pa.ChunkedArray:
    """Numbers under the one decimal mark that fits every cell."""
    coded = column.dictionary_encode().combine_chunks()
    text = pc.replace_substring(pc.utf8_trim_whitespace(coded.dictionary), "−", "-")
    text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(_NO_VALUE, _TEXT)), None, text)

    def first(flags: pa.Array) -> str:
        row = pc.index(flags.take(coded.indices), True).as_py()
        return f"{columns.where(name, row)}: {column[row].as_py()[:60]!r}"

    misfits = {m: pc.invert(pc.match_substring_regex(text, _notation(m))) for m in decimal or ".,"}
    marks = [mark for mark, misfit in misfits.items() if not misfit.true_count]
    if not marks:
        mark = min(misfits, key=lambda mark: misfits[mark].true_count)
        raise ValueError(f"{first(misfits[mark])} is not a number with the decimal mark {mark!r}")
    if len(marks) == 2:
        # Both fit, so every mark has three digits after it. Between commas, a point is decimal.
        doubtful = pc.match_substring_regex(text, "," if columns.delimiter == "," else "[.,]")
        if doubtful.true_count:
            raise ValueError(
                f"{first(doubtful)} may have a decimal mark or a thousands separator; "
                "set decimal to '.' or ',' to say which is the decimal mark"
            )
    digits = pc.replace_substring_regex(text, f"[{_GROUPING[marks[0]]}]", "")
    numbers = pc.replace_substring(digits, ",", ".").cast(pa.float64())
    return pa.chunked_array([numbers.take(coded.indices)])


def _notation(mark: str) -> str:
    """The pattern of a number with this decimal mark, its digits grouped in threes or not."""
    point, grouped = re.escape(mark), rf"[1-9]\d{{0,2}}([{_GROUPING[mark]}]\d{{3}})+"
    return rf"^[-+]?({grouped}({point}\d*)?|(\d+({point}\d*)?|{point}\d+)([eE][-+]?\d+)?)$"
