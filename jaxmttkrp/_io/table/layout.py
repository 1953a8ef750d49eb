"""Finding the delimiter of a text table, its header, and the line where its rows start."""

import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxmttkrp._io.table.columns import numbered
from jaxmttkrp._io.table.options import ReadOptions
from jaxmttkrp._util.errors import HeaderWarning, warn

# Readers split at one character, so the `::` of the larger MovieLens files is replaced by this.
DOUBLE_COLON = "\x01"
SAMPLE_LINES = 200

_DELIMITERS = ",;\t|"
_MAX_HEADER_LINE = 100
# The start of a cell is enough to find the layout, and Python's csv module refuses long ones.
_LONG_RUN = re.compile(r'([^\s",;|:]{1000})[^\s",;|:]+')
_NUMBER_OR_DATE = re.compile(r"[-+−]?[.,]?\d[-+\d.,:/ TZeE]*")
_NO_HEADER = "give --no-header (header=False), which names the columns 1, 2, ..."


class Wanted(NamedTuple):
    """For each column that a reader needs, the names that it may have."""

    spellings: Sequence[Sequence[str]]

    def count_in(self, cells: Sequence[str]) -> int:
        """How many of the columns these cells name."""
        folded = {cell.casefold() for cell in cells}
        return sum(any(name.casefold() in folded for name in names) for names in self.spellings)

    def are_all_in(self, cells: Sequence[str]) -> bool:
        """Whether these cells are the header."""
        return 0 < self.count_in(cells) == len(self.spellings)


class Layout(NamedTuple):
    """What the first lines of a file tell about the rest."""

    delimiter: str
    header: list[str]
    named: bool  # whether the header is a line of the file
    lines: int  # above the first row


class _Line(NamedTuple):
    cells: list[str]
    start: int
    end: int  # more than `start + 1` if a quoted cell holds a line break


def find_layout(start: bytes, path: str, wanted: Wanted, options: ReadOptions) -> Layout:
    """The layout of a file, from its first lines.

    It warns of any line it skips that may be data.
    """
    sample = re.finditer(rb"[^\r\n]*(\r\n?|\n)|[^\r\n]+", start)
    text = [_LONG_RUN.sub(r"\1", m[0].decode()) for m in itertools.islice(sample, SAMPLE_LINES)]
    stated = options.delimiter
    if declared := re.match(r'"?sep=([\t -~])', "".join(text[:1]), re.IGNORECASE):
        stated, text[0] = stated or declared[1], "\n"
    splits = {
        mark: _split(text, mark) for mark in ([stated] if stated else [*_DELIMITERS, "::", " "])
    }
    if not any(splits.values()):
        raise ValueError(f"{path} has no header line and no rows")

    named = [
        (line.start, order, mark, line)
        for order, (mark, lines) in enumerate(splits.items())
        for line in lines[:_MAX_HEADER_LINE]
        if wanted.are_all_in(line.cells)
        # A title may mention every column.
        and (mark != " " or stated or mark == _likeliest_delimiter(splits, None))
    ]
    if named:
        *_, mark, line = min(named)
        _check_above_header(splits[mark], line, path, options)
        return Layout(mark, line.cells, True, line.end)

    mark = _likeliest_delimiter(splits, path if options.header is False else None)
    lines = splits[mark]
    width = _usual_width(lines)
    full = [line for line in lines if len(line.cells) == width]
    if options.header is False:
        _check_above_rows(lines, full, path)
        return Layout(mark, numbered(width), False, full[0].start)
    # A column is missing. The likeliest header is still needed, for the error message.
    filled = [line for line in full if 2 * sum(map(bool, line.cells)) > width] or full
    above_data = itertools.takewhile(lambda line: not _shares_numbers(line, filled[-1]), filled)
    top = [filled[0]] if not any(_numbers(filled[-1])) else list(above_data)
    if not top and not options.header and not wanted.count_in(filled[0].cells):
        names = ", ".join(repr(names[-1]) for names in wanted.spellings)
        raise ValueError(
            f"{path} has no header line that names {names}; if it has none, {_NO_HEADER}"
        )
    line = max(top or filled[:1], key=lambda line: wanted.count_in(line.cells))
    return Layout(mark, line.cells, True, line.end)


def stored_header(names: Sequence[object], wanted: Wanted, options: ReadOptions) -> list[str]:
    """The header of a frame or a Parquet file, whose columns always have names."""
    header = [str(name) for name in names]
    # Names that could have matched and do not are an error, or columns might be swapped unnoticed.
    both_named = (
        any(wanted.spellings) and all(wanted.spellings) and not all(map(str.isdigit, header))
    )
    named = options.header is not False or both_named
    return header if named else numbered(len(header))


