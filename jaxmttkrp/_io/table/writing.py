"""Writing frames as CSV that a spreadsheet shows unchanged, or as Parquet."""

import codecs
import itertools
from collections.abc import Iterable
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.atomic import Opener, StrPath, atomic_write
from jaxmttkrp._io.compression import compressing, format_suffix
from jaxmttkrp._io.spreadsheet import keep_as_text
from jaxmttkrp._io.table.columns import decoded, is_text
from jaxmttkrp._io.table.distinct import distinct_cells
from jaxmttkrp._io.table.labels import TEXT

_LABELS = {b"jaxmttkrp": b"labels"}
# In other columns numbers and dates are meant as such, but not formulas, 007 or 16 digits.
_AT_RISK = r'^\s*([@+-].*[^\d.,eE+-]|=($|[^"]|"[^"]*$|"[^"]*".)|@|0\d+$|\d{16,}$)'


def label_field(name: str) -> pa.Field:
    """A column that `write_table` keeps as text whatever it holds."""
    return pa.field(name, TEXT, metadata=_LABELS)


def unused_name(name: str, taken: Iterable[str]) -> str:
    """`name`, or else `name_2`, `name_3` or the first after those that is free."""
    others = set(taken)
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(candidate for candidate in names if candidate not in others)


def check_table_path(path: StrPath) -> None:
    """Refuse a name that promises a format that is not written."""
    if (suffix := format_suffix(path)) in (".xlsx", ".xls", ".ods", ".json", ".npz"):
        raise ValueError(f"{path}: {suffix} tables are not written; use .csv, .tsv or .parquet")


def write_table(path: StrPath, frames: Iterable[pa.Table], create: Opener = atomic_write) -> None:
    """Write frames with the same columns as one file: Parquet or TSV by its suffix, or else CSV."""
    check_table_path(path)
    with create(path) as file, compressing(file, path) as stream:
        if format_suffix(path) == ".parquet":
            import pyarrow.parquet as pq

            first = next(frames := iter(frames))
            with pq.ParquetWriter(stream, first.schema) as writer:
                for frame in itertools.chain([first], frames):
                    writer.write_table(frame)
        else:
            # Without a byte-order mark, Excel reads the file in the local code page.
            stream.write(codecs.BOM_UTF8)
            write_csv(stream, frames, "\t" if format_suffix(path) == ".tsv" else ",")


def write_csv(stream: BinaryIO, frames: Iterable[pa.Table], delimiter: str = ",") -> None:
    """Write a header and the rows. Arrow's own writer would put every text cell in quotes."""

    def write(columns: list[pa.ChunkedArray]) -> None:
        cells = [_quoted(column.fill_null(""), delimiter) for column in columns]
        lines = pc.binary_join_element_wise(*cells, pa.scalar(delimiter, TEXT))
        stream.write("".join(line + "\n" for line in lines.to_pylist()).encode())

    for number, frame in enumerate(frames):
        if not number:
            write([pa.chunked_array([[keep_as_text(name)]], TEXT) for name in frame.column_names])
        write([_as_cells(*pair) for pair in zip(frame.columns, frame.schema, strict=True)])


def _as_cells(column: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    column = decoded(column)
    if not is_text(column):
        try:
            return column.cast(TEXT)
        except pa.ArrowException:
            cells = [None if cell is None else str(cell) for cell in column.to_pylist()]
            column = pa.chunked_array([cells], TEXT)
    column = column.cast(TEXT)
    at_risk = True if field.metadata == _LABELS else pc.match_substring_regex(column, _AT_RISK)
    if at_risk is not True and not pc.any(at_risk).as_py():
        return column
    codes, keys = distinct_cells(column)
    safe = pa.array(map(keep_as_text, keys.to_pylist()), TEXT)
    return pc.if_else(at_risk, safe.take(pa.array(codes, mask=codes < 0)), column)


def _quoted(cells: pa.ChunkedArray, delimiter: str) -> pa.ChunkedArray:
    # A spreadsheet may also split at a semicolon, and start a formula after it.
    needs_quotes = pc.match_substring_regex(cells, f'[{delimiter};"\r\n]')
    if not pc.any(needs_quotes).as_py():
        return cells
    quote, nothing = pa.scalar('"', TEXT), pa.scalar("", TEXT)
    doubled = pc.replace_substring(cells, '"', '""')
    return pc.if_else(
        needs_quotes, pc.binary_join_element_wise(quote, doubled, quote, nothing), cells
    )
