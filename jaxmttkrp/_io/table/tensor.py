"""A table of events or measurements as a labelled tensor."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from jaxmttkrp._io.table.options import ReadOptions, meanings
from jaxmttkrp._tensor.sparse import MAX_ORDER, SparseTensor


def from_table(
    source: object,
    modes: Sequence[str | int],
    value: str | int | None = None,
    *,
    missing: Literal["error", "drop", "keep"] = "error",
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    aggregate: Literal["sum", "mean", "last", "max", "min", "any"] | None = None,
    dates: str | Mapping[str, str] | None = None,
    timezone: str | None = None,
    since: object = None,
    until: object = None,
    min_events: int | Mapping[str, int] = 1,
    names: Mapping[str, object] | None = None,
) -> SparseTensor:
    """A tensor with a mode for each named column of a table, and its cells as labels.

    Labels are in natural order: numbers by value, then text, with `a2` before `a10`.

    Args:
        source: the path of a CSV, TSV, Excel or Parquet file, which may be compressed, or of a
            folder of Parquet files; a pandas, Polars or Arrow frame; or a dict of columns.
        modes: at least two of `[NAME=]COLUMN[:UNIT]`. A unit reads the column as times: `year`,
            `quarter`, `month`, `week`, `day` and `hour` give every period from the first to the
            last, and `month-of-year`, `weekday` and `hour-of-day` a whole cycle.
        value: the column of values. Without it, rows are counted.
        missing: what an empty cell does. `"error"` names it. `"drop"` leaves its row out.
            `"keep"` gives it the label `(missing)`, and leaves out only rows without a value.
            Both say in a warning how many rows that was.
        delimiter: the character between cells. By default the first lines tell.
        decimal: the decimal mark of values written as text. By default the values tell.
        encoding: the file's encoding. By default Unicode, or else cp1252 with a warning.
        header: `False` for a table without one, whose columns are then named 1, 2, ….
            `True` confirms a header that looks like data.
        sheet: the name of a workbook's sheet. By default the first that has the columns.
        aggregate: what to make of the values of rows with the same labels. By default they are
            summed, and `cp_complete` warns of that. `"any"` gives 1 if some value is not zero, or
            if there is no column of values, and otherwise 0.
        dates: how times are written where their cells leave a doubt, for all columns or by
            column: `"day-first"`, `"month-first"` or `"year-first"`; `"seconds"`,
            `"milliseconds"`, `"microseconds"` or `"nanoseconds"` since 1970; or `"spreadsheet"`.
        timezone: the zone, such as `"Europe/Paris"`, to which times that state one are moved. By
            default UTC, or a timestamp column's own. Other times stay as they are written.
        since: leave out rows before this year, month or day, such as `"2024-01"`.
        until: leave out rows after it.
        min_events: drop labels with fewer rows than this, in all modes but those of time or by
            mode, until every label that is left has enough. A warning counts what went.
        names: by mode, what to show for its labels: a dict, a table whose first two columns are
            ids and names, or `(table, column of ids, column of names)`.

    >>> rows = {"shop": ["b", "a", "b"], "day": ["2024-03-09", "2024-01-31", "2024-03-10"]}
    >>> x = from_table(rows, ["shop", "day:month"])
    >>> x.labels[1].tolist(), x.coords.tolist(), x.values.tolist()
    (['2024-01', '2024-02', '2024-03'], [[0, 0], [1, 2]], [1.0, 2.0])
    """
    # These import pyarrow, which only those who read a table should wait for.
    from jaxmttkrp._io.table.assembly import assemble
    from jaxmttkrp._io.table.display_names import read_display_names
    from jaxmttkrp._io.table.rows import read_rows

    if isinstance(modes, str | set) or not np.iterable(modes):
        raise TypeError(f"modes must be a list of column names, not {modes!r}")
    specs = [meanings(str(mode)) for mode in modes]
    if not 2 <= len(specs) <= MAX_ORDER:
        raise ValueError(f"a tensor needs from 2 to {MAX_ORDER} mode columns, not {len(specs)}")
    if value is None and aggregate not in (None, "sum", "any"):
        raise ValueError(f"aggregate {aggregate!r} needs a column of values")
    options = ReadOptions(
        header, delimiter, encoding, sheet, decimal, dates, timezone, missing, aggregate
    )
    with read_rows(source, specs, None if value is None else str(value), options) as reader:
        for column in dates if isinstance(dates, Mapping) else ():
            reader.table.place(str(column))
        x = assemble(reader, min_events, since, until)
    if names is not None:
        shown = read_display_names(names, x.mode_names or (), x.labels, encoding)
        x.origin = x.origin._replace(display_names=shown)
    return x
