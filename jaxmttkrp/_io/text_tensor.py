"""FROSTT and its relatives with headers: reading all or a range of the entries, and writing."""

import io
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import BinaryIO

import numpy as np

from jaxmttkrp._io.compression import open_binary
from jaxmttkrp._io.entries import Entries, Header, Part, share
from jaxmttkrp._io.lines import MAX_LINE_BYTES, Lines, as_text, too_long
from jaxmttkrp._io.text_blocks import Block, LineError, in_threads, parse_block, write_rows
from jaxmttkrp._io.text_header import read_header
from jaxmttkrp._tensor import SparseTensor

_BLOCK_BYTES = 1 << 21


def read_text(stream: io.BufferedReader, path: str, part: Part) -> Entries:
    """The entries on the lines that start in one range of the bytes below the header."""
    lines = Lines(as_text(stream, path), path)
    header, first = read_header(lines)
    if part[1] == 1:
        above = lines.number - bool(first)
        return _parse(_blocks(lines.stream, first, math.inf), header, lambda: above)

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
        return _parse(blocks, header, partial(_count_lines, path, start))


def write_frostt(file: BinaryIO, x: SparseTensor) -> None:
    """Write one-based entries and nothing else."""
    write_rows(file, [*x.coords.T, x.values], base=1)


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
    texts: Iterator[tuple[bytes, bool]], header: Header, lines_above: Callable[[], int]
) -> Entries:
    def parse(item: tuple[bytes, bool]) -> Block:
        text, unfinished = item
        if unfinished:
            raise LineError(text[:-1].count(b"\n"), too_long())
        return parse_block(text, header.order)

    blocks: list[Block] = []
    try:
        for block in in_threads(parse, texts):
            blocks.append(block)
    except LineError as error:
        line, cause = error.args
        line += lines_above() + sum(len(b.values) + len(b.skipped) for b in blocks) + 1
        raise ValueError(f"{header.path}, line {line}: {cause}") from None

    count = sum(len(block.values) for block in blocks)
    index_type = np.result_type(np.int32, *{block.coords.dtype for block in blocks})
    coords, values = np.empty((header.order, count), index_type), np.empty(count)
    skipped = []
    # Each block is freed once it is copied, so the entries are not held twice.
    while blocks:
        block = blocks.pop()
        rows = slice(count - len(block.values), count)
        coords[:, rows], values[rows], count = block.coords, block.values, rows.start
        skipped.append(block.skipped + count)

    def where(entry: int) -> str:
        gaps = sum(np.count_nonzero(above <= entry) for above in skipped)
        return f"{header.path}, line {lines_above() + gaps + entry + 1}"

    return Entries(header, coords.T, values, where)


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
