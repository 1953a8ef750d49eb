"""The chosen columns of any kind of table: a text file, a Parquet file or a frame."""

import os
from typing import Any, BinaryIO

import pyarrow as pa

from jaxmttkrp._io.compression import open_binary
from jaxmttkrp._io.table.columns import Columns, positions
from jaxmttkrp._io.table.delimited import read_delimited
from jaxmttkrp._util.libraries import is_instance

_FRAME = "the table"
# Zip archives, which .xlsx, .ods and .npz files are, and the container of .xls files.
_CONTAINERS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_columns(
    source: Any, names: list[str], delimiter: str | None, encoding: str | None
) -> Columns:
    """The columns called `names`. No other column is converted, so none can be in the way."""
    if not isinstance(source, str | os.PathLike):
        return Columns(_from_frame(source, names), _FRAME)
    path = os.fspath(source)
    with open_binary(path) as file:
        magic = file.peek(4)[:4]
        if magic in _CONTAINERS:
            raise ValueError(f"{path} is a workbook or a zip archive; save the table as CSV")
        if magic == b"PAR1":
            return Columns(_from_parquet(file, names, path), path)
        data = file.read()
    return read_delimited(data, names, path, delimiter, encoding)


def _from_parquet(file: BinaryIO, names: list[str], path: str) -> dict[str, pa.ChunkedArray]:
    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(file if file.seekable() else pa.BufferReader(file.read()))
        header = parquet.schema_arrow.names
        stored = [header[place] for place in positions(names, header, path)]
        table = parquet.read(stored)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a readable Parquet file: {error}") from None
    return {name: table[column] for name, column in zip(names, stored, strict=True)}


def _from_frame(frame: Any, names: list[str]) -> dict[str, pa.ChunkedArray]:
    if is_instance(frame, "pandas.DataFrame"):
        # A groupby leaves its keys in the index.
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        pairs = [*((name, frame.index.get_level_values(name)) for name in levels), *frame.items()]
    elif is_instance(frame, "polars.DataFrame"):
        pairs = [(series.name, series) for series in frame]
    elif isinstance(frame, dict):
        pairs = list(frame.items())
    elif hasattr(frame, "__arrow_c_stream__"):
        table = pa.table(frame)
        pairs = list(zip(table.column_names, table.columns, strict=True))
    else:
        raise TypeError(
            "a table must be a path, a pandas, Polars or Arrow frame, or a dict of columns, "
            f"not {type(frame).__name__}"
        )
    places = positions(names, [str(name) for name, _ in pairs], _FRAME)
    cells = {name: _to_arrow(pairs[i][1], name) for name, i in zip(names, places, strict=True)}
    lengths = {name: len(column) for name, column in cells.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the columns differ in length: {lengths}")
    return cells


def _to_arrow(column: Any, name: str) -> pa.ChunkedArray:
    if is_instance(column, "polars.Series"):
        column = column.to_arrow()
    elif is_instance(column, "pandas.Series") or is_instance(column, "pandas.Index"):
        column = _bins_as_text(column)
    try:
        if not isinstance(column, pa.Array | pa.ChunkedArray):
            column = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError) as error:
        raise TypeError(f"column {name!r} must hold cells of one type: {error}") from None
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def _bins_as_text(column: Any) -> Any:
    """Arrow has no text for the periods of `to_period` and the intervals of `cut`."""
    categories = getattr(column.dtype, "categories", column)
    if not categories.dtype.name.startswith(("period", "interval")):
        return column
    return column.astype("category").array.as_ordered().rename_categories(str)
