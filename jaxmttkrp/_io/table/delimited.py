"""The cells of CSV and its relatives, a block at a time and untyped, so that `007` stays `007`."""

import csv
import dataclasses
import functools
import itertools
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxmttkrp._io.encodings import count_lines
from jaxmttkrp._io.table.columns import Batch, Table
from jaxmttkrp._io.table.layout import (
    DOUBLE_COLON,
    SAMPLE_LINES,
    Layout,
    Wanted,
    find_layout,
    is_like_data,
)
from jaxmttkrp._io.table.options import ReadOptions
from jaxmttkrp._util.errors import warn

_CSV_LIMIT_LOCK = threading.RLock()


def open_delimited(
    chunks: Iterator[bytes], path: str, wanted: Wanted, options: ReadOptions
) -> Table:
    """The table in chunks of UTF-8 that end where lines do."""
    start = b""
    while count_lines(start) < SAMPLE_LINES and (chunk := next(chunks, b"")):
        start += chunk
    with _cells_of_any_length():
        layout = find_layout(start, path, wanted, options)
    above = re.match(rb"([^\r\n]*(\r\n?|\n|\Z)){%d}" % layout.lines, start)
    assert above is not None
    chunks = itertools.chain([start[above.end() :]], chunks)
    if layout.delimiter == "::":
        chunks = (chunk.replace(b"::", DOUBLE_COLON.encode()) for chunk in chunks)
        layout = layout._replace(delimiter=DOUBLE_COLON)

    def batches(places: list[int], needed: Sequence[int]) -> Iterator[Batch]:
        line, short_count, first_short = layout.lines + 1, 0, 0
        for text, well_quoted in _whole_rows(chunks, layout.delimiter):
            block = _Block(text, line, layout, path, max(needed) + 1)
            if not (cells := well_quoted and block.read_tidy(places)):
                cells, short_lines = block.read_slowly(places)
                short_count += len(short_lines)
                first_short = first_short or min(short_lines, default=0)
            yield Batch(dict(zip(places, cells, strict=True)), block.locate)
            line += count_lines(text)
        if short_count:
            warn(
                f"{path}, line {first_short}: the last cells are left out ({short_count:,} such "
                f"line{'s' * (short_count > 1)} in all); none of them is needed, but check that "
                "the file is not cut off and that no earlier cell is missing"
            )

    return Table(path, layout.header, batches, layout.delimiter)


def _whole_rows(chunks: Iterator[bytes], delimiter: str) -> Iterator[tuple[bytes, bool]]:
    """Blocks that do not end within a quoted cell, and whether all their quotes are in place."""
    ends = rf"\x{ord(delimiter):02x}\r\n"
    tidy_cell = rf'("([^"]|"")*"| *([^" {ends}][^{ends}]*)?)'
    any_cell = rf'(?: *+"(?:[^"]++|"")*+"|(?! *"))[^{ends}]*+'
    any_rows = re.compile(rf"(?:{any_cell}(?:\x{ord(delimiter):02x}{any_cell})*+[\r\n])*+".encode())

    def well_quoted(text: bytes) -> bool:
        # Arrow lets a quote that is never closed silently swallow the following lines.
        if b'"' not in text:
            return True
        whole = pa.array([text], pa.large_binary())
        pattern = rf"\A{tidy_cell}([{ends}]{tidy_cell})*\z"
        return pc.match_substring_regex(whole, pattern)[0].as_py()

    rest, retry_at = b"", 0
    for chunk in chunks:
        text = rest + chunk
        if len(text) < retry_at:
            end = 0
        elif well_quoted(text):
            yield text, True
            end = len(text)
        elif end := len(rows[0] if (rows := any_rows.match(text)) else b""):
            yield text[:end], well_quoted(text[:end])
        rest = text[end:]
        # Doubling keeps a quote that is never closed from costing a search for each chunk.
        retry_at = retry_at if len(text) < retry_at else 2 * len(rest)
    if rest:
        yield rest, well_quoted(rest)


