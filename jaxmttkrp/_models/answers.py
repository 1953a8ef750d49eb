"""What a labelled model says of rows, and its factors as frames."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.labels import MISSING_LABEL, TEXT, Coded
from jaxmttkrp._io.table.writing import label_field, unused_name
from jaxmttkrp._methods.listing import Keywords
from jaxmttkrp._models.base import Labelled
from jaxmttkrp._models.lookup import UNSEEN, Found, UnseenCount
from jaxmttkrp._tensor.sampling import sample_model
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import checked_choice


class Scored(NamedTuple):
    """A batch of rows, with NaN where there is no answer."""

    found: Found
    predictions: np.ndarray
    surprises: np.ndarray | None


def score_rows(
    m: Labelled,
    table: object,
    unseen: str,
    surprise: bool,
    reading: Keywords,
    all_columns: bool = False,
) -> Iterator[Scored]:
    """Each batch's answers. An unseen label that is not allowed raises once all are counted.

    If the model was fitted to totals of rows, the table's rows are totalled too before their
    surprise is computed.
    """
    checked_choice("unseen", unseen, m.UNSEEN_CHOICES)
    # The index UNSEEN takes the last row, so the typical one goes there.
    factors = [np.vstack([factor, factor.mean(axis=0)]) for factor in m.model.factors]
    model = m.model._replace(factors=factors)
    if surprise and m._of_totals:
        table = m._lookup.tensor(table, reading)
    count = UnseenCount(m.mode_names)
    for found in m._lookup.rows(table, range(len(factors)), reading, surprise, all_columns):
        lacking = count.add(found)
        if count.rows and unseen == "error":
            continue
        linear = sample_model(model, found.indices)
        if unseen == "blank":
            linear[lacking] = np.nan
        surprises = None
        if surprise and found.values is not None:
            known = ~np.isnan(linear) & ~np.isnan(found.values)
            surprises = np.full(len(linear), np.nan)
            surprises[known] = m._likelihood.surprise(
                found.values[known], linear[known], m.dispersion
            )
        yield Scored(found, m._likelihood.prediction(linear), surprises)
    if count.rows and unseen == "error":
        raise ValueError(f"{count}; set unseen (--unseen) to 'blank' or 'typical', or fold them in")


def surprise_of_rows(m: Labelled, table: object, unseen: str, reading: Keywords) -> np.ndarray:
    """One number for each row, also where rows are judged by their totals."""
    pieces = [np.empty(0)]
    for scored in score_rows(m, table, unseen, True, reading):
        pieces.append(np.asarray(scored.surprises))
    surprises = np.concatenate(pieces)
    if not m._of_totals or isinstance(table, SparseTensor):
        return surprises
    # The rows are read again, and found among the totals by their labels.
    totals, modes = _joined(scored.found.labels), range(len(m.mode_names))
    rows = pa.chunked_array(
        _joined(found.labels) for found in m._lookup.rows(table, modes, reading)
    )
    return np.append(surprises, np.nan)[pc.index_in(rows, totals).fill_null(-1).to_numpy()]


def _joined(labels: list[Coded]) -> pa.Array:
    filled = (mode.cells().fill_null(MISSING_LABEL) for mode in labels)
    return pc.binary_join_element_wise(*filled, pa.scalar("\0", TEXT))


def annotated(m: Labelled, scored: Scored) -> pa.Table:
    """The rows as they came, then any display names, the prediction and the surprise."""
    frame = scored.found.frame()
    for mode, (about, indices) in enumerate(zip(m._modes, scored.found.indices, strict=True)):
        if about.display_names:
            names = _display_names(m, mode).take(pa.array(indices, mask=indices == UNSEEN))
            frame = with_column(frame, f"{about.name}_name", names)
    for name, numbers in ("prediction", scored.predictions), ("surprise", scored.surprises):
        if numbers is not None:
            frame = with_column(frame, name, pa.array(numbers, mask=np.isnan(numbers)))
    return frame


def most_surprising(frames: Iterator[pa.Table], count: int) -> Iterator[pa.Table]:
    """One frame, of the rows whose last column is largest."""
    best: list[pa.Table] = []
    for frame in frames:
        both = pa.concat_tables([*best, frame.filter(frame.columns[-1].is_valid())])
        best = [both.take(pc.array_sort_indices(both.columns[-1], order="descending")[:count])]
    yield from best


def factor_frame(m: Labelled, mode: int, base: int) -> pa.Table:
    """A factor's rows with their labels, and its components counted from `base`."""
    frame = label_frame(m, mode)
    for component, column in enumerate(m.model.factors[mode].T, base):
        frame = with_column(frame, f"component_{component}", pa.array(column))
    return frame


def label_frame(m: Labelled, mode: int) -> pa.Table:
    """A mode's labels, and any display names."""
    frame = pa.table([m._lookup.labels[mode]], schema=pa.schema([label_field(m.mode_names[mode])]))
    named = m._modes[mode].display_names
    return with_column(frame, "name", _display_names(m, mode)) if named else frame


def _display_names(m: Labelled, mode: int) -> pa.Array:
    return pa.array(map(m._modes[mode].display_names.get, m._lookup.labels[mode].to_pylist()), TEXT)


def with_column(frame: pa.Table, name: str, column: pa.Array) -> pa.Table:
    """The frame with one more column, under a name that it does not have yet."""
    name = unused_name(name, frame.column_names)
    return frame.append_column(label_field(name) if column.type == TEXT else name, column)
