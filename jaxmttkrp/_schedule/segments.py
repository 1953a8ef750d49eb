"""Slices and fibers cut into fixed-width segments, for the `segment_sum` kernel."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._schedule.costs import WIDEST, Cut, Profile, best_cut, best_loose_cut, tally
from jaxmttkrp._schedule.layout import Segments
from jaxmttkrp._schedule.packing import index_type, narrow
from jaxmttkrp._schedule.team import Team
from jaxmttkrp._sorting import cut_runs, pointers
from jaxmttkrp._threads import map_chunks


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


def plan_segments(
    trees: Sequence[Csf],
    chosen: Sequence[np.ndarray],
    shape: tuple[int, ...],
    format: Format,
    profile: Profile,
    team: Team,
    *,
    alone: bool,
) -> SegmentPlan:
    """The cheapest way to cut the `chosen` slices of each shard's tree.

    `alone` says that the back end has no blocks, so that fibers too must become segments. HB-CSF
    sends a slice to B-CSF for one long fiber, though on skewed data most of its fibers are too
    short to repay a segment. Those run as CSL segments, so each mode gets a least length.
    """
    modes = trees[0].modes
    candidates: Sequence[float] = (2, 3, 4, 6, 8, 12, WIDEST, math.inf)
    if not alone or format.name == "coo" or len(modes) == 2:
        candidates = (math.inf,)
    elif format.name != "hb-csf":
        candidates = (1,)
    if not alone or format.name != "hb-csf":
        profile = dataclasses.replace(profile, aligns=False)

    tallies = []
    for csf, slices in zip(trees, chosen, strict=True):
        whole = csf.slice_lengths * slices
        options: list[tuple[np.ndarray, np.ndarray]] = []
        fiber_slices, _, lengths = _long_fibers(csf, slices, candidates[0])
        for shortest in candidates:
            # Each candidate takes a subset of the fibers that the one before it does.
            long = lengths >= shortest
            if options and long.all():
                options.append(options[-1])
                continue
            fiber_slices, lengths = fiber_slices[long], lengths[long]
            options.append((tally(lengths), tally(_without(whole, fiber_slices, lengths))))
        tallies.append(options)

    rows, *inputs = (shape[mode] for mode in modes)
    widest = 1 if format.name == "coo" else None
    plans = []
    for shortest, (long, rest) in zip(candidates, team.largest(tallies), strict=True):
        cost, fibers = best_cut(long, inputs[-1:], inputs[:-1], profile, format.fiber_threshold)
        more, aligned, loose = best_loose_cut(rest, rows, inputs, profile, widest)
        plans.append((cost + more, SegmentPlan(shortest, fibers, aligned, loose)))
    return min(plans, key=lambda option: option[0])[1]


def pack_segments(
    csf: Csf,
    chosen: np.ndarray,
    plan: SegmentPlan,
    shape: tuple[int, ...],
    values: np.ndarray | None,
) -> list[Segments]:
    """The `chosen` slices as parts, some maybe empty, whose `rows` are numbers of slices.

    An aligned part comes first, and has its final rows; it is empty if no nonzero is loose.
    """
    fiber_slices, fiber_starts, lengths = _long_fibers(csf, chosen, plan.shortest)
    loose = _without(csf.slice_lengths * chosen, fiber_slices, lengths)
    members = None
    if len(lengths) or not chosen.all():
        edges = np.zeros(len(csf.positions) + 1, dtype=np.int8)
        edges[fiber_starts] = 1
        edges[fiber_starts + lengths] -= 1
        factored = np.cumsum(edges[:-1], dtype=np.int8).view(bool)
        members = np.flatnonzero(np.repeat(chosen, csf.slice_lengths) & ~factored).astype(np.int32)
    starts = pointers(loose)[:-1]

    def pack(
        rows: np.ndarray, first: np.ndarray, used: np.ndarray, width: int, fibers: bool
    ) -> Segments:
        shared = {m: narrow(csf.indices[m][first], shape[m]) for m in csf.modes[1:-1] if fibers}
        own = {
            mode: np.empty((len(rows), width), index_type(shape[mode]))
            for mode in csf.modes[1:]
            if mode not in shared
        }
        held = np.empty((len(rows), width), np.int32 if values is None else values.dtype)
        slots = np.arange(width)[:, None]

        def fill(part: slice) -> None:
            # Slots run down the rows here, as NumPy is slow along a short last axis.
            at = first[part] + np.minimum(slots, used[part] - 1)
            at = at if fibers or members is None else members.take(at, mode="clip")
            positions = np.where(slots < used[part], csf.positions.take(at, mode="clip"), -1)
            held[part] = (positions if values is None else values.take(positions, mode="wrap")).T
            for mode, indices in own.items():
                indices[part] = csf.indices[mode].take(at, mode="clip").T

        map_chunks(fill, len(rows), width)
        return Segments(rows, shared, own, *((None, held) if values is None else (held, None)))

    def cut_up(
        slices: np.ndarray, first: np.ndarray, sizes: np.ndarray, fibers: bool
    ) -> Iterator[Segments]:
        cut = plan.fibers if fibers else plan.loose
        wide = cut.wide_share(sizes)
        run, offset = cut_runs(wide, cut.wide)
        yield pack(slices[run], first[run] + offset, wide[run] - offset, cut.wide, fibers)
        run, offset = cut_runs(sizes - wide, cut.narrow)
        offset += wide[run]
        yield pack(slices[run], first[run] + offset, sizes[run] - offset, cut.narrow, fibers)

    parts = []
    if plan.aligned:
        filled = np.flatnonzero(loose)
        places, length = csf.slice_rows[filled], shape[csf.modes[0]] if len(filled) else 0
        rows, (first, used) = np.full(length, -1, np.int32), np.zeros((2, length), np.int64)
        rows[places], first[places], used[places] = places, starts[filled], loose[filled]
        parts.append(
            dataclasses.replace(pack(rows, first, used, plan.aligned, False), aligned=True)
        )
    rest = np.flatnonzero(loose > plan.aligned)
    parts += cut_up(fiber_slices, fiber_starts, lengths, True)
    parts += cut_up(rest, starts[rest] + plan.aligned, loose[rest] - plan.aligned, False)
    return parts


def _long_fibers(
    csf: Csf, chosen: np.ndarray, shortest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slice, first nonzero and length of the chosen slices' fibers of `shortest` or more."""
    fibers = np.zeros(0, dtype=np.intp)
    if shortest < math.inf:
        fibers = np.flatnonzero(csf.fiber_lengths >= shortest)
    slices = np.searchsorted(csf.slice_ptr, fibers, side="right") - 1
    fibers, slices = fibers[chosen[slices]], slices[chosen[slices]]
    return slices, csf.fiber_ptr[fibers], csf.fiber_ptr[fibers + 1] - csf.fiber_ptr[fibers]


def _without(totals: np.ndarray, slices: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Each slice's total, less the lengths of its fibers among these."""
    if len(slices) == 0:
        return totals
    return totals - np.bincount(slices, lengths, len(totals)).astype(np.int64)