@dataclasses.dataclass(frozen=True)
class _Block:
    text: bytes
    first_line: int
    layout: Layout
    path: str
    needed_cells: int  # a line may leave out the cells after these

    def read_tidy(self, places: list[int]) -> list[pa.ChunkedArray] | None:
        """The columns by Arrow's fast reader, or `None` wherever it might disagree with `_rows`."""
        header, keys = self.layout.header, [str(place) for place in places]
        if self.layout.delimiter == " " and re.search(rb"(?m)^ |  | \r?$", self.text):
            return None
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(self.text),
                pyarrow.csv.ReadOptions(column_names=[str(i) for i in range(len(header))]),
                pyarrow.csv.ParseOptions(
                    delimiter=self.layout.delimiter, newlines_in_values=b'"' in self.text
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    include_columns=keys,
                    column_types=dict.fromkeys(keys, pa.string()),
                ),
            )
        except pa.ArrowInvalid:
            return None
        # Rows that `_rows` may skip: empty ones, and the header again.
        suspects = table
        for place, key in zip(places, keys, strict=True):
            trimmed = pc.utf8_trim_whitespace(suspects[key])
            name = self._repeated_header[place] if self._repeated_header else ""
            matches = pc.or_(pc.equal(trimmed, ""), pc.equal(trimmed, name))
            if not pc.any(matches).as_py():
                return table.columns
            suspects = suspects.filter(matches)
        return None

    def read_slowly(self, places: list[int]) -> tuple[list[pa.ChunkedArray], list[int]]:
        """The columns, and the lines that leave out their last cells."""
        rows, short_lines, padding = [], [], [""] * len(self.layout.header)
        with _cells_of_any_length():
            for line, row in self._rows():
                if len(row) < self._width:
                    short_lines.append(line)
                row += padding[len(row) :]
                rows.append([row[place] for place in places])
        columns = ([row[i] for row in rows] for i in range(len(places)))
        return [pa.chunked_array([column], pa.string()) for column in columns], short_lines

    def locate(self, row: int) -> str:
        with _cells_of_any_length():
            line, _ = next(itertools.islice(self._rows(), row, None))
        return f"line {line}"

    @functools.cached_property
    def _repeated_header(self) -> list[str]:
        """The header, which concatenated files repeat.

        A header that is all numbers is not looked for, since a row of data may equal it.
        """
        header = self.layout.header
        return header if self.layout.named and not is_like_data(header) else []

    @functools.cached_property
    def _width(self) -> int:
        """The cells up to the last that has a name in the header."""
        return max(i for i, name in enumerate(self.layout.header) if name) + 1

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row of data with its line number. This slow reader explains a failure."""
        header, delimiter, width = self.layout.header, self.layout.delimiter, self._width
        for line, cells in self._records():
            row = [cell.strip() for cell in cells]
            if any(row) and row != self._repeated_header:
                if len(row) < min(width, self.needed_cells) or any(row[len(header) :]):
                    others = "the header has" if self.layout.named else "most lines have"
                    raise ValueError(
                        f"{self.path}, line {line}: {others} {width} cells, but this line has "
                        f"{len(row)}: {delimiter.join(cells)[:80].replace(DOUBLE_COLON, '::')!r}"
                    )
                yield line, row

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        lines, delimiter = self.text.splitlines(keepends=True), self.layout.delimiter
        start = 0
        while start < len(lines):
            first, rest = start, (lines[i].decode() for i in range(start, len(lines)))
            reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                for cells in reader:
                    yield self.first_line + start, cells
                    start = first + reader.line_num
            except csv.Error as error:
                # Programs that write tabs or bars seldom quote cells, so the quote is part of the
                # text, as in `"Weird Al" Yankovic`.
                cells = lines[start].decode().split(delimiter)
                if delimiter in ",; " or len(cells) != len(self.layout.header):
                    raise ValueError(
                        f"{self.path}, line {self.first_line + start}: a quote is misplaced or "
                        f"never closed ({error})"
                    ) from None
                yield self.first_line + start, cells
                start += 1


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the csv module's limit, which holds for the whole process, and then put it back."""
    with _CSV_LIMIT_LOCK:
        limit = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(limit)
