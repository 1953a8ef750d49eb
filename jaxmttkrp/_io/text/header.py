"""Telling the text formats apart by the lines above their entries."""

import re
import warnings

from jaxmttkrp._io.raw_entries import Header, check_order
from jaxmttkrp._io.text.lines import Lines, is_number, shown

TABLE_ADVICE = (
    "to read a table, name its mode columns: --modes a,b,c [--value COLUMN] on the command line, "
    "or from_table in Python"
)

_MAX_TITLE_LINES = 20
# Dates and times do not count as numbers here, since titles may contain them.
_LIKE_A_NUMBER = re.compile(rb"(?!\d+[-:/]\d)[\"']?[+-]?\.?\d")
_BASE_FLAGS = {b"": None, b"indices-start-at-zero": 0, b"indices-start-at-one": 1}
_OTHER_TYPES = {
    b"tensor": "a dense tensor; only sparse tensor files are read",
    b"matrix": "a dense matrix; only sparse tensor files are read",
    b"facmatrix": "a dense matrix; only sparse tensor files are read",
    b"ktensor": "a ktensor model, not a tensor; load_model reads it",
}


class EmptyFileError(ValueError):
    """A text file has nothing but blank lines and comments, so not even its order is known."""


def read_header(lines: Lines) -> tuple[Header, bytes]:
    """The header, and the first line of entries if it took that line to tell the format."""
    fields, titles = _skip_titles(lines)
    if fields[0].lower() == b"sptensor":
        return _sptensor(lines, b" ".join(fields[1:]).lower()), b""
    if len(fields) > 2:
        check_order(len(fields) - 1, lines.place)
        if fields == [b"%d" % column for column in range(len(fields))]:
            warnings.warn(
                f"{lines.place}: read as an entry; remove it if it numbers the columns",
                stacklevel=2,
            )
        above = [word.decode(errors="replace") for word in titles[-1]] if titles else []
        names = (
            tuple(above)
            if len(above) == len(fields) and not any(map(is_number, titles[-1]))
            else None
        )
        return Header(lines.path, "frostt", len(fields) - 1, column_names=names), lines.text

    # No entry has fewer than three fields, so this is "N" (ParTI) or "N nnz" (MLIR).
    try:
        order, *nnz = lines.counts("an entry, or a header with the order", len(fields), fields)
        check_order(order, lines.place)
        shape = _shape(lines, order)
    except ValueError as error:
        raise ValueError(f"{error} (a first line of under three fields starts a header)") from None
    if nnz:
        return Header(lines.path, "mlir", order, shape, nnz[0]), b""
    width = len(lines.fields("the first entry"))
    if width != order + 1 and titles and len(titles[-1]) == 1:
        raise lines.error(f"not an entry, and the file's type, {shown(titles[-1][0])}, is unknown")
    return Header(lines.path, "parti", order, shape), lines.text


def _skip_titles(lines: Lines) -> tuple[list[bytes], list[list[bytes]]]:
    """The first line that belongs to the tensor, and the lines of words above it."""
    titles: list[list[bytes]] = []
    doubts: list[tuple[int, int]] = []
    for fields in lines:
        word = fields[0].lower()
        if word in _OTHER_TYPES and len(fields) == 1:
            if len(following := lines.fields("its order")) == 1 and following[0].isdigit():
                raise ValueError(f"{lines.path}: this is {_OTHER_TYPES[word]}")
            fields, word = following, following[0].lower()
        cells = re.split(rb"[,;|]", b"".join(fields))
        if len(fields) == 1 and len(cells) > 2 and any(map(is_number, cells)):
            raise lines.error(f"the fields are not separated by blanks; {TABLE_ADVICE}")
        # A damaged entry is still mostly numbers, and must not pass for a title.
        numbers = sum(_LIKE_A_NUMBER.match(field) is not None for field in fields)
        if word == b"sptensor" or 2 * numbers > len(fields):
            if len(fields) > 1 and any(field.endswith((b",", b";")) for field in fields):
                raise lines.error(f"the fields are not separated by blanks; {TABLE_ADVICE}")
            for number, width in doubts:
                if width <= len(fields):
                    warnings.warn(f"{lines.path}, line {number}: skipped as a title", stacklevel=2)
            return fields, titles
        titles.append(fields)
        if numbers:
            doubts.append((lines.number, len(fields)))
        if len(titles) > _MAX_TITLE_LINES:
            break
    if titles:
        raise ValueError(f"{lines.path}: the lines are not indices and a value; {TABLE_ADVICE}")
    raise EmptyFileError(f"{lines.path}: the file holds no nonzeros")


def _sptensor(lines: Lines, flag: bytes) -> Header:
    if flag not in _BASE_FLAGS:
        raise lines.error(f"{shown(flag)} after 'sptensor' is not known")
    (order,) = lines.counts("the order", 1)
    check_order(order, lines.place)
    shape = _shape(lines, order)
    (nnz,) = lines.counts("the number of nonzeros", 1)
    return Header(lines.path, "sptensor", order, shape, nnz, _BASE_FLAGS[flag])


def _shape(lines: Lines, order: int) -> tuple[int, ...]:
    shape = tuple(lines.counts("the shape", order))
    if 0 in shape:
        raise lines.error("a mode has length 0")
    return shape