def _split(text: list[str], mark: str) -> list[_Line]:
    """The lines that hold anything. One with an open quote is taken alone, as a title would be."""
    if mark == "::":
        text, mark = [line.replace(mark, DOUBLE_COLON) for line in text], DOUBLE_COLON
    elif mark == " ":
        text = [re.sub(r" +$", "", line.rstrip("\r\n")) for line in text]
    lines, start = [], 0
    while start < len(text):
        reader = csv.reader(text[start:], delimiter=mark, skipinitialspace=True, strict=True)
        try:
            cells, end = next(reader), start + reader.line_num
        except csv.Error:
            cells, end = text[start].split(mark), start + 1
        if any(cells := [cell.strip() for cell in cells]):
            lines.append(_Line(cells, start, end))
        start = end
    return lines


def _usual_width(lines: list[_Line]) -> int:
    """The commonest number of cells, and among equals that of the last line: titles come first."""
    widths = Counter(len(line.cells) for line in reversed(lines) if len(line.cells) > 1)
    return widths.most_common(1)[0][0] if widths else 1


def _likeliest_delimiter(splits: dict[str, list[_Line]], doubt_in: str | None) -> str:
    """The delimiter that gives the most lines the same number of cells.

    If a file's name is given, an ambiguous choice raises an error that names the file.
    """

    def score(mark: str) -> tuple[bool, float, bool, int]:
        lines, width = splits[mark], _usual_width(splits[mark])
        share = sum(len(line.cells) == width > 1 for line in lines) / max(len(lines), 1)
        # Decimal commas and spaces stand in every line of many files that they do not delimit.
        commas = [cell for line in lines[1:] or lines for cell in line.cells if "," in cell]
        decimal = mark != "," and all(re.fullmatch(r"[-+−]?[\d.' ]*,\d+", c) for c in commas)
        return share > 0.5 and mark != " ", share, mark == "\t" or (decimal and any(commas)), width

    ranked = sorted(splits, key=score, reverse=True)
    if doubt_in and ranked[1:] and score(ranked[0]) == score(ranked[1]) and score(ranked[0])[1]:
        raise ValueError(
            f"{doubt_in}: both {ranked[0]!r} and {ranked[1]!r} may part the cells; set delimiter"
        )
    return ranked[0]


def _numbers(line: _Line) -> list[bool]:
    return [_NUMBER_OR_DATE.fullmatch(cell) is not None for cell in line.cells]


def _shares_numbers(line: _Line, row: _Line) -> bool:
    """Whether a line has a number or a date in a column where a row of data has one."""
    return any(a and b for a, b in zip(_numbers(line), _numbers(row), strict=False))


def _check_above_header(lines: list[_Line], header: _Line, path: str, options: ReadOptions) -> None:
    """Warn or raise if the header, or anything above it, looks like the rows below it."""
    place = lines.index(header)
    row = lines[min(place + 1, len(lines) - 1)]
    like_data = [
        line.start + 1
        for line in lines[:place]
        if len(line.cells) == len(row.cells)
        and sum(map(bool, line.cells)) > 1
        and (_shares_numbers(line, row) or not any(_numbers(row)))
    ]
    taken = f"{path}, line {header.start + 1}"
    doubtful = options.header is None and is_like_data(header.cells)
    if doubtful and like_data:
        raise ValueError(
            f"{taken} holds the names that were asked for, but it and the lines above it look like "
            f"data; if there is no header, {_NO_HEADER}"
        )
    if doubtful:
        warnings.warn(
            f"{taken} is taken as the header, though it looks like data; if it is data, "
            f"{_NO_HEADER}, and if not, --header (header=True)",
            stacklevel=2,
        )
    elif like_data:
        warnings.warn(
            f"{taken} is the header, so {len(like_data)} line{'s' * (len(like_data) > 1)} above it "
            f"that may be data went unread, from line {like_data[0]} on",
            stacklevel=2,
        )


def is_like_data(header: Sequence[str]) -> bool:
    """Whether at least half of a header's names are numbers or dates."""
    names = list(filter(None, header))
    return 2 * sum(_NUMBER_OR_DATE.fullmatch(name) is not None for name in names) >= len(names)


def _check_above_rows(lines: list[_Line], full: list[_Line], path: str) -> None:
    """Warn if a file that is said to have no header starts with anything but comments."""
    first, last = full[0], full[-1]
    for line in lines[: lines.index(first)]:
        if not line.cells[0].startswith(("#", "%", "//")):
            warnings.warn(
                f"{path}, line {line.start + 1}: skipped as a title, since it does not have the "
                f"{len(first.cells)} cells of a row",
                stacklevel=2,
            )
    if not any(_numbers(first)) and all(
        _shares_numbers(line, last) for line in full[1:] or [first]
    ):
        warn(
            f"{path}, line {first.start + 1}: read as a row, though it looks like a header",
            HeaderWarning,
        )
