"""Blocks of lines to arrays and back, through Arrow's CSV code, which releases the GIL.

Arrow is imported on first use, so that the command line starts without it.
"""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxmttkrp._io.raw_entries import MAX_INDEX, Indices
from jaxmttkrp._io.text.digits import parse_digits
from jaxmttkrp._io.text.lines import (
    MAX_LINE_BYTES,
    is_number,
    shown,
    too_long,
    uncommented,
    value_fault,
)
from jaxmttkrp._tensor.columns import narrow_values
from jaxmttkrp._util.threads import map_ahead, usable_cores

_SPACE, _NEWLINE = b" \n"
_EXACT_FLOATS = 2**53
_NUMBERS_PER_WRITE = 1 << 16


class Block(NamedTuple):
    """Parsed lines, in the narrowest types that lose nothing."""

    columns: list[Indices]
    values: np.ndarray
    skipped: np.ndarray  # for each line that holds no entry, the number of entries above it


class LineError(ValueError):
    """A fault in a block. Its arguments are the line, counted from 0, and the cause."""


def parse_block(text: bytes, order: int) -> Block:
    """The entries in whole lines of text."""
    columns, values, skipped = _parse(text, order)
    return Block(list(map(Indices.narrowed, columns)), narrow_values(values), skipped)


def _parse(text: bytes, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Parse with the fastest parser that accepts the text, and tidy it only if that is needed."""
    delimiter = "\t" if b"\t" in text[:256] else " "
    parsed = parse_digits(text, order, delimiter.encode())
    if parsed := parsed or _parse_clean(text, order, delimiter, "int64"):
        return *parsed, np.empty(0, np.int64)
    tidy, skipped = _tidy(text)
    for index_type in ("int64", "float64"):
        if parsed := _parse_clean(tidy, order, " ", index_type):
            return *parsed, skipped
    return *_parse_slowly(text, order), skipped


def write_rows(file: BinaryIO, columns: Sequence[np.ndarray], one_based: int = 0) -> None:
    """Write columns side by side, with floats as their shortest exact decimals.

    The first `one_based` columns are zero-based indices, which are written one higher.
    """
    import pyarrow as pa
    from pyarrow import csv

    step = max(_NUMBERS_PER_WRITE // len(columns), 1)

    def render(start: int) -> pa.Buffer:
        arrays = []
        for number, column in enumerate(columns):
            rows = column[start : start + step]
            # The short decimal of a float32 would come back as another float64.
            rows = rows.astype(np.int64 if rows.dtype.kind in "iu" else np.float64)
            if number < one_based:
                rows += 1
            # `pa.array` would import pandas.
            buffers = [None, pa.py_buffer(rows)]
            arrays.append(
                pa.Array.from_buffers(pa.from_numpy_dtype(rows.dtype), len(rows), buffers)
            )
        sink = pa.BufferOutputStream()
        batch = pa.RecordBatch.from_arrays(arrays, names=[""] * len(arrays))
        csv.write_csv(batch, sink, csv.WriteOptions(include_header=False, delimiter=" "))
        return sink.getvalue()

    for text in map_ahead(render, range(0, len(columns[0]), step), usable_cores()):
        file.write(text)


def _parse_clean(
    text: bytes, order: int, delimiter: str, index_type: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """The indices and values, if every line is a sound entry with single delimiters."""
    import pyarrow as pa
    from pyarrow import csv

    # Arrow would take hexadecimal integers, and wrap them around.
    if b"x" in text or b"X" in text:
        return None
    names = [str(column) for column in range(order + 1)]
    types = dict(zip(names, [index_type] * order + ["float64"], strict=True))
    try:
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=types, null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    if not table.num_rows:
        return None
    # `to_numpy` would import pandas.
    *indices, values = (np.from_dlpack(c.chunk(0)) for c in table.combine_chunks().columns)
    if not np.isfinite(values).all():
        return None
    largest = max(max(column.max().item(), -column.min().item()) for column in indices)
    if index_type == "float64":
        if largest >= _EXACT_FLOATS or any((c != np.trunc(c)).any() for c in indices):
            return None
    elif largest > MAX_INDEX:
        return None
    return np.array(indices, np.int64), values


def _tidy(text: bytes) -> tuple[bytes, np.ndarray]:
    """The text with only entries and single spaces left, and `Block.skipped`."""
    text = text if text.endswith(b"\n") else text + b"\n"
    chars = np.frombuffer(b"\n" + uncommented(text), np.uint8)
    if (lengths := np.diff(np.flatnonzero(chars == _NEWLINE))).max() > MAX_LINE_BYTES:
        raise LineError(int(np.argmax(lengths > MAX_LINE_BYTES)), too_long())
    space = chars == _SPACE
    chars = chars[1:][~(space[1:] & (space[:-1] | (chars[:-1] == _NEWLINE)))]
    chars = chars[np.append((chars[:-1] != _SPACE) | (chars[1:] != _NEWLINE), True)]
    ends = np.flatnonzero(chars == _NEWLINE)
    blank = np.flatnonzero(np.diff(ends, prepend=-1) == 1)
    return np.delete(chars, ends[blank]).tobytes(), blank - np.arange(len(blank))


def _parse_slowly(text: bytes, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The reference parser, in Python. It names the line and the fault where Arrow has failed."""
    coords, values = [], []
    for number, line in enumerate(uncommented(text).split(b"\n")):
        if not (fields := line.split()):
            continue
        try:
            if len(fields) != order + 1:
                raise ValueError(
                    f"expected {order + 1} fields ({order} indices and a value), "
                    f"but found {len(fields)}: {shown(line.strip())}"
                )
            coords.append([_index(field) for field in fields[:-1]])
            if fault := value_fault(fields[-1]):
                raise ValueError(fault)
        except ValueError as error:
            raise LineError(number, str(error)) from None
        values.append(float(fields[-1]))
    return np.array(coords, np.int64).reshape(-1, order).T, np.array(values, np.float64)


def _index(field: bytes) -> int:
    if not is_number(field):
        raise ValueError(f"the index {shown(field)} is not a number")
    written_whole = re.fullmatch(rb"[+-]?\d+", field)
    if not (number := float(field)).is_integer():
        raise ValueError(f"the index {shown(field)} is not a whole number")
    if not written_whole and abs(number) >= _EXACT_FLOATS:
        raise ValueError(f"the index {shown(field)} is too large to be exact as a float")
    index = int(Decimal(field.decode())) if written_whole else int(number)
    if abs(index) > MAX_INDEX:
        raise ValueError(f"the index {shown(field)} does not fit in 63 bits")
    return index
