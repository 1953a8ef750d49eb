"""Runs of consecutive nonzeros, and their packing into segments of one width."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmttkrp._schedule.packing import slot_fields
from jaxmttkrp._util.arrays import Array, filler
from jaxmttkrp._util.sorting import cut_runs
from jaxmttkrp._util.threads import map_chunks, take


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Segments:
    """Segments of one width: an output row, indices that its nonzeros share, and a slot for each.

    COO and CSL segments share no index, and B-CSF segments share those of their fiber. An unused
    slot repeats the indices of its segment's last nonzero, so it reads no unrelated factor row.

    An aligned part has a segment per output row. Segment i belongs to row i, or to none, so its
    sums need no scatter.
    """

    rows: Array  # (segments,)
    shared: Mapping[int, Array]  # (segments,)
    own: Mapping[int, Array]  # (segments, width)
    values: Any  # (segments, width)
    positions: Any
    aligned: bool = dataclasses.field(default=False, metadata={"static": True})

    def coordinates(self, mode: int) -> dict[int, Array]:
        """See `Part`."""
        heads = {mode: self.rows, **self.shared}
        return {m: index[:, None] for m, index in heads.items()} | dict(self.own)


class Runs(NamedTuple):
    """Stretches of nonzeros in ascending order, and the slice that owns each."""

    owners: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    def where(self, kept: np.ndarray) -> "Runs":
        """The runs for which `kept` is true."""
        places = np.flatnonzero(kept)
        return Runs(*(field.take(places) for field in self))

    def after(self, skipped: np.ndarray | int) -> "Runs":
        """What is left of the runs without their first nonzeros."""
        return Runs(self.owners, self.starts + skipped, self.lengths - skipped)

    def cut(self, width: int) -> "Runs":
        """A new run starting at every `width`-th nonzero of each run, and ending where it does."""
        run, offset = cut_runs(self.lengths, width)
        return Runs(*(take(field, run) for field in self)).after(offset)

    def totals(self, count: int) -> np.ndarray:
        """The nonzeros that each of `count` owners has in the runs."""
        return np.bincount(self.owners, self.lengths, count).astype(np.int64)

    def cover(self, count: int) -> np.ndarray:
        """Which of `count` nonzeros the runs hold."""
        edges = np.column_stack([self.starts, self.starts + self.lengths]).reshape(-1)
        stretches = np.diff(edges, prepend=0, append=count)
        return np.repeat(np.arange(len(stretches)) & 1 == 1, stretches)


class Source(NamedTuple):
    """Nonzeros to fill segments from, and the modes whose index a segment's nonzeros share."""

    indices: dict[int, np.ndarray]
    values: np.ndarray
    shared: tuple[int, ...] = ()

    def where(self, kept: np.ndarray) -> "Source":
        """The nonzeros for which `kept` is true."""
        places = np.flatnonzero(kept)
        indices = {mode: take(column, places) for mode, column in self.indices.items()}
        return Source(indices, take(self.values, places), self.shared)

    def pack(self, runs: Runs, width: int) -> Segments:
        """A segment for each run, with up to `width` of its nonzeros and its owner as its row."""
        shape = (len(runs.owners), width)
        shared = {mode: self.indices[mode][runs.starts] for mode in self.shared}
        own = {m: np.empty(shape, c.dtype) for m, c in self.indices.items() if m not in shared}
        held = np.empty(shape, self.values.dtype)
        # A row for each number of used slots. NumPy is slow to compute along a short last axis.
        slots, used = np.arange(width), np.arange(width + 1)[:, None]
        offsets, unused = np.minimum(slots, used - 1), slots >= used

        def fill(part: slice) -> None:
            at = offsets.take(runs.lengths[part], axis=0, mode="clip")
            at += np.repeat(runs.starts[part], width).reshape(at.shape)
            for mode, indices in own.items():
                self.indices[mode].take(at, out=indices[part], mode="clip")
            self.values.take(at, out=held[part], mode="clip")
            padding = unused.take(runs.lengths[part], axis=0, mode="clip")
            np.putmask(held[part], padding, filler(held.dtype))

        map_chunks(fill, *shape)
        return Segments(runs.owners, shared, own, *slot_fields(held))
