"""A sheet of an Excel or OpenDocument workbook, which is read as the CSV that it would give."""

import csv
import dataclasses
import datetime
import io
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxmttkrp._io.table.columns import Table
from jaxmttkrp._io.table.delimited import open_delimited
from jaxmttkrp._io.table.layout import SAMPLE_LINES, Wanted
from jaxmttkrp._io.table.options import ReadOptions
from jaxmttkrp._util.libraries import require

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

# Zip archives, which .xlsx and .ods files are, and the container of .xls files.
WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A spreadsheet keeps 15 digits of a number.
_ROUNDED_FROM = 1e15
_HALF_SECOND = datetime.timedelta(seconds=0.5)
# Rounding errors that add up as times are filled down a column stay well below this.
_MOST_DRIFT = datetime.timedelta(seconds=0.1)

_Rows = list[list[object]]
_Range = tuple[tuple[int, int], tuple[int, int]]  # the row and column of the first and last cells


def open_workbook(
    file: io.BufferedReader, path: str, wanted: Wanted, options: ReadOptions
) -> Table:
    """The sheet that the options name, or else the first visible one with the columns."""
    calamine = require("python_calamine", f"{path}, a workbook or zip archive,", "jaxmttkrp[xlsx]")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(file.read()))
        if options.sheet is not None and options.sheet not in book.sheet_names:
            raise ValueError(f"{path} has no sheet {options.sheet!r}, only {book.sheet_names}")
        visible = [
            s.name for s in book.sheets_metadata if s.visible == calamine.SheetVisibleEnum.Visible
        ]
        names = visible if options.sheet is None else [options.sheet]
        sheets = [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.height]
        sheets = [sheet for sheet in sheets if _has_header(sheet, wanted)] or sheets
        rows = sheets[0].to_python(skip_empty_area=False) if sheets else []
        merged = (sheets[0].merged_cell_ranges or []) if sheets else []
    except calamine.CalamineError as error:
        raise ValueError(
            f"{path} is not a readable workbook ({error}); if it is a zip archive, unpack it"
        ) from None
    if len(sheets) > 1:
        warnings.warn(
            f"{path}: of the sheets {[sheet.name for sheet in sheets]}, the first is read; "
            "set sheet (--sheet) to confirm that or to name another",
            stacklevel=2,
        )
    label_warnings, value_warnings = _fill_merged(rows, merged, wanted)
    for place in range(len(rows[0]) if rows else 0):
        _round_times(rows, place)
        if any(isinstance(row[place], float) and abs(row[place]) >= _ROUNDED_FROM for row in rows):
            label_warnings[place] = (
                "holds numbers of over 15 digits, which a spreadsheet rounds, so different ids may "
                "have become one; store them as text"
            )
    # Only a cell that was typed as text can have a decimal comma.
    fractions = any(isinstance(cell, float) and cell % 1 for row in rows for cell in row)
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_text, row) for row in rows)
    with_commas = dataclasses.replace(options, delimiter=",")
    table = open_delimited(iter([text.getvalue().encode()]), path, wanted, with_commas)
    return table._replace(
        decimal="." if fractions else None,
        label_warnings=label_warnings,
        value_warnings=value_warnings,
    )


def _fill_merged(
    rows: _Rows, merged: Sequence[_Range], wanted: Wanted
) -> tuple[dict[int, str], dict[int, str]]:
    """Give merged cells what their range shows, and return the warnings for labels and values."""
    merged = [(a, b) for a, b in merged if a[0] < len(rows) and a[1] < len(rows[0])]
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:
            row[left] = rows[top][left]
    headers = (n for n, row in enumerate(rows[:SAMPLE_LINES]) if _is_header(row, wanted))
    header = next(headers, -1)
    label_warnings: dict[int, str] = {}
    value_warnings: dict[int, str] = {}
    for (top, left), (bottom, right) in merged:
        if top <= header:  # a title or a heading, whose lower rows are not data
            for row in rows[header + 1 : bottom + 1]:
                row[:] = [""] * len(row)
        elif (shown := rows[top][left]) != "":
            places = range(left, min(right + 1, len(rows[0])))
            for row in rows[top : bottom + 1]:
                row[left : places.stop] = [shown] * len(places)
            cause = f"has a merged cell in line {top + 1}, whose {_as_text(shown)!r} is taken for"
            for place in places:
                value_warnings.setdefault(place, f"{cause} each cell that it covers")
            for place in places[1:]:
                label_warnings.setdefault(place, f"{cause} each column that it covers")
    return label_warnings, value_warnings


def _round_times(rows: _Rows, place: int) -> None:
    """Round a column's times to the second, as a spreadsheet shows them.

    A time is stored as a fraction of a day, and often falls a moment short of the hour that it
    shows. A column whose times differ within a second really has fractions, and keeps them.
    """
    times = {}
    for number, row in enumerate(rows):
        if isinstance(cell := row[place], datetime.time):
            times[number] = datetime.datetime.combine(datetime.date.min, cell)
        elif isinstance(cell, datetime.datetime) and cell.date() < datetime.date.max:
            times[number] = cell
    rounded = {n: (time + _HALF_SECOND).replace(microsecond=0) for n, time in times.items()}
    examples = {rounded[number]: time for number, time in times.items()}
    if all(abs(time - examples[rounded[n]]) < _MOST_DRIFT for n, time in times.items()):
        for number, time in rounded.items():
            has_date = isinstance(rows[number][place], datetime.datetime)
            rows[number][place] = time if has_date else time.time()


def _has_header(sheet: "CalamineSheet", wanted: Wanted) -> bool:
    return any(_is_header(row, wanted) for row in sheet.to_python(nrows=SAMPLE_LINES))


def _is_header(row: Sequence[object], wanted: Wanted) -> bool:
    return wanted.are_all_in([_as_text(cell).strip() for cell in row])


def _as_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e21:
        return str(int(cell))
    if isinstance(cell, bool):
        return str(cell).lower()
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.date) else str(cell)
