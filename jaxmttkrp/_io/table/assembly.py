"""From the rows of an open table to a tensor: its entries, and the labels of its modes."""

import warnings
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.labels import MISSING_LABEL, look_alikes, natural_order
from jaxmttkrp._io.table.options import ModeSpec, find_mode
from jaxmttkrp._io.table.periods import CYCLE_LABELS, period_labels
from jaxmttkrp._io.table.rows import RowReader
from jaxmttkrp._io.table.selection import Selection
from jaxmttkrp._io.table.spelling import as_labels
from jaxmttkrp._io.table.times import are_dates_out_of_order
from jaxmttkrp._io.table.totals import Events, Totals
from jaxmttkrp._tensor.origin import Origin
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import checked_int
from jaxmttkrp._util.threads import take

# Over two centuries of hours.
MAX_PERIODS = 2_000_000


def assemble(
    reader: RowReader,
    min_events: int | Mapping[str, int] = 1,
    since: object = None,
    until: object = None,
) -> SparseTensor:
    """Read all rows, and combine those with the same labels."""
    modes, source = reader.modes, reader.table.source
    names = [spec.name for spec in modes]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two modes are named {repeated[0]!r}")
    least = _least_events(min_events, modes)
    # Whether any row is not zero is the maximum of zeros and ones.
    is_binary = reader.options.aggregate == "any"
    aggregate = "max" if is_binary else reader.options.aggregate or "sum"
    dtype = np.dtype(np.float32)
    selection = Selection(reader, since, until)
    totals = Totals(
        aggregate, count_rows=reader.value is None or aggregate == "mean" or max(least) > 1
    )
    for rows in reader:
        values = (
            np.sign(np.abs(rows.values)) if is_binary and rows.values is not None else rows.values
        )
        totals.add(rows.modes, values, selection.choose(rows))
        ordered = [mode.ordered for mode in rows.modes]
        dtype = np.promote_types(dtype, float if values is None else values.dtype)
    selection.report()
    events, keys = totals.gathered()
    del totals, rows, values

    for mode, spec in enumerate(modes):
        places, keys[mode] = _in_order(keys[mode], spec, ordered[mode])
        # From here on, the missing label comes last.
        events.columns[mode] = take(
            np.append(len(keys[mode]), places).astype(np.int32), events.columns[mode]
        )
    events = events.combined([len(mode) + 1 for mode in keys], aggregate)
    if max(least) > 1:
        events = _without_rare(events, least, names, source)

    coords = np.empty((len(events.columns[0]), len(modes)), np.int32, order="F")
    labels = []
    for mode, spec in enumerate(modes):
        coords[:, mode], text = _indices(
            events.columns[mode], keys[mode], spec, ordered[mode], source
        )
        labels.append(text)
    values = events.values
    if values is None:
        values = np.sign(events.counts) if is_binary else events.counts
    with np.errstate(over="ignore"):
        values = (values / events.counts if aggregate == "mean" else values).astype(
            dtype, copy=False
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{source}: rows with the same labels sum to infinity in {dtype}")
    x = SparseTensor(coords, values, list(map(len, labels)), labels=labels, mode_names=names)
    used = selection.used if events.rows is None else int(events.rows.sum())
    x.origin = Origin(used - x.nnz, reader.recipe())
    return x


def _least_events(given: int | Mapping[str, int], modes: list[ModeSpec]) -> list[int]:
    if not isinstance(given, Mapping):
        count = checked_int("min_events", given, 1)
        return [1 if spec.unit else count for spec in modes]
    least = [1] * len(modes)
    for name, count in given.items():
        mode = find_mode([spec.name for spec in modes], str(name), "min_events")
        if modes[mode].unit:
            raise ValueError(f"min_events: {name!r} is a mode of time, which keeps all its periods")
        least[mode] = checked_int("min_events", count, 1)
    return least


def _in_order(keys: pa.Array, spec: ModeSpec, ordered: bool) -> tuple[np.ndarray, pa.Array]:
    """Each key's place among the sorted labels or periods, which several keys may share."""
    if spec.unit:
        numbers, places = np.unique(keys.to_numpy(), return_inverse=True)
        return places, pa.array(numbers)
    text = as_labels(keys)
    labels = text.drop_null().unique()
    if not ordered and (pa.types.is_timestamp(keys.type) or pa.types.is_time(keys.type)):
        labels = text.take(pc.sort_indices(keys)).drop_null().unique()
    elif not ordered:
        labels = labels.take(natural_order(labels))
    return pc.index_in(text, labels).fill_null(0).to_numpy(), labels


def _without_rare(events: Events, least: list[int], names: list[str], source: str) -> Events:
    """Drop the indices that have too few events.

    That takes events from the indices of other modes, so it repeats until all have enough.
    """
    before = events
    while len(counts := events.counts):
        rare = np.zeros(len(counts), bool)
        for column, count in zip(events.columns, least, strict=True):
            rare |= count > 1 and (np.bincount(column, counts) < count)[column]
        if not rare.any():
            break
        events = events.select(~rare)
    else:
        raise ValueError(f"{source}: no row is left once labels with too few events are dropped")
    if events is not before:
        old, new = ([np.count_nonzero(np.bincount(c)) for c in e.columns] for e in (before, events))
        labels = ", ".join(
            f"{a - b:,} of {a:,} in {name!r}"
            for name, a, b in zip(names, old, new, strict=True)
            if a > b
        )
        total, left = int(before.counts.sum()), int(counts.sum())
        warnings.warn(
            f"{source}: dropped {total - left:,} of {total:,} rows for labels with too few "
            f"events (labels that went: {labels})",
            stacklevel=4,
        )
    return events


def _indices(
    codes: np.ndarray, keys: pa.Array, spec: ModeSpec, ordered: bool, source: str
) -> tuple[np.ndarray, list[str]]:
    """A mode's indices and labels: those in use, or all periods from the first to the last."""
    used = np.zeros(len(keys) + 1, bool)
    used[codes] = True
    if spec.unit is None:
        kept = keys.filter(used[:-1])
        if not ordered and are_dates_out_of_order(kept):
            warnings.warn(
                f"{source}: the dates in column {spec.column!r} are sorted as text, not by time; "
                f"name the mode '{spec.column}:day', or with another unit, to read them as dates",
                stacklevel=4,
            )
        if alike := look_alikes(kept):
            warnings.warn(
                f"{source}: column {spec.column!r} has labels that look alike and are kept apart, "
                f"such as {' and '.join(map(repr, alike))}; spell them one way if they are one",
                stacklevel=4,
            )
        places, labels = np.cumsum(used[:-1]) - 1, kept.to_pylist()
    else:
        numbers = keys.to_numpy()
        span = period_span(numbers[used[:-1]], spec)
        places, labels = numbers - span[:1].sum(), period_labels(span, spec.unit)
    indices = take(np.append(places, len(labels)).astype(np.int32), codes)
    return indices, labels + [MISSING_LABEL] * bool(used[-1])


def period_span(numbers: np.ndarray, spec: ModeSpec) -> np.ndarray:
    """All periods from the first to the last of these, or the whole cycle if the unit has one."""
    if spec.unit in CYCLE_LABELS:
        return np.arange(len(CYCLE_LABELS[spec.unit]))
    if not len(numbers):
        return numbers
    if np.ptp(numbers) >= MAX_PERIODS:
        first, last = period_labels(np.array([numbers.min(), numbers.max()]), spec.unit or "")
        raise ValueError(
            f"column {spec.column!r} runs from {first} to {last}, which is over {MAX_PERIODS:,} "
            f"{spec.unit}s; choose a longer unit, or leave stray dates out with since and until"
        )
    return np.arange(numbers.min(), numbers.max() + 1)
