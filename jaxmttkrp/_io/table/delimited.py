"""Delimited text as people save it: its encoding, its header line, and its cells as text."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxmttkrp._io.encodings import wide_encoding
from jaxmttkrp._io.table.columns import Columns, positions

_DELIMITERS = ",;\t|"
_MAX_HEADER_LINE = 100
_MAX_HEADER_BYTES = 1 << 22


class _Header(NamedTuple):
    names: list[str]
    delimiter: str
    lines: int  # Up to the header's end, with the titles above it.
    size: int  # The same in bytes.


def read_delimited(
    data: bytes, names: list[str], path: str, delimiter: str | None, encoding: str | None
) -> Columns:
    """The columns called `names` of a CSV or TSV file, untyped so that `007` stays `007`."""
    if delimiter is not None and not re.fullmatch(r'(?!")[\t -~]', delimiter):
        raise ValueError(f"delimiter must be one ASCII character, not {delimiter!r}")
    data = _as_utf8(data, path, encoding)
    header = _find_header(data, names, path, delimiter)
    places = positions(names, header.names, path)
    body = data[header.size :]
    cells = _read_tidy(body, header, places)
    if cells is None:
        rows = [[row[place] for place in places] for _, row in _rows(body, header, path)]
        cells = [pa.chunked_array([[r[i] for r in rows]], pa.string()) for i in range(len(names))]

    def locate(row: int) -> str:
        line, _ = next(itertools.islice(_rows(body, header, path), row, None))
        return f"line {line}"

    return Columns(dict(zip(names, cells, strict=True)), path, locate, header.delimiter)


def _as_utf8(data: bytes, path: str, encoding: str | None) -> bytes:
    stated = encoding or ("utf-8" if data.startswith(codecs.BOM_UTF8) else wide_encoding(data[:4]))
    if stated or not data.isascii():
        try:
            text = data.decode(stated or "utf-8")
        except LookupError:
            raise ValueError(f"the encoding {encoding!r} is unknown") from None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            problem = f"{path}, line {line}: the text is not {error.encoding}"
            # A file with some UTF-8 in it is damaged or mixed, and no code page would read it.
            if stated or b"\0" in data or not _is_code_page(data):
                raise ValueError(f"{problem}; set encoding to the file's encoding") from None
            warnings.warn(
                f"{problem}, so it is read as cp1252 (Western European Windows); "
                "set encoding to confirm that or to name another",
                stacklevel=5,
            )
            text = data.decode("cp1252")
        data = text.encode()
    if b"\0" in data:
        raise ValueError(f"{path} holds zero bytes, so it is neither text nor Parquet")
    # Joined files have a mark at each seam, and MS-DOS programs end a file with Ctrl-Z.
    return data.replace(codecs.BOM_UTF8, b"").removesuffix(b"\x1a")


def _is_code_page(data: bytes) -> bool:
    undefined = re.search(rb"[\x81\x8d\x8f\x90\x9d]", data)
    utf8_latin = re.search(rb"\xc3[\x80-\xbf]", data)
    return not undefined and not utf8_latin


def _find_header(data: bytes, names: list[str], path: str, delimiter: str | None) -> _Header:
    """The first line, under any delimiter, that holds the most of `names` and the most cells."""
    lines = data[:_MAX_HEADER_BYTES].splitlines(keepends=True)[:_MAX_HEADER_LINE]
    text = [line.decode(errors="replace") for line in lines]
    declared = re.match(rb'"?sep=([\t -~])', data, re.IGNORECASE)
    candidates = delimiter or (declared[1].decode() if declared else _DELIMITERS)
    best, best_score = None, (0, 0)
    for start, candidate in itertools.product(range(len(lines)), candidates):
        reader = csv.reader(text[start:], delimiter=candidate, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error:
            continue
        folded = {cell.casefold() for cell in cells}
        score = (sum(name.casefold() in folded for name in names), sum(map(bool, cells)))
        if score > best_score:
            end = start + reader.line_num
            best, best_score = _Header(cells, candidate, end, sum(map(len, lines[:end]))), score
        if score[0] == len(names):
            break
    if best is None:
        raise ValueError(f"{path} has no header line that names its columns")
    return best


def _read_tidy(body: bytes, header: _Header, places: list[int]) -> list[pa.ChunkedArray] | None:
    """The columns by Arrow's fast reader, or `None` wherever it might disagree with `_rows`."""
    quoted = b'"' in body
    if quoted:
        # Arrow lets a quote that is never closed swallow the following lines without a word.
        ends = rf"\x{ord(header.delimiter):02x}\r\n"
        cell = rf'("([^"]|"")*"| *([^" {ends}][^{ends}]*)?)'
        whole = pa.array([body], pa.large_binary())
        if not pc.match_substring_regex(whole, rf"\A{cell}([{ends}]{cell})*\z")[0].as_py():
            return None
    keys = [str(place) for place in places]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=[str(i) for i in range(len(header.names))]),
            pyarrow.csv.ParseOptions(delimiter=header.delimiter, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(
                include_columns=keys, column_types=dict.fromkeys(keys, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    # Rows that `_rows` may skip: empty ones, and the header again.
    for pattern in ([""] * len(header.names), header.names):
        suspects = table
        for place in places:
            trimmed = pc.utf8_trim_whitespace(suspects[str(place)])
            suspects = suspects.filter(pc.equal(trimmed, pattern[place]))
        if len(suspects):
            return None
    return table.columns


def _rows(body: bytes, header: _Header, path: str) -> Iterator[tuple[int, list[str]]]:
    """Each row of data with its line number. This is the slow reader that explains a failure."""
    stream = io.TextIOWrapper(io.BytesIO(body), "utf-8", newline="")
    reader = csv.reader(stream, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    width = max(i for i, name in enumerate(header.names) if name) + 1
    line = header.lines + 1
    try:
        for cells in reader:
            row = [cell.strip() for cell in cells]
            if any(row) and row != header.names:
                if len(row) < width or any(row[len(header.names) :]):
                    raise ValueError(
                        f"{path}, line {line}: the header has {width} cells, but this line has "
                        f"{len(row)}: {header.delimiter.join(cells)[:80]!r}"
                    )
                yield line, row + [""] * (len(header.names) - len(row))
            line = header.lines + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {line}: a quote is misplaced or never closed ({error})"
        ) from None
