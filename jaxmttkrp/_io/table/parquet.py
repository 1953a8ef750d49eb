"""A Parquet file, or a folder of them as Spark, Hive and pandas write one."""

import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from jaxmttkrp._io.table.cells import to_arrow, without_extension
from jaxmttkrp._io.table.columns import Batch, Table
from jaxmttkrp._io.table.layout import Wanted, stored_header
from jaxmttkrp._io.table.options import PARQUET_MAGIC, ReadOptions
from jaxmttkrp._util.errors import warn

_BATCH_ROWS = 1 << 19
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def open_parquet(file: io.BufferedReader, path: str, wanted: Wanted, options: ReadOptions) -> Table:
    """One file."""
    parquet = _opened(file if file.seekable() else pa.BufferReader(file.read()), path)
    names = parquet.schema_arrow.names

    def batches(places: list[int], needed: Sequence[int]) -> Iterator[Batch]:
        return _batches(parquet, path, {place: names[place] for place in places}, {}, "")

    return Table(path, stored_header(names, wanted, options), batches)


def open_parquet_folder(folder: str, wanted: Wanted, options: ReadOptions) -> Table:
    """All files below `folder`. A subfolder such as `year=2024` gives its rows a column of text."""
    files = _data_files(Path(folder))
    with _opened(files[0], str(files[0])) as first:
        names = first.schema_arrow.names
    names += [name for name in _partition(files[0].relative_to(folder)) if name not in names]

    def batches(places: list[int], needed: Sequence[int]) -> Iterator[Batch]:
        for file in files:
            inner = file.relative_to(folder)
            with _opened(file, str(file)) as parquet:
                columns = {place: names[place] for place in places}
                yield from _batches(parquet, str(file), columns, _partition(inner), f"{inner}, ")

    return Table(folder, stored_header(names, wanted, options), batches)


def _batches(
    parquet: pq.ParquetFile,
    path: str,
    columns: dict[int, str],
    partition: dict[str, str | None],
    prefix: str,
) -> Iterator[Batch]:
    """The columns with these places and names. `prefix` starts the place of a row in a message."""
    fields = {field.name: field for field in parquet.schema_arrow}
    if absent := [name for name in columns.values() if name not in fields | partition]:
        raise ValueError(f"{path} has no column {absent[0]!r}, which the first file has")

    def column(rows: pa.RecordBatch, name: str) -> pa.ChunkedArray:
        if name in fields:
            return to_arrow(without_extension(rows[name], fields[name]), name)
        return pa.chunked_array([pa.repeat(pa.scalar(partition[name], pa.string()), len(rows))])

    first, stored = 0, [name for name in columns.values() if name in fields]
    with _explaining(path):
        for rows in parquet.iter_batches(_BATCH_ROWS, None, stored):
            cells = {place: column(rows, name) for place, name in columns.items()}
            yield Batch.counted_from(first, cells, prefix)
            first += len(rows)


def _opened(source: Path | io.BufferedReader | pa.BufferReader, path: str) -> pq.ParquetFile:
    with _explaining(path):
        # In nanoseconds, which is the default, INT96 times wrap around outside 1677 to 2262.
        return pq.ParquetFile(source, coerce_int96_timestamp_unit="us")


def _data_files(folder: Path) -> list[Path]:
    """The Parquet files in natural order. Names that start with `_` or `.` are not data."""
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise ValueError(
            f"{folder} is a Delta Lake or Iceberg table, whose files may hold deleted rows; "
            "read it with its own library, and pass the frame"
        )

    def is_data(name: str) -> bool:
        return "=" in name or not name.startswith(("_", "."))

    def fail(error: OSError) -> None:
        raise error

    found = []
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        folders[:] = filter(is_data, folders)
        found += [Path(parent, name) for name in names if not name.startswith(("_", "."))]
    found.sort(key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))
    if not (files := list(filter(_is_parquet, found))):
        raise ValueError(f"{folder} is a folder that holds no Parquet files")
    if others := sorted(set(found) - set(files)):
        warn(f"{folder}: files that are not Parquet went unread ({len(others):,}, as {others[0]})")
    return files


def _is_parquet(file: Path) -> bool:
    """Whether a file is Parquet, or is named so and must be reported as broken."""
    with file.open("rb") as stream:
        return file.suffix == ".parquet" or stream.read(4) == PARQUET_MAGIC


def _partition(inner: Path) -> dict[str, str | None]:
    """The cells that the folders on this path give, by the name of their column."""
    pairs = (map(unquote, part.split("=", 1)) for part in inner.parent.parts if "=" in part)
    return {name: None if cell == _NULL_PARTITION else cell for name, cell in pairs}


@contextmanager
def _explaining(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a readable Parquet file: {error}") from None
