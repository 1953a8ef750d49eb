"""Slices and fibers cut into fixed-width segments, for the `segment_sum` kernel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._schedule.costs import WIDEST, Cut, Profile, best_cut, tally, wide_share
from jaxmttkrp._schedule.layout import Segments
from jaxmttkrp._schedule.packing import narrow, slot_values
from jaxmttkrp._schedule.team import Team
from jaxmttkrp._sorting import cut_runs, pointers

_CHUNK = 1 << 14


class SegmentPlan(NamedTuple):
    """Fibers of `shortest` nonzeros or more are cut by `fibers`; the rest of a slice by `loose`."""

    shortest: float
    fibers: Cut
    loose: Cut


def plan_segments(
    trees: Sequence[Csf],
    chosen: Sequence[np.ndarray],
    shape: tuple[int, ...],
    format: Format,
    profile: Profile,
    team: Team,
    *,
    factor: bool,
) -> SegmentPlan:
    """The cheapest way to cut the `chosen` slices of each shard's tree.

    HB-CSF sends a slice to B-CSF for one long fiber, though on skewed data most of its fibers are
    too short to repay a segment. Those run as CSL segments, so each mode gets a least length.
    """
    modes = trees[0].modes
    candidates: Sequence[float] = (2, 3, 4, 6, 8, 12, WIDEST, math.inf)
    if not factor or len(modes) == 2:
        candidates = (math.inf,)
    elif format.name != "hb-csf":
        candidates = (1,)
    tallies = []
    for csf, slices in zip(trees, chosen, strict=True):
        lengths = csf.fiber_lengths * np.repeat(slices, np.diff(csf.slice_ptr))
        loose = csf.slice_lengths * slices
        # Each candidate factors a subset of the fibers that the one before it does.
        fibers = np.arange(len(lengths))
        fiber_slices = np.repeat(np.arange(len(loose)), np.diff(csf.slice_ptr))
        options = []
        for shortest in candidates:
            fibers = fibers[lengths[fibers] >= shortest]
            taken = np.bincount(fiber_slices[fibers], lengths[fibers], len(loose)).astype(np.int64)
            options.append([tally(lengths[fibers]), tally(loose - taken)])
        tallies.append(options)

    inputs = [shape[mode] for mode in modes[1:]]
    plans = []
    for shortest, (long, rest) in zip(candidates, team.largest(tallies), strict=True):
        cost, fiber_cut = best_cut(long, inputs[-1:], inputs[:-1], profile, format.fiber_threshold)
        more, loose_cut = best_cut(rest, inputs, (), profile, 1 if format.name == "coo" else None)
        plans.append((cost + more, SegmentPlan(shortest, fiber_cut, loose_cut)))
    return min(plans, key=lambda option: option[0])[1]


def pack_segments(
    csf: Csf,
    chosen: np.ndarray,
    plan: SegmentPlan,
    shape: tuple[int, ...],
    values: np.ndarray | None,
) -> list[Segments]:
    """The `chosen` slices as four parts, some maybe empty, whose `rows` are numbers of slices."""
    lengths = csf.fiber_lengths
    fiber_slices = np.repeat(np.arange(len(chosen)), np.diff(csf.slice_ptr))
    factored = (lengths >= plan.shortest) & chosen[fiber_slices]
    loose = ~factored & chosen[fiber_slices]
    loose_lengths = np.diff(pointers(lengths * loose)[csf.slice_ptr])
    fiber_runs = (fiber_slices[factored], csf.fiber_ptr[:-1][factored], lengths[factored])
    loose_runs = (np.arange(len(chosen)), pointers(loose_lengths)[:-1], loose_lengths)
    loose_members = np.flatnonzero(np.repeat(loose, lengths))
    del lengths, fiber_slices

    parts = []
    for (slices, starts, sizes), members, cut, shared in (
        (fiber_runs, None, plan.fibers, csf.modes[1:-1]),
        (loose_runs, loose_members, plan.loose, ()),
    ):
        wide = wide_share(sizes, cut)
        for width, skip, size in ((cut.wide, 0, wide), (cut.narrow, wide, sizes - wide)):
            run, offset = cut_runs(size, width)
            first, used = (starts + skip)[run] + offset, np.minimum(size[run] - offset, width)
            own = [mode for mode in csf.modes[1:] if mode not in shared]
            indices = {m: narrow(np.empty((len(run), width), np.uint16), shape[m]) for m in own}
            positions = np.empty((len(run), width), np.int32)
            slots = np.arange(width)
            for start in range(0, len(run), _CHUNK):
                chunk = slice(start, start + _CHUNK)
                at = first[chunk, None] + np.minimum(slots, used[chunk, None] - 1)
                at = at if members is None else members[at]
                positions[chunk] = np.where(slots < used[chunk, None], csf.positions[at], -1)
                for mode in own:
                    indices[mode][chunk] = csf.indices[mode][at]
            fiber = {mode: narrow(csf.indices[mode][first], shape[mode]) for mode in shared}
            parts.append(Segments(slices[run], fiber, indices, *slot_values(positions, values)))
    return parts
