"""The column of a frame or a dict, whatever it holds, as an Arrow array."""

import contextlib
import datetime
import json
import numbers
import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.spelling import TEXT, as_labels
from jaxmttkrp._util.errors import warn
from jaxmttkrp._util.libraries import is_instance, require

ArrowColumn: TypeAlias = pa.Array | pa.ChunkedArray

_ARROW_REFUSALS = (pa.ArrowException, OverflowError, TypeError)


def to_arrow(column: Any, name: str, timezone: str | None = None) -> pa.ChunkedArray:
    """A column of any library. `timezone` is the caller's, if one was given."""
    if isinstance(column, str):
        raise TypeError(f"column {name!r} must be a list of cells, not the text {column!r}")
    if isinstance(column, Mapping | Set):
        raise TypeError(f"column {name!r} must be a list of cells, not a {type(column).__name__}")
    if is_instance(column, "polars.Series"):
        column = column.to_list() if str(column.dtype) == "Object" else column.to_arrow()
    elif is_instance(column, "pandas.Series") or is_instance(column, "pandas.Index"):
        column = _bins_as_text(column)
    holds_objects = str(getattr(column, "dtype", "object")) == "object"
    if not isinstance(column, ArrowColumn) and not holds_objects:
        with contextlib.suppress(*_ARROW_REFUSALS):
            column = pa.array(column, from_pandas=True)
    if not isinstance(column, ArrowColumn):
        try:
            column = _from_objects(list(column), name, timezone)
        except _ARROW_REFUSALS as error:
            raise TypeError(f"column {name!r} must hold text, numbers or times: {error}") from None
    column = without_extension(column, pa.field(name, column.type))
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def _from_objects(cells: list[object], name: str, timezone: str | None) -> ArrowColumn:
    """Python objects. Those of mixed kinds become text, each as it would be labelled alone.

    Arrow alone would give all the first one's type: it cuts the time off a datetime that follows
    a date, and takes a time without a zone for one in UTC.
    """
    types = set(map(type, cells)) - {type(None)}
    are_numbers = all(issubclass(t, numbers.Number) and t is not bool for t in types)
    if are_numbers or types <= {str, float}:  # pandas marks a gap in text with NaN
        with contextlib.suppress(*_ARROW_REFUSALS):
            return pa.array(cells, from_pandas=True)

    rows_of_kind = defaultdict(list)
    for row, cell in enumerate(cells):
        rows_of_kind[type(cell), _zone_of(cell)].append(row)
    arrays = {
        kind: _of_one_kind([cells[row] for row in rows], name)
        for kind, rows in rows_of_kind.items()
    }
    arrays = {kind: array for kind, array in arrays.items() if array.null_count < len(array)}
    zones = {zone for cls, zone in arrays if issubclass(cls, datetime.date)}
    if len(zones) > 1 and timezone is None:
        warn(
            f"column {name!r} mixes time zones: times that have one are moved to UTC, and any "
            "others are taken as they are written; set timezone to confirm that or to name another"
        )
    pieces = list(arrays.values()) or [pa.nulls(0)]
    if len({piece.type for piece in pieces}) > 1:
        pieces = list(map(as_labels, pieces))
    rows = np.array([row for kind in arrays for row in rows_of_kind[kind]], np.intp)
    places = np.full(len(cells), -1)
    places[rows] = np.arange(len(rows))
    return pa.chunked_array(pieces).take(pa.array(places, mask=places < 0))


def _zone_of(cell: object) -> str | None:
    zone = getattr(cell, "tzinfo", None)
    return zone and str(zone)


def _of_one_kind(cells: Sequence[object], name: str) -> ArrowColumn:
    """Objects of one type and one time zone."""
    first = cells[0]
    if isinstance(first, np.datetime64):  # Arrow lacks most of NumPy's units
        times = np.array(cells)
        return pa.array(times.astype(np.promote_types(times.dtype, "M8[s]")), from_pandas=True)
    if isinstance(first, datetime.time) and first.tzinfo:  # Arrow would drop the zone
        return pa.array(map(str, cells), TEXT)
    try:
        array = pa.array(cells, from_pandas=True)
    except _ARROW_REFUSALS:
        if not isinstance(first, int | uuid.UUID):
            raise
        array = pa.array(map(str, cells), TEXT)  # such as integers beyond 64 bits
    return without_extension(array, pa.field(name, array.type))


def _bins_as_text(column: Any) -> Any:
    """Arrow has no text for the periods of `to_period` and the intervals of `cut`."""
    categories = getattr(column.dtype, "categories", column)
    if not categories.dtype.name.startswith(("period", "interval")):
        return column
    return column.astype("category").array.as_ordered().rename_categories(str)


def without_extension(column: ArrowColumn, field: pa.Field) -> ArrowColumn:
    """UUIDs and pandas's periods as text, and any other extension type as what it stores."""
    # Until pandas has registered its types, they are only named in the field's metadata.
    metadata = field.metadata or {}
    kind = metadata.get(b"ARROW:extension:name", b"").decode()
    details = metadata.get(b"ARROW:extension:metadata")
    if isinstance(column.type, pa.BaseExtensionType):
        kind = column.type.extension_name
        details = column.type.__arrow_ext_serialize__() if kind == "pandas.period" else None
        column = column.cast(column.type.storage_type)
    if kind != "pandas.period" and column.type != pa.binary(16):
        return column
    distinct = column.drop_null().unique()
    if kind == "pandas.period":
        pandas = require("pandas", f"column {field.name!r}, which holds periods,", "pandas")
        frequency = json.loads(details or "")["freq"]
        text = [str(pandas.Period(ordinal=n, freq=frequency)) for n in distinct.to_pylist()]
    else:
        text = [str(uuid.UUID(bytes=cell)) for cell in distinct.to_pylist()]
    return pa.array(text, pa.string()).take(pc.index_in(column, distinct))
