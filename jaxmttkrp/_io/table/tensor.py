"""A table of events or measurements as a labelled tensor."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxmttkrp._tensor.sparse import MAX_ORDER, SparseTensor

if TYPE_CHECKING:
    from jaxmttkrp._io.table.columns import Columns

MISSING_LABEL = "(missing)"


def from_table(
    source: Any,
    modes: Sequence[str],
    value: str | None = None,
    *,
    missing: Literal["error", "drop", "keep"] = "error",
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> SparseTensor:
    """A tensor with a mode for each named column of a table, and its cells as labels.

    Labels are in natural order: numbers by value, then text, with `a2` before `a10`.

    Args:
        source: the path of a CSV, TSV or Parquet file, which may be compressed; a pandas, Polars
            or Arrow frame; or a dict of columns.
        modes: the names of the columns that become modes, at least two.
        value: the column to sum over rows with the same labels. Without it, rows are counted.
        missing: what an empty cell does. `"error"` names it. `"drop"` leaves its row out.
            `"keep"` gives it the label `(missing)`, and leaves out only rows without a value.
            Both say in a warning how many rows that was.
        delimiter: the character between cells. By default the header line tells.
        decimal: the decimal mark of values written as text. By default the values tell.
        encoding: the file's encoding. By default Unicode, or else cp1252 with a warning.

    >>> x = from_table({"shop": ["b", "a", "b"], "month": [10, 2, 10]}, ["shop", "month"])
    >>> x.labels[1].tolist(), x.coords.tolist(), x.values.tolist()
    (['2', '10'], [[0, 0], [1, 1]], [1.0, 2.0])
    """
    # These import pyarrow, which only those who read a table should wait for.
    from jaxmttkrp._io.table.cells import encode_labels, parse_values
    from jaxmttkrp._io.table.sources import read_columns

    names = _checked_names(modes, value)
    if missing not in ("error", "drop", "keep"):
        raise ValueError(f"missing must be 'error', 'drop' or 'keep', not {missing!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    columns = read_columns(source, names, delimiter, encoding)
    if not (count := len(columns.cells[names[0]])):
        raise ValueError(f"{columns.source} has no rows")
    mode_names = names if value is None else names[:-1]
    encoded = [encode_labels(columns, name) for name in mode_names]
    values = np.ones(count) if value is None else parse_values(columns, names[-1], decimal)
    gaps = {name: codes < 0 for name, (codes, _) in zip(mode_names, encoded, strict=True)}
    gaps |= {} if value is None else {names[-1]: np.isnan(values)}
    rows = _rows_to_use(columns, gaps, mode_names, missing)
    indices, labels = zip(*(_compact(codes[rows], text) for codes, text in encoded), strict=True)
    return SparseTensor(np.array(indices).T, values[rows], labels=labels, mode_names=mode_names)


def _checked_names(modes: Sequence[str], value: str | None) -> list[str]:
    if isinstance(modes, str | set) or not np.iterable(modes):
        raise TypeError(f"modes must be a list of column names, not {modes!r}")
    names = [str(mode) for mode in modes]
    if not 2 <= len(names) <= MAX_ORDER:
        raise ValueError(f"a tensor needs from 2 to {MAX_ORDER} mode columns, not {len(names)}")
    names += [] if value is None else [str(value)]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"column {name!r} is named twice among the modes and the value")
    return names


def _rows_to_use(
    columns: "Columns", gaps: dict[str, np.ndarray], modes: list[str], missing: str
) -> np.ndarray | slice:
    """Apply the policy for missing cells, which `gaps` marks in each column."""
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    if not gaps:
        return slice(None)
    affected = np.logical_or.reduce(list(gaps.values()))
    counts = ", ".join(f"{gap.sum():,} in {name!r}" for name, gap in gaps.items())
    if missing == "error":
        row = int(affected.argmax())
        name = next(name for name, gap in gaps.items() if gap[row])
        raise ValueError(
            f"{columns.where(name, row)}: the cell is missing (missing cells: {counts}); "
            "set missing to 'drop' to leave such rows out, or to 'keep' to label them"
        )
    dropped = np.zeros_like(affected)
    for name, gap in gaps.items():
        if missing == "drop" or name not in modes:
            dropped |= gap
    if dropped.all():
        raise ValueError(f"{columns.source}: no row is left (missing cells: {counts})")
    outcomes = [(dropped, "dropped {}"), (affected & ~dropped, f"kept {{}} as {MISSING_LABEL!r}")]
    done = [
        text.format(f"{rows.sum():,} of {len(rows):,} rows")
        for rows, text in outcomes
        if rows.any()
    ]
    warnings.warn(f"{columns.source}: {' and '.join(done)} (missing cells: {counts})", stacklevel=3)
    return ~dropped


def _compact(codes: np.ndarray, labels: list[str]) -> tuple[np.ndarray, list[str]]:
    """Number the labels that are in use without gaps. Code -1 takes the last place."""
    used = np.zeros(len(labels) + 1, dtype=bool)
    used[codes] = True
    kept = [label for label, use in zip([*labels, MISSING_LABEL], used, strict=True) if use]
    return (np.cumsum(used, dtype=np.int32) - 1)[codes], kept
