"""Reading a binary array in pieces, on all cores, straight into narrow columns."""

import functools
import math
import operator
import os
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple, TypeVar

import numpy as np

from jaxmttkrp._io.compression import is_plain_file
from jaxmttkrp._io.raw_entries import Indices, IndicesBuilder
from jaxmttkrp._tensor.columns import ColumnBuilder, narrow_values
from jaxmttkrp._util.threads import chunks, map_ahead, reuse_freed_memory, usable_cores

_PIECE_BYTES = 1 << 21

Result = TypeVar("Result")
Advance = Callable[[int], None]  # takes the count of the numbers that were just read


class StoredArray(NamedTuple):
    """A vector or a matrix that starts at `offset` in a stream."""

    stream: IO[bytes]
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    column_major: bool = True


def read_indices(matrix: StoredArray, rows: range, advance: Advance) -> list[Indices]:
    """Some rows of a matrix of integers, as its columns."""
    count, order = matrix.shape
    if matrix.column_major and order > 1:
        offsets = [matrix.offset + mode * count * matrix.dtype.itemsize for mode in range(order)]
        stored = [matrix._replace(offset=offset, shape=(count, 1)) for offset in offsets]
        return [read_indices(column, rows, advance)[0] for column in stored]

    columns = [IndicesBuilder(len(rows)) for _ in range(order)]
    for pieces in _map_pieces(lambda p: list(map(Indices.narrowed, p.T)), matrix, rows, advance):
        for column, piece in zip(columns, pieces, strict=True):
            column.append(piece)
    return [column.finish() for column in columns]


def read_values(vector: StoredArray, rows: range, advance: Advance) -> tuple[np.ndarray, bool]:
    """Some of a vector of floats, and whether they are all finite."""

    def narrowed(piece: np.ndarray) -> tuple[np.ndarray, bool]:
        narrow = narrow_values(piece.astype(value_type(vector), copy=False))
        return narrow, narrow.dtype == np.uint8 or bool(np.isfinite(narrow).all())

    column, all_finite = ColumnBuilder(len(rows), np.uint8), True
    for piece, is_finite in _map_pieces(narrowed, vector, rows, advance):
        column.append(piece)
        all_finite &= is_finite
    return column.finish(), all_finite


def value_type(vector: StoredArray) -> np.dtype:
    """The type of `SparseTensor.values` for these floats."""
    return np.dtype(np.float32 if vector.dtype.itemsize == 4 else np.float64)


def _map_pieces(
    function: Callable[[np.ndarray], Result], array: StoredArray, rows: range, advance: Advance
) -> Iterator[Result]:
    """`function` of consecutive pieces of some rows of a row-major array, in order."""
    stream, width = array.stream, math.prod(array.shape[1:])
    row_bytes = width * array.dtype.itemsize
    start = array.offset + rows.start * row_bytes
    parts = chunks(len(rows), max(_PIECE_BYTES // row_bytes, 1))

    def apply(part: slice, data: bytes | None) -> Result:
        count = part.stop - part.start
        if data is None:
            data = os.pread(stream.fileno(), count * row_bytes, start + part.start * row_bytes)
        advance(count * width)
        return function(np.frombuffer(data, array.dtype).reshape(count, *array.shape[1:]))

    def jobs() -> Iterator[Callable[[], Result]]:
        # Each thread reads its own pieces of a plain file. An archive can only be read in order.
        in_order = not (is_plain_file(stream) and hasattr(os, "pread"))
        if in_order and parts:
            _go_to(stream, start)
        for part in parts:
            data = stream.read((part.stop - part.start) * row_bytes) if in_order else None
            yield functools.partial(apply, part, data)

    if len(parts) <= 1:
        return map(operator.call, jobs())
    reuse_freed_memory()
    return map_ahead(operator.call, jobs(), usable_cores())


def _go_to(stream: IO[bytes], place: int) -> None:
    """Go forward by reading, since from Python 3.12 a seek turns off an archive's checksum."""
    if place < stream.tell():
        stream.seek(0)
    for part in chunks(place - stream.tell(), _PIECE_BYTES):
        stream.read(part.stop - part.start)
