"""FROSTT and its relatives with headers: reading all or a range of the entries, and writing."""

import io
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import BinaryIO

import numpy as np

from jaxmttkrp._io.compression import is_plain_file, open_binary
from jaxmttkrp._io.encodings import as_text
from jaxmttkrp._io.raw_entries import FilePart, Header, IndicesBuilder, RawEntries, share
from jaxmttkrp._io.text.blocks import Block, LineError, parse_block, write_rows
from jaxmttkrp._io.text.header import read_header
from jaxmttkrp._io.text.lines import MAX_LINE_BYTES, Lines, too_long
from jaxmttkrp._tensor.columns import ColumnBuilder
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.progress import progress
from jaxmttkrp._util.threads import map_ahead, reuse_freed_memory, usable_cores

_BLOCK_BYTES = 1 << 20
_MAX_FIRST_CAPACITY = 1 << 28


def read_text_tensor(stream: io.BufferedReader, path: str, part: FilePart) -> RawEntries:
    """The entries on the lines that start in one range of the bytes below the header."""
    lines = Lines(as_text(stream, path), path)
    header, first = read_header(lines)
    if part[1] == 1:
        above = lines.number - bool(first)
        blocks = _blocks(lines.stream, first, math.inf)
        size = os.path.getsize(path) if is_plain_file(lines.stream) else None
        return _parse(blocks, size, header, lambda: above)

    if not stream.seekable():
        raise ValueError(f"{path}: a pipe cannot be read in parts")
    top = lines.offset - len(first)
    mine = share(len(first) + _skip_rest(lines.stream), part)
    with _reopened(path) as text:
        start = top + mine.start
        if mine.start:
            _skip(text, start - 1)
            start += len(text.readline(MAX_LINE_BYTES + 1)) - 1
        else:
            _skip(text, start)
        blocks = _blocks(text, b"", top + mine.stop - start)
        return _parse(blocks, len(mine), header, partial(_count_lines, path, start))


def write_frostt(file: BinaryIO, x: SparseTensor) -> None:
    """Write one-based entries and nothing else."""
    columns, values, _ = Entries.of(x)
    write_rows(file, [*columns, values], one_based=x.ndim)


def write_sptensor(file: BinaryIO, x: SparseTensor) -> None:
    """Write Tensor Toolbox's format, with the flag that GenTen needs and the others ignore."""
    shape = " ".join(map(str, x.shape))
    file.write(f"sptensor indices-start-at-one\n{x.ndim}\n{shape}\n{x.nnz}\n".encode())
    write_frostt(file, x)


def _blocks(stream: io.BufferedReader, first: bytes, size: float) -> Iterator[tuple[bytes, bool]]:
    """The lines that start in the next `size` bytes, and whether a block's last is too long."""
    while size > 0 and (text := first + stream.read(int(min(size, _BLOCK_BYTES)))):
        rest = b"" if text.endswith(b"\n") else stream.readline(MAX_LINE_BYTES + 1)
        yield text + rest, len(rest) > MAX_LINE_BYTES
        first, size = b"", size - len(text) - len(rest)


def _parse(
    texts: Iterator[tuple[bytes, bool]],
    size: int | None,
    header: Header,
    lines_above: Callable[[], int],
) -> RawEntries:
    """The entries in blocks of text that have `size` bytes in all, if that is known."""

    def parse(item: tuple[bytes, bool]) -> Block:
        text, unfinished = item
        if unfinished:
            raise LineError(text[:-1].count(b"\n"), too_long())
        advance(len(text))
        return parse_block(text, header.order)

    # This capacity holds even the shortest possible lines, so the columns have to grow only if the
    # size of the text is unknown.
    capacity = min((size or 0) // (2 * header.order + 2) + 1, _MAX_FIRST_CAPACITY)
    columns = [IndicesBuilder(capacity) for _ in range(header.order)]
    values, skipped = ColumnBuilder(capacity, np.uint8), []
    reuse_freed_memory()
    is_one_block = size is not None and size <= _BLOCK_BYTES
    try:
        with progress("reading", size, "B") as advance:
            blocks = map(parse, texts) if is_one_block else map_ahead(parse, texts, usable_cores())
            for block in blocks:
                skipped.append(block.skipped + len(values))
                values.append(block.values)
                for column, piece in zip(columns, block.columns, strict=True):
                    column.append(piece)
    except LineError as error:
        line, cause = error.args
        line += lines_above() + len(values) + sum(map(len, skipped)) + 1
        raise ValueError(f"{header.path}, line {line}: {cause}") from None

    def where(entry: int) -> str:
        gaps = sum(np.count_nonzero(above <= entry) for above in skipped)
        return f"{header.path}, line {lines_above() + gaps + entry + 1}"

    indices = [column.finish() for column in columns]
    return RawEntries(header, indices, values.finish(), np.dtype(np.float64), where)


@contextmanager
def _reopened(path: str) -> Iterator[io.BufferedReader]:
    with open_binary(path) as stream:
        yield as_text(stream, path)


def _pieces(stream: io.BufferedReader, size: float) -> Iterator[bytes]:
    while piece := stream.read(int(min(size, _BLOCK_BYTES))):
        size -= len(piece)
        yield piece


def _skip(stream: io.BufferedReader, size: int) -> None:
    if stream.seekable():
        stream.seek(size, io.SEEK_CUR)
    else:
        sum(map(len, _pieces(stream, size)))


def _skip_rest(stream: io.BufferedReader) -> int:
    if stream.seekable():
        position = stream.tell()
        return stream.seek(0, io.SEEK_END) - position
    return sum(map(len, _pieces(stream, math.inf)))


def _count_lines(path: str, size: int) -> int:
    with _reopened(path) as text:
        return sum(piece.count(b"\n") for piece in _pieces(text, size))
