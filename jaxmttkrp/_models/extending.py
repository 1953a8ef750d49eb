"""The labels that folding in adds to a model, and the entries that their rows are fitted to."""

from typing import Literal

import numpy as np
import pyarrow as pa

from jaxmttkrp._fitting.folding import moved_rows, new_rows
from jaxmttkrp._io.table.assembly import period_span
from jaxmttkrp._io.table.labels import MISSING_LABEL
from jaxmttkrp._io.table.options import SPANS
from jaxmttkrp._io.table.periods import numbers_of_labels, period_labels
from jaxmttkrp._methods.listing import Keywords
from jaxmttkrp._models.base import Labelled
from jaxmttkrp._models.labels import Mode
from jaxmttkrp._models.lookup import UNSEEN, Found, UnseenCount
from jaxmttkrp._tensor.origin import warn_of_summed_repeats
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.errors import warn

# What becomes of the entries of a label that the model has.
Known = Literal["skip", "add", "replace"]


def extended_factor(
    m: Labelled, table: object, mode: int | None, reading: Keywords, known: Known
) -> tuple[int, Mode, np.ndarray]:
    """The number of the mode that has new labels, that mode with them, and its factor."""
    modes = range(len(m.mode_names))
    tensor = m._lookup.tensor(table, reading)
    if not m._likelihood.absent_are_zeros:
        warn_of_summed_repeats(tensor, stacklevel=4)
    (found,) = m._lookup.rows(tensor, modes, {})
    mode, usable = _usable_entries(m, found, mode, known)

    old = m.model.factors[mode]
    codes, keys, _ = found.labels[mode]
    new_codes, first, places = np.unique(codes[usable], return_index=True, return_inverse=True)
    coords = np.array(found.indices).T[usable]
    coords[:, mode] = places
    shape = (*m.model.shape[:mode], len(new_codes), *m.model.shape[mode + 1 :])
    x = SparseTensor(coords, tensor.values[usable], shape)
    indices, about = found.indices[mode][usable][first], m._modes[mode]
    unseen = indices == UNSEEN
    fresh = unseen | np.isin(indices, about.empty_periods)
    if known == "add" and not fresh.all():
        if (aggregate := m._lookup.recipe["options"].get("aggregate")) not in (None, "sum"):
            warn(
                f"update adds the new rows to the old, but the table's aggregate is {aggregate!r}; "
                "if any repeat an old row's labels, give the old rows too and set replace "
                "(--replace)"
            )
        start = np.where(fresh[:, None], 0, old[indices])
        fitted = moved_rows(m.model, m.method, m.options, x, mode, start)
    else:
        fitted = new_rows(m.model, m.method, m.options, m.dispersion, x, mode)
    # A known label, or a period that was empty, has its row already. The others are appended.
    factor = np.vstack([old, fitted[unseen]])
    factor[indices[~unseen]] = fitted[~unseen]
    about = about._replace(empty_periods=np.setdiff1d(about.empty_periods, indices).tolist())
    if not unseen.any():
        return mode, about, factor
    labels = pa.concat_arrays([m._lookup.labels[mode], keys.take(new_codes[unseen])]).to_pylist()
    if m._lookup.specs[mode].unit in SPANS:
        # Periods stay in order and without gaps. An empty one means that nothing happened, where a
        # row of zeros can say so, and otherwise that nothing is known.
        rows = {label: row for row, label in enumerate(labels)}
        labels = _all_periods(m, mode, labels)
        order = np.array([rows.get(label, -1) for label in labels])
        is_zero = m._likelihood.absent_are_zeros and not m._likelihood.prediction(np.zeros(1)).any()
        filler = np.zeros_like(old[0]) if is_zero else old.mean(axis=0)
        factor = np.vstack([factor, filler])[order]
        empty = np.flatnonzero(np.isin(order, [-1, *about.empty_periods]))
        about = about._replace(empty_periods=empty.tolist())
    return mode, about._replace(labels=np.array(labels, np.dtypes.StringDType())), factor


def _usable_entries(
    m: Labelled, found: Found, mode: int | None, known: Known
) -> tuple[int, np.ndarray]:
    """The mode to extend, and the entries to fit: those that are new in no other mode.

    In the mode to extend, a period that had no rows counts as new.
    """
    new = [indices == UNSEEN for indices in found.indices]
    late = [
        np.isin(i, about.empty_periods) for i, about in zip(found.indices, m._modes, strict=True)
    ]
    count = UnseenCount(m.mode_names, "entries")
    count.add(found)
    if mode is None:
        candidates = [mode for mode, flags in enumerate(new) if flags.any()]
        if len(candidates) > 1:
            raise ValueError(f"{count}; set mode (--mode) to the one mode that is to be extended")
        candidates = candidates or [mode for mode, flags in enumerate(late) if flags.any()][:1]
        if not candidates:
            raise ValueError("there is nothing to fold in: the model has all of these labels")
        (mode,) = candidates
    name, own = m.mode_names[mode], new.pop(mode) | late[mode] | (known != "skip")
    elsewhere = own & np.logical_or.reduce(new)
    if not (usable := own & ~elsewhere).any():
        cause = f"; {count}" * bool(count.rows)
        label = "a new label" if known == "skip" else "a label"
        raise ValueError(f"no entry has {label} in {name!r} and known ones elsewhere{cause}")
    reasons = [
        (~own, f"the model has their {name!r} already, which only update or a refit changes"),
        (elsewhere, "they have a new label in another mode" + " too" * (known == "skip")),
    ]
    for flags, reason in reasons:
        if flags.any():
            warn(f"left out {flags.sum():,} of {len(own):,} entries: {reason}")
    return mode, usable


def _all_periods(m: Labelled, mode: int, labels: list[str]) -> list[str]:
    spec = m._lookup.specs[mode]
    periods = numbers_of_labels([label for label in labels if label != MISSING_LABEL])
    if periods is None or periods[1] != spec.unit:
        raise ValueError(
            f"the new labels of {spec.name!r} must be {spec.unit}s, like {labels[0]!r}"
        )
    in_order = period_labels(period_span(periods[0], spec), periods[1])
    return in_order + [MISSING_LABEL] * (MISSING_LABEL in labels)
