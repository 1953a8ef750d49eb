"""Two ways to deal a tree's nonzeros to lanes: the paper's, and one that keeps them all busy."""

from collections.abc import Iterator

import numpy as np

from jaxmttkrp._backends.pallas.lanes import LANES, LONGEST_ROUND, Plan, Steps
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format, split
from jaxmttkrp._util.sorting import cut_runs, pointers, run_pointers

# An A100 holds this many programs at once: 32 on each of its 108 multiprocessors.
_FULL_DEVICE = 108 * 32
# A slice of up to this many nonzeros gets one lane, and a longer one gets all. Only its last step
# can then have idle lanes, so that at least 33 of 40 slots are live.
_LIGHT = 32


def as_published(csf: Csf, format: Format, empty_rows: np.ndarray) -> Plan:
    """CSF and B-CSF: a block is a piece of one slice, and takes its segments eight at a time."""
    segment_ptr, block_ptr, slices = split(csf, format.fiber_threshold, format.block_size)
    lengths, (blocks, ordinal) = np.diff(segment_ptr), cut_runs(np.diff(block_ptr), 1)
    longest_first = np.lexsort((-lengths, blocks))
    opens = ordinal % LANES == 0
    table = np.zeros((2, np.count_nonzero(opens), LANES), csf.fiber_ptr.dtype)
    places = np.cumsum(opens) - 1, ordinal % LANES
    table[0][places], table[1][places] = segment_ptr[longest_first], lengths[longest_first]
    return Plan(Steps.of_rounds(blocks[opens], *table), slices, _in_eights(empty_rows))


def balanced(csf: Csf, format: Format, empty_rows: np.ndarray) -> Plan:
    """HB-CSF with no idle lane in any round. What fills no round runs as CSL, as all of COO does.

    The lanes of a *group* share one heavy slice, or have a light slice each, of about one length.
    """
    lengths, fiber_counts = csf.slice_lengths, np.diff(csf.slice_ptr)
    block_steps = _block_steps(len(csf.values), format.block_size)
    is_light = lengths <= min(_LIGHT, max((format.block_size or LANES * _LIGHT) // LANES, 1))
    heavy, light = np.flatnonzero(~is_light), np.flatnonzero(is_light)
    light = light[np.lexsort((fiber_counts[light], -lengths[light]))]
    solo_rows = _in_eights(np.append(csf.slice_rows[light], empty_rows))
    # A slice's seat is LANES times its group, plus its first lane.
    seats = np.empty(len(lengths), np.intp)
    seats[heavy] = np.arange(len(heavy)) * LANES
    seats[light] = len(heavy) * LANES + np.arange(len(light))

    fibers = _Fibers(csf, np.repeat(seats, fiber_counts), np.repeat(is_light, fiber_counts))
    found = []
    if format.name != "coo" and len(csf.modes) > 2:
        longest = min(format.fiber_threshold or LONGEST_ROUND, LONGEST_ROUND, block_steps)
        found = [*fibers.team_rounds(longest), fibers.solo_rounds(format.fiber_threshold or _LIGHT)]
    found.append(fibers.singles(seats, is_light))
    members, groups, opens = Steps(*map(np.concatenate, zip(*found, strict=True))).in_order()

    # Only heavy groups are cut into blocks, since a light one has no pieces to add up.
    counts = np.bincount(groups)
    ordinals = cut_runs(counts, 1)[1]
    cuts = np.where(groups < len(heavy), ordinals % block_steps, ordinals) == 0
    team_slices = np.repeat(heavy, -(-counts[: len(heavy)] // block_steps))
    return Plan(Steps(members, np.cumsum(cuts) - 1, opens | cuts), team_slices, solo_rows)


def _block_steps(nnz: int, block_size: int | None) -> int:
    """The most steps in a block: fewer than `block_size` allows, if that would leave a GPU idle."""
    if block_size is None:
        return max(nnz, 1)
    return max(min(block_size // LANES, max(nnz // (LANES * _FULL_DEVICE), 8)), 1)


class _Fibers:
    """A tree's fibers. Rounds take nonzeros from their fronts, and `left` counts the rest."""

    def __init__(self, csf: Csf, seats: np.ndarray, is_light: np.ndarray) -> None:
        self.csf, self.seats, self.is_light = csf, seats, is_light
        self.left = csf.fiber_lengths.copy()

    def team_rounds(self, longest: int) -> Iterator[Steps]:
        """For each length, longest first, all the eights of such segments that a slice has."""
        fibers = np.flatnonzero((self.left > 1) & ~self.is_light)
        left, ends = self.left[fibers], self.csf.fiber_ptr[fibers + 1]
        for length in range(min(longest, left.max(initial=0)), 1, -1):
            long = np.flatnonzero(left >= length)
            groups, offered = self.seats[fibers[long]] // LANES, left[long] // length
            ptr, before = run_pointers([groups]), pointers(offered)
            limits = before[ptr[:-1]] + np.diff(before[ptr]) // LANES * LANES
            taken = np.clip(np.repeat(limits, np.diff(ptr)) - before[:-1], 0, offered) * length
            fiber, offset = cut_runs(taken, length)
            starts = ((ends[long] - left[long])[fiber] + offset).astype(ends.dtype)
            left[long] -= taken
            lengths = np.full((len(fiber) // LANES, 1), length)
            yield Steps.of_rounds(groups[fiber[::LANES]], starts.reshape(-1, LANES), lengths)
        self.left[fibers] = left

    def solo_rounds(self, longest: int) -> Steps:
        """A round for each lane's longest fiber, and so on, cut where the first of them ends."""
        fibers = np.flatnonzero((self.left > 1) & self.is_light)
        fibers = fibers[np.lexsort((-self.left[fibers], self.seats[fibers]))]
        ordinals = cut_runs(np.diff(run_pointers([self.seats[fibers]])), 1)[1]
        keys = self.seats[fibers] // LANES * _LIGHT + ordinals
        order = np.argsort(keys, kind="stable")
        sizes = np.diff(run_pointers([keys[order]]))
        rounds = fibers[order][np.repeat(sizes == LANES, sizes)].reshape(-1, LANES)
        lengths = np.minimum(self.left[rounds].min(axis=1, keepdims=True), longest)
        self.left[rounds] -= lengths
        groups = self.seats[rounds[:, 0]] // LANES
        return Steps.of_rounds(groups, self.csf.fiber_ptr[rounds], lengths)

    def singles(self, seats: np.ndarray, is_light: np.ndarray) -> Steps:
        """What no round took. A light slice's go down its lane, and a heavy one's across all."""
        fiber, offset = cut_runs(self.left, 1)
        nonzeros = (self.csf.fiber_ptr[1:] - self.left)[fiber] + offset
        counts, groups = np.diff(pointers(self.left)[self.csf.slice_ptr]), seats // LANES
        steps = np.zeros(groups.max(initial=-1) + 1, np.int64)
        np.maximum.at(steps, groups, np.where(is_light, counts, -(-counts // LANES)))
        firsts, strides = pointers(steps)[groups] * LANES + seats % LANES, LANES**is_light
        owner, ordinal = cut_runs(counts, 1)
        members = np.full((steps.sum(), LANES), -1, self.csf.fiber_ptr.dtype)
        members.reshape(-1)[firsts[owner] + ordinal * strides[owner]] = nonzeros
        return Steps(members, cut_runs(steps, 1)[0], np.ones(len(members), bool))


def _in_eights(rows: np.ndarray) -> np.ndarray:
    return np.append(rows, np.full(-len(rows) % LANES, -1)).reshape(-1, LANES)
