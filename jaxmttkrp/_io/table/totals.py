"""Rows combined into a tensor's entries as they come, so memory grows only with the entries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxmttkrp._io.table.distinct import distinct_cells, recoded
from jaxmttkrp._io.table.labels import Coded
from jaxmttkrp._io.table.spelling import as_labels
from jaxmttkrp._tensor.entries import Entries, count_distinct
from jaxmttkrp._util.sorting import lex_sort, run_flags
from jaxmttkrp._util.threads import map_ahead, take, usable_cores

_FIRST_CHECK = 1 << 20
_COMBINE = {"sum": np.add, "mean": np.add, "max": np.maximum, "min": np.minimum}


class Events(NamedTuple):
    """Entries, each of which stands for one row or for several with the same labels."""

    columns: list[np.ndarray]  # codes, for each mode
    values: np.ndarray | None  # for a mean, the sums so far
    rows: np.ndarray | None  # how many each stands for, if anything needs that

    @property
    def counts(self) -> np.ndarray:
        """`rows`, where they have been kept."""
        assert self.rows is not None
        return self.rows

    def select(self, chosen: np.ndarray | slice) -> "Events":
        """Some of the entries."""
        values, rows = (None if array is None else array[chosen] for array in self[1:])
        return Events([column[chosen] for column in self.columns], values, rows)

    def combined(self, sizes: Sequence[int], aggregate: str) -> "Events":
        """Sorted and without repeats. The sort is stable, so the last row stays the last."""
        order, columns = lex_sort(self.columns, sizes)
        values, rows = (None if array is None else take(array, order) for array in self[1:])
        del order
        if (first := run_flags(columns)).all():
            return Events(columns, values, rows)
        # Each repeat is added to the entry before it, so the work is proportional to the repeats.
        repeats = np.flatnonzero(~first)
        entries = repeats - np.arange(1, len(repeats) + 1)

        def combine(array: np.ndarray, how: str) -> np.ndarray:
            if how == "last":
                return array[np.append(first[1:], True)]
            combined = array[first].astype(np.float64, copy=False)
            with np.errstate(over="ignore", invalid="ignore"):
                _COMBINE[how].at(combined, entries, array[repeats].astype(np.float64, copy=False))
            return combined

        return Events(
            [column[first] for column in columns],
            None if values is None else combine(values, aggregate),
            None if rows is None else combine(rows, "sum"),
        )


class Totals:
    """The events so far. Code 0 is a missing label, and code i stands for `keys[mode][i - 1]`."""

    def __init__(self, aggregate: str, count_rows: bool) -> None:
        self._aggregate, self._count_rows = aggregate, count_rows
        self._keys: list[pa.Array] = []
        self._numbered: list[Events] = []
        # Each of these batches has codes of its own, into its own keys.
        self._fresh: list[tuple[Events, list[pa.Array]]] = []
        self._count, self._next_check = 0, _FIRST_CHECK

    def add(
        self, modes: list[Coded], values: np.ndarray | None, chosen: np.ndarray | slice
    ) -> None:
        """Take in some rows of a batch."""
        rows = np.ones(len(modes[0].codes), np.int8) if self._count_rows else None
        events = Events([mode.codes for mode in modes], values, rows).select(chosen)
        self._fresh.append((events, [mode.keys for mode in modes]))
        self._count += len(events.columns[0])
        if self._count >= self._next_check:
            self._shrink()
            self._next_check = max(_FIRST_CHECK, 2 * self._count)

    def gathered(self) -> tuple[Events, list[pa.Array]]:
        """All events in the order of their rows, perhaps with repeats; and each mode's keys."""
        self._number_fresh()
        columns, *others = zip(*self._numbered, strict=True)
        values, rows = (None if pieces[0] is None else np.concatenate(pieces) for pieces in others)
        self._numbered = [
            Events(list(map(np.concatenate, zip(*columns, strict=True))), values, rows)
        ]
        return self._numbered[0], self._keys

    def _number_fresh(self) -> None:
        """Give the fresh batches the common codes. Known keys come first, and so keep theirs."""
        fresh, self._fresh = self._fresh, []

        def number(mode: int) -> pa.Array:
            known, own = self._keys[mode : mode + 1], [keys[mode] for _, keys in fresh]
            pieces = known + own
            if len({piece.type for piece in pieces}) > 1:  # some batches had only whole numbers
                pieces = list(map(as_labels, pieces))
            codes, keys = distinct_cells(pa.chunked_array(pieces))
            start = sum(map(len, known))
            for (events, _), batch_keys in zip(fresh, own, strict=True):
                new_codes = codes[start : (start := start + len(batch_keys))]
                events.columns[mode] = recoded(events.columns[mode], new_codes + 1, 0)
            return keys

        if fresh:
            self._keys = list(map_ahead(number, range(len(fresh[0][1])), usable_cores()))
            self._numbered += [events for events, _ in fresh]

    def _shrink(self) -> None:
        """Combine repeats now if that halves the entries. Otherwise one sort at the end will do."""
        events, keys = self.gathered()
        sizes = tuple(len(mode) + 1 for mode in keys)
        entries = Entries(events.columns, events.columns[0], sizes)
        if 2 * count_distinct(entries, range(len(sizes))) <= self._count:
            self._numbered = [events.combined(sizes, self._aggregate)]
            self._count = len(self._numbered[0].columns[0])
