"""A column's cells as labels: one spelling for each, and their natural order."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.columns import Column, is_text
from jaxmttkrp._io.table.distinct import as_offsets, distinct_cells, recoded
from jaxmttkrp._io.table.spelling import TEXT, as_labels

MISSING_LABEL = "(missing)"

_PLAIN_NUMBER = r"^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"
_QUOTED = r'"([^"]|"")*"'


class Coded(NamedTuple):
    """For each row, the place of its cell among `keys`, or -1 if it is missing."""

    codes: np.ndarray
    keys: pa.Array
    ordered: bool = False  # whether the keys came in an order that is to be kept

    def cells(self) -> pa.Array:
        """Each row's key, or null."""
        return self.keys.take(pa.array(self.codes, mask=self.codes < 0))


def read_labels(column: Column) -> Coded:
    """The cells, with blank ones as missing. Keys may repeat, and need not be text."""
    if offsets := as_offsets(column.cells):
        return Coded(*offsets)
    try:
        codes, keys = distinct_cells(column.cells)
        if is_text(keys) or keys.type in (pa.string_view(), pa.binary(), pa.large_binary()):
            keys = one_spelling(keys.cast(TEXT))
            blank = pc.equal(keys, "").fill_null(True)
        else:
            as_labels(keys[:1])
            blank = pc.is_null(keys, nan_is_null=True)
    except pa.ArrowException as error:
        kind = column.cells.type
        raise TypeError(f"column {column.name!r} of type {kind} gives no labels: {error}") from None
    if blank.true_count:
        codes = recoded(codes, np.where(blank.to_numpy(False), -1, np.arange(len(keys))))
    return Coded(codes, keys, getattr(column.cells.type, "ordered", False))


def one_spelling(text: pa.Array) -> pa.Array:
    """Trimmed text with composed accents and plain spaces: what looks the same is the same."""
    text = pc.utf8_trim_whitespace(text)
    # Arrow 18's utf8_normalize decomposes whatever form it is asked for.
    special = pc.or_(pc.invert(pc.string_is_ascii(text)), pc.starts_with(text, '="'))
    if special.true_count:
        special = special.fill_null(False)
        chosen = pc.replace_substring_regex(text.filter(special), "[\u00a0\u202f]", " ")
        # Exports, ours too, write ="007" to keep a spreadsheet from making a number of a label.
        formulas = pc.match_substring_regex(chosen, rf"^={_QUOTED}(&{_QUOTED})*$").to_pylist()
        plain = [
            unicodedata.normalize("NFC", _formula_text(cell) if formula else cell)
            for cell, formula in zip(chosen.to_pylist(), formulas, strict=True)
        ]
        text = pc.replace_with_mask(text, special, pa.array(plain, TEXT))
    return text


def look_alikes(labels: pa.Array) -> list[str]:
    """A few labels that differ only in case, in the width of their letters or in a last period."""
    plain = pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(labels, "NFKD")), ".")
    counts = plain.value_counts()
    repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    return labels.filter(pc.equal(plain, repeated[0]))[:3].to_pylist() if len(repeated) else []


def _formula_text(formula: str) -> str:
    return "".join(
        piece[1:-1].replace('""', '"') for piece in re.findall(r'"(?:[^"]|"")*"', formula)
    )


def natural_order(labels: pa.Array) -> pa.Array:
    """Numbers by value, then text without regard to case and with its digits by value."""
    whole = pc.and_(pc.ascii_is_decimal(labels), pc.less(pc.binary_length(labels), 19))
    if whole.true_count == len(labels):
        keys = {"number": labels.cast(pa.int64())}
    else:
        numbers = pc.if_else(pc.match_substring_regex(labels, _PLAIN_NUMBER), labels, None)
        # Runs of digits compare by value once all are padded to one width.
        padded = pc.replace_substring_regex(pc.utf8_lower(labels), r"\d+", "0" * 20 + r"\0")
        keys = {
            "number": pc.replace_substring(numbers, ",", ".").cast(pa.float64()),
            "text": pc.replace_substring_regex(padded, r"0*(\d{20,})", r"\1"),
        }
    keys["label"] = labels
    return pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys])
