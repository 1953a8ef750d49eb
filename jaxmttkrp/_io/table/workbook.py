"""A sheet of an Excel or OpenDocument workbook, which is read as the CSV that it would give."""

import csv
import dataclasses
import datetime
import io
import warnings
from typing import Any

from jaxmttkrp._io.table.columns import Table
from jaxmttkrp._io.table.delimited import open_delimited
from jaxmttkrp._io.table.layout import SAMPLE_LINES, Wanted
from jaxmttkrp._io.table.options import ReadOptions
from jaxmttkrp._util.libraries import require

# Zip archives, which .xlsx and .ods files are, and the container of .xls files.
WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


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
    # Only a cell that was typed as text can have a decimal comma.
    fractions = any(isinstance(cell, float) and cell % 1 for row in rows for cell in row)
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_text, row) for row in rows)
    with_commas = dataclasses.replace(options, delimiter=",")
    table = open_delimited(iter([text.getvalue().encode()]), path, wanted, with_commas)
    return table._replace(decimal="." if fractions else None)


def _has_header(sheet: Any, wanted: Wanted) -> bool:
    top = ([_as_text(cell).strip() for cell in row] for row in sheet.to_python(nrows=SAMPLE_LINES))
    return any(map(wanted.are_all_in, top))


def _as_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e21:
        return str(int(cell))
    if isinstance(cell, bool):
        return str(cell).lower()
    return cell.isoformat(" ") if isinstance(cell, datetime.datetime) else str(cell)
