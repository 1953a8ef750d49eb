"""Slices and fibers cut into fixed-width segments, for the `segment_sum` kernel."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmttkrp._backends.xla.costs import WIDEST, Cut, Profile, best_cut, best_loose_cut, tally
from jaxmttkrp._backends.xla.runs import Runs, Segments, Source
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._util.sorting import pointers, run_flags


class SegmentPlan(NamedTuple):
    """How one mode's nonzeros become segments.

    Attributes:
        shortest: the least length of a fiber that gets segments of its own.
        fibers: how those fibers are cut.
        aligned: how many of each slice's other nonzeros go into an aligned part, if any.
        loose: how the rest are cut.
    """

    shortest: float
    fibers: Cut
    aligned: int
    loose: Cut


def segment_parts(
    trees: Sequence[Csf],
    format: Format,
    profile: Profile,
    placement: Placement,
) -> list[list[Segments]]:
    """Each shard's tree, in the cheapest layout that all shards share.

    Parts may be empty, and their `rows` are numbers of slices. An aligned part comes first, and
    has its final rows.

    HB-CSF sends a slice to B-CSF for one long fiber, though on skewed data most of its fibers are
    too short to repay a segment. Those run as CSL segments, so each mode gets a least length.
    """
    modes = trees[0].modes
    candidates: Sequence[float] = (2, 3, 4, 6, 8, 12, WIDEST, math.inf)
    if format.name == "coo" or len(modes) == 2:
        candidates = (math.inf,)
    elif format.name != "hb-csf":
        candidates = (1,)
    if format.name != "hb-csf":
        profile = dataclasses.replace(profile, aligns=False)

    shards = [_Shard(csf, _fibers(csf, candidates[0])) for csf in trees]
    tallies = placement.largest([shard.tallies(candidates) for shard in shards])
    rows, *inputs = (trees[0].shape[mode] for mode in modes)
    widest = 1 if format.name == "coo" else None
    plans = []
    for shortest, (long, rest) in zip(candidates, tallies, strict=True):
        cost, fibers = best_cut(long, inputs[-1:], inputs[:-1], profile, format.fiber_threshold)
        more, aligned, loose = best_loose_cut(rest, rows, inputs, profile, widest)
        plans.append((cost + more, SegmentPlan(shortest, fibers, aligned, loose)))
    _, plan = min(plans, key=lambda option: option[0])
    return [shard.pack(plan, rows) for shard in shards]


class _Shard(NamedTuple):
    """A tree, and the fibers that a plan might factor."""

    csf: Csf
    fibers: Runs

    def tallies(self, candidates: Sequence[float]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Two tallies for each candidate for the shortest factored fiber.

        One is of the fibers that reach that length, and the other of the nonzeros that are then
        left in each slice.
        """
        # Only the slices with such fibers differ between the candidates.
        first = run_flags([self.fibers.owners])
        whole = self.csf.slice_lengths[self.fibers.owners[first]]
        fibers = self.fibers._replace(owners=np.cumsum(first) - 1)
        untouched, long = tally(self.csf.slice_lengths) - tally(whole), tally(fibers.lengths)
        options = []
        for shortest in candidates:
            fibers = fibers.where(fibers.lengths >= shortest)
            rest = untouched + tally(whole - fibers.totals(len(whole)))
            options.append((long * (np.arange(len(long)) >= shortest), rest))
        return options

    def pack(self, plan: SegmentPlan, rows: int) -> list[Segments]:
        """The parts of a plan, for an output of this many rows."""
        csf, fibers = self.csf, self.fibers.where(self.fibers.lengths >= plan.shortest)
        loose = Source({mode: csf.indices[mode] for mode in csf.modes[1:]}, csf.values)
        factored = loose._replace(shared=csf.modes[1:-1])
        lengths = csf.slice_lengths - fibers.totals(len(csf.slice_lengths))
        if lengths.sum() < len(csf.values):
            loose = loose.where(~fibers.cover(len(csf.values)))
        slices = Runs(np.arange(len(lengths)), pointers(lengths)[:-1], lengths)

        parts = []
        if plan.aligned:
            parts.append(_aligned(loose, slices, csf.slice_rows, rows, plan.aligned))
            slices = slices.after(np.minimum(lengths, plan.aligned))
        for source, runs, cut in ((factored, fibers, plan.fibers), (loose, slices, plan.loose)):
            wide = cut.wide_share(runs.lengths)
            parts.append(source.pack(runs._replace(lengths=wide).cut(cut.wide), cut.wide))
            parts.append(source.pack(runs.after(wide).cut(cut.narrow), cut.narrow))
        return parts


def _aligned(
    source: Source, slices: Runs, slice_rows: np.ndarray, length: int, width: int
) -> Segments:
    """The first nonzeros of each slice at the place of its row. It is empty if there are none."""
    filled = slices.where(slices.lengths > 0)
    places, length = slice_rows[filled.owners], length if len(filled.owners) else 0
    rows, (starts, lengths) = np.full(length, -1, np.int32), np.zeros((2, length), np.int64)
    rows[places], starts[places], lengths[places] = places, filled.starts, filled.lengths
    return dataclasses.replace(source.pack(Runs(rows, starts, lengths), width), aligned=True)


def _fibers(csf: Csf, shortest: float) -> Runs:
    """The fibers of `shortest` nonzeros or more."""
    if shortest == math.inf:
        return Runs(*np.zeros((3, 0), np.intp))
    places = np.flatnonzero(csf.fiber_lengths >= shortest).astype(csf.slice_ptr.dtype)
    owners = np.searchsorted(csf.slice_ptr, places, side="right") - 1
    return Runs(owners, csf.fiber_ptr.take(places), csf.fiber_lengths.take(places))
