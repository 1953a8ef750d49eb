"""Opening any kind of table: a text file, a workbook, Parquet files or a frame."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from jaxmttkrp._io.compression import open_binary
from jaxmttkrp._io.encodings import utf8_chunks
from jaxmttkrp._io.table.cells import to_arrow, without_extension
from jaxmttkrp._io.table.columns import Batch, Table
from jaxmttkrp._io.table.delimited import open_delimited
from jaxmttkrp._io.table.layout import Wanted, stored_header
from jaxmttkrp._io.table.options import PARQUET_MAGIC, ReadOptions
from jaxmttkrp._io.table.workbook import WORKBOOK_MAGIC, open_workbook
from jaxmttkrp._util.libraries import is_instance

_CHUNK_BYTES = 1 << 24


@contextmanager
def open_table(
    source: object, wanted: Wanted, options: ReadOptions, code_page: str | None = None
) -> Iterator[Table]:
    """The table, ready to read. Columns that are not asked for are never converted.

    `wanted` tells the header from any titles above it. `code_page` is for text that is not Unicode.
    """
    if not isinstance(source, str | os.PathLike):
        yield _open_frame(source, wanted, options)
        return
    # Arrow's Parquet reader is slow to import, so only a table that needs it waits for that.
    if os.path.isdir(path := os.fspath(source)):
        from jaxmttkrp._io.table.parquet import open_parquet_folder

        yield open_parquet_folder(path, wanted, options)
        return
    with open_binary(path) as file:
        magic = file.peek(4)[:4]
        if magic in WORKBOOK_MAGIC:
            yield open_workbook(file, path, wanted, options)
        elif magic == PARQUET_MAGIC:
            from jaxmttkrp._io.table.parquet import open_parquet

            yield open_parquet(file, path, wanted, options)
        else:
            chunks = utf8_chunks(file, path, _CHUNK_BYTES, options.encoding, code_page)
            yield open_delimited(chunks, path, wanted, options)


def _open_frame(frame: Any, wanted: Wanted, options: ReadOptions) -> Table:
    fields = None
    if is_instance(frame, "pandas.DataFrame"):
        # A groupby leaves its keys in the index.
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        pairs = [*((name, frame.index.get_level_values(name)) for name in levels), *frame.items()]
    elif is_instance(frame, "polars.DataFrame"):
        pairs = [(series.name, series) for series in frame]
    elif isinstance(frame, Mapping):
        pairs = list(frame.items())
    elif hasattr(frame, "__arrow_c_stream__"):
        table = pa.table(frame)
        pairs, fields = list(zip(table.column_names, table.columns, strict=True)), table.schema
    else:
        raise TypeError(
            "a table must be a path, a pandas, Polars or Arrow frame, or a dict of columns, "
            f"not {type(frame).__name__}"
        )
    header = stored_header([name for name, _ in pairs], wanted, options)

    def batches(places: list[int], needed: Sequence[int]) -> Iterator[Batch]:
        given = {
            i: without_extension(pairs[i][1], fields[i]) if fields else pairs[i][1] for i in places
        }
        cells = {
            place: to_arrow(column, header[place], options.timezone)
            for place, column in given.items()
        }
        lengths = {header[place]: len(column) for place, column in cells.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"the columns differ in length: {lengths}")
        yield Batch.counted_from(0, cells)

    return Table("the table", header, batches)
