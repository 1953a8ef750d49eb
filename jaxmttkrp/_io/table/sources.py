"""Opening any kind of table: a text file, a workbook, a Parquet file or a frame."""

import io
import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.compression import open_binary
from jaxmttkrp._io.encodings import utf8_chunks
from jaxmttkrp._io.table.columns import Batch, Table, numbered
from jaxmttkrp._io.table.delimited import open_delimited
from jaxmttkrp._io.table.layout import Wanted
from jaxmttkrp._io.table.options import ReadOptions
from jaxmttkrp._io.table.workbook import WORKBOOK_MAGIC, open_workbook
from jaxmttkrp._util.libraries import is_instance, require

_CHUNK_BYTES = 1 << 24
_PARQUET_ROWS = 1 << 19


@contextmanager
def open_table(
    source: Any, wanted: Wanted, options: ReadOptions, code_page: str | None = None
) -> Iterator[Table]:
    """The table, ready to read. No column is converted unless asked for, so none is in the way.

    `wanted` tells the header from any titles above it. `code_page` is for text that is not Unicode.
    """
    if not isinstance(source, str | os.PathLike):
        yield _open_frame(source, wanted, options)
        return
    path = os.fspath(source)
    with open_binary(path) as file:
        magic = file.peek(4)[:4]
        if magic in WORKBOOK_MAGIC:
            yield open_workbook(file, path, wanted, options)
        elif magic == b"PAR1":
            yield _open_parquet(file, path, wanted, options)
        else:
            chunks = utf8_chunks(file, path, _CHUNK_BYTES, options.encoding, code_page)
            yield open_delimited(chunks, path, wanted, options)


def _header(names: Sequence[Any], wanted: Wanted, options: ReadOptions) -> list[str]:
    header = [str(name) for name in names]
    # Names that could have matched and do not are an error, or columns might be swapped unnoticed.
    both_named = (
        any(wanted.spellings) and all(wanted.spellings) and not all(map(str.isdigit, header))
    )
    named = options.header is not False or both_named
    return header if named else numbered(len(header))


def _open_parquet(
    file: io.BufferedReader, path: str, wanted: Wanted, options: ReadOptions
) -> Table:
    import pyarrow.parquet as pq

    @contextmanager
    def explaining() -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{path} is not a readable Parquet file: {error}") from None

    with explaining():
        parquet = pq.ParquetFile(file if file.seekable() else pa.BufferReader(file.read()))
    schema = parquet.schema_arrow

    def batches(places: list[int]) -> Iterator[Batch]:
        fields, first = {place: schema.field(place) for place in places}, 0
        with explaining():
            for rows in parquet.iter_batches(
                _PARQUET_ROWS, None, [f.name for f in fields.values()]
            ):
                cells = {i: _to_arrow(_plain(rows[f.name], f), f.name) for i, f in fields.items()}
                yield _counted_from(first, cells)
                first += len(rows)

    return Table(path, _header(schema.names, wanted, options), batches)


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
    header = _header([name for name, _ in pairs], wanted, options)

    def batches(places: list[int]) -> Iterator[Batch]:
        given = {i: _plain(pairs[i][1], fields[i]) if fields else pairs[i][1] for i in places}
        cells = {place: _to_arrow(column, header[place]) for place, column in given.items()}
        lengths = {header[place]: len(column) for place, column in cells.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"the columns differ in length: {lengths}")
        yield _counted_from(0, cells)

    return Table("the table", header, batches)


def _counted_from(first: int, cells: dict[int, pa.ChunkedArray]) -> Batch:
    return Batch(cells, lambda row: f"row {first + row} (counting from 0)")


def _to_arrow(column: Any, name: str) -> pa.ChunkedArray:
    if is_instance(column, "polars.Series"):
        column = column.to_arrow()
    elif is_instance(column, "pandas.Series") or is_instance(column, "pandas.Index"):
        column = _bins_as_text(column)
    elif isinstance(column, str):
        raise TypeError(f"column {name!r} must be a list of cells, not the text {column!r}")
    try:
        if not isinstance(column, pa.Array | pa.ChunkedArray):
            column = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError) as error:
        raise TypeError(f"column {name!r} must hold cells of one type: {error}") from None
    column = _plain(column, pa.field(name, column.type))
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def _bins_as_text(column: Any) -> Any:
    """Arrow has no text for the periods of `to_period` and the intervals of `cut`."""
    categories = getattr(column.dtype, "categories", column)
    if not categories.dtype.name.startswith(("period", "interval")):
        return column
    return column.astype("category").array.as_ordered().rename_categories(str)


def _plain(column: Any, field: pa.Field) -> Any:
    """UUIDs and pandas's periods as text, and any other extension type as what it stores."""
    # Until pandas has registered its types, they are only named in the field's metadata.
    metadata = field.metadata or {}
    kind = metadata.get(b"ARROW:extension:name", b"").decode()
    details = metadata.get(b"ARROW:extension:metadata")
    if isinstance(column.type, pa.BaseExtensionType):
        kind = column.type.extension_name
        details = column.type.__arrow_ext_serialize__() if kind == "pandas.period" else None
        column = column.cast(column.type.storage_type)
    if kind != "pandas.period" and column.type != pa.binary(16):
        return column
    distinct = column.drop_null().unique()
    if kind == "pandas.period":
        pandas = require("pandas", f"column {field.name!r}, which holds periods,", "pandas")
        frequency = json.loads(details or "")["freq"]
        text = [str(pandas.Period(ordinal=n, freq=frequency)) for n in distinct.to_pylist()]
    else:
        text = [str(uuid.UUID(bytes=cell)) for cell in distinct.to_pylist()]
    return pa.array(text, pa.string()).take(pc.index_in(column, distinct))
