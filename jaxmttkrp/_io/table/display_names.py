"""Names to show for ids, from a second table."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxmttkrp._io.table.columns import Column
from jaxmttkrp._io.table.labels import MISSING_LABEL, read_labels
from jaxmttkrp._io.table.layout import Wanted
from jaxmttkrp._io.table.options import ReadOptions, find_mode
from jaxmttkrp._io.table.sources import open_table
from jaxmttkrp._io.table.spelling import TEXT, as_labels, find_labels
from jaxmttkrp._util.errors import HeaderWarning, silenced


def read_display_names(
    given: Mapping[str, object],
    mode_names: Sequence[str],
    labels: Sequence[Any],
    code_page: str | None,
    known: Mapping[str, Mapping[str, str]] | None = None,
) -> dict[str, dict[str, str]]:
    """By mode and then by label, the names `known` and those that `from_table`'s `names` gives."""
    if not isinstance(given, Mapping):
        raise TypeError(f"names must be a dict from a mode's name to a table, not {given!r}")
    found = {}
    for mode, source in given.items():
        wanted = set(labels[find_mode(mode_names, str(mode), "names")].tolist()) - {MISSING_LABEL}
        read = _read(source, wanted, code_page)
        found[str(mode)] = names = {**(known or {}).get(str(mode), {}), **read}
        if not read:
            raise ValueError(
                f"the names for {mode!r} have none of its labels, such as {min(wanted)!r}, as an "
                "id; give the table's columns of ids and of names"
            )
        if unnamed := wanted - names.keys():
            warnings.warn(
                f"{len(unnamed):,} of the {len(wanted):,} labels of {mode!r} have no name, such as "
                f"{min(unnamed)!r}, and are shown as they are",
                stacklevel=3,
            )
    return found


def _read(source: object, wanted: set[str], code_page: str | None) -> dict[str, str]:
    source, *columns = source if isinstance(source, tuple) else (source, 1, 2)
    if len(columns) != 2:
        raise ValueError("names takes a table, or (table, column of ids, column of names)")
    if isinstance(source, Mapping) and not any(map(np.ndim, source.values())):
        source = {"id": list(map(str, source)), "name": list(source.values())}
    columns = [str(column) for column in columns]
    by_place = all(map(str.isdigit, columns))
    options = ReadOptions(header=not by_place)
    names: dict[str, str] = {}
    known = pa.array(sorted(wanted), TEXT)
    # Read as a row, a header names an id that no mode has, which does no harm.
    with silenced(HeaderWarning):
        spellings = [] if by_place else [[column] for column in columns]
        with open_table(source, Wanted(spellings), options, code_page) as table:
            places = [table.place(column, columns) for column in columns]
            for batch in table.batches(list(dict.fromkeys(places)), places):
                ids, shown = (table.column(batch, place) for place in places)
                labels = known.take(find_labels(_text(ids), known)).to_pylist()
                for row, (label, name) in enumerate(
                    zip(labels, _text(shown).to_pylist(), strict=True)
                ):
                    if name and label is not None and names.setdefault(label, name) != name:
                        raise ValueError(f"{ids.quote(row)} is both {names[label]!r} and {name!r}")
    return names


def _text(column: Column) -> pa.Array:
    return as_labels(read_labels(column).cells())
