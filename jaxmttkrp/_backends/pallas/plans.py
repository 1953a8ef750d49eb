"""Two ways to deal a tree's nonzeros to lanes: the paper's, and one that keeps them all busy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmttkrp._backends.pallas.lanes import LANES, LONGEST_ROUND
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format, split
from jaxmttkrp._util.sorting import cut_runs, pointers, run_pointers

# An A100 holds this many programs at once: 32 on each of its 108 multiprocessors.
_FULL_DEVICE = 108 * 32
# The steps of the shortest block that is worth a program.
_FEWEST_STEPS = 8
# A slice of up to this many nonzeros is *light* and gets one lane, and a *heavy* one gets all. Only
# its last step can then have idle lanes, so that at least 33 of 40 slots are live.
LIGHT = 32


class Plan(NamedTuple):
    """Which lane of which block takes each nonzero of a tree.

    Attributes:
        members: (steps, LANES), offsets of nonzeros into the tree, or -1.
        round_starts: the first step of each round.
        block_starts: the first step of each block, which also starts a round.
        team_slices: the slice of each block whose lanes share one, ascending. These come first.
        solo_slices: (other blocks, LANES), each lane's own slice, or -1.
    """

    members: np.ndarray
    round_starts: np.ndarray
    block_starts: np.ndarray
    team_slices: np.ndarray
    solo_slices: np.ndarray


class _Rounds(NamedTuple):
    """Rounds with no idle lane, unless they have one step.

    Attributes:
        groups: the lanes of a *group* share one heavy slice, or have a light slice each.
        starts: (rounds, LANES), the first nonzero of each lane's segment, or -1.
        lengths: the steps of each round.
    """

    groups: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray


def as_published(csf: Csf, format: Format) -> Plan:
    """CSF and B-CSF: a block is a piece of one slice, and takes its segments eight at a time."""
    segment_ptr, block_ptr, slices = split(csf, format.fiber_threshold, format.block_size)
    lengths, (blocks, ordinal) = np.diff(segment_ptr), cut_runs(np.diff(block_ptr), 1)
    longest_first = np.lexsort((-lengths, blocks))
    lane = ordinal % LANES
    starts, sizes = np.zeros((2, np.count_nonzero(lane == 0), LANES), csf.fiber_ptr.dtype)
    places = np.cumsum(lane == 0) - 1, lane
    starts[places], sizes[places] = segment_ptr[longest_first], lengths[longest_first]

    eight, step = cut_runs(sizes[:, 0], 1)
    offsets = step[:, None].astype(starts.dtype)
    members = np.where(offsets < sizes[eight], starts[eight] + offsets, -1)
    block_starts = pointers(sizes[:, 0])[:-1][ordinal[lane == 0] == 0]
    round_starts = np.flatnonzero(step % LONGEST_ROUND == 0)
    return Plan(members, round_starts, block_starts, slices, in_eights(np.zeros(0, int)))


def balanced(csf: Csf, format: Format, nnz: int) -> Plan:
    """HB-CSF with no idle lane in any round. What fills no round runs as CSL, as all of COO does.

    The tree may be a part of a pass, which has `nnz` nonzeros in all.
    """
    block_steps, fibers = _block_steps(nnz, format.block_size), _Fibers(csf, format)
    found = []
    if format.name != "coo" and len(csf.modes) > 2:
        longest = min(format.fiber_threshold or LONGEST_ROUND, LONGEST_ROUND)
        found = [*fibers.team_rounds(min(longest, block_steps)), fibers.solo_rounds(longest)]
    found.append(fibers.singles())
    groups, starts, lengths = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(groups, kind="stable")
    groups, starts, lengths = groups[order], starts.take(order, axis=0), lengths[order]

    step_ptr = pointers(lengths)
    members = np.repeat(starts - step_ptr[:-1, None].astype(starts.dtype), lengths, axis=0)
    members += np.arange(len(members), dtype=starts.dtype)[:, None]

    # Only heavy groups are cut into blocks. A light one has whole slices, and so no pieces.
    group_ptr, teams = step_ptr[run_pointers([groups])], len(fibers.heavy)
    team, offset = cut_runs(np.diff(group_ptr[: teams + 1]), block_steps)
    block_starts = np.append(group_ptr[team] + offset, group_ptr[teams:-1])
    opens = np.zeros(len(members), bool)
    opens[step_ptr[:-1]] = opens[block_starts] = True
    return Plan(
        members, np.flatnonzero(opens), block_starts, fibers.heavy[team], in_eights(fibers.light)
    )


def longest_light(format: Format) -> int:
    """The most nonzeros in a light slice. Eight such slices must fit in a block."""
    return LIGHT if format.block_size is None else min(max(format.block_size // LANES, 1), LIGHT)


def in_eights(items: np.ndarray) -> np.ndarray:
    """An item for each lane of some blocks, and -1 for the lanes left over."""
    return np.append(items, np.full(-len(items) % LANES, -1)).reshape(-1, LANES)


def _block_steps(nnz: int, block_size: int | None) -> int:
    """The most steps in a block: fewer than `block_size` allows, if that would leave a GPU idle."""
    if block_size is None:
        return max(nnz, 1)
    return max(min(block_size // LANES, max(nnz // (LANES * _FULL_DEVICE), _FEWEST_STEPS)), 1)


class _Fibers:
    """A tree's fibers. Rounds take nonzeros from their fronts, and `left` counts the rest.

    Attributes:
        heavy, light: the slices of each kind. Light ones are sorted, to group similar lengths.
        places: for each slice, LANES times its group plus its first lane.
    """

    def __init__(self, csf: Csf, format: Format) -> None:
        self.csf, self.left = csf, csf.fiber_lengths.copy()
        lengths, self.fiber_counts = csf.slice_lengths, np.diff(csf.slice_ptr)
        self.is_light = lengths <= longest_light(format)
        self.heavy, light = np.flatnonzero(~self.is_light), np.flatnonzero(self.is_light)
        keys = (LIGHT - lengths[light]) * (LIGHT + 1) + self.fiber_counts[light]
        self.light = light[np.argsort(keys.astype(np.uint16), kind="stable")]
        self.places = np.empty(len(lengths), np.int32)
        self.places[self.heavy] = np.arange(len(self.heavy)) * LANES
        self.places[self.light] = len(self.heavy) * LANES + np.arange(len(light))

    def team_rounds(self, longest: int) -> Iterator[_Rounds]:
        """The rounds of the heavy slices, with about as few segments as can fill them.

        Segments of full length come first, then whole fibers of like length. The few fibers that
        this leaves are shared out among the lanes, in ever shorter segments.
        """
        fibers, lengths = self._long_fibers(~self.is_light), np.full(len(self.heavy), longest)
        yield self._cut_evenly(fibers[self.left[fibers] >= longest], lengths)
        yield self._match_lengths(fibers[self.left[fibers] > 1], longest)
        while len(fibers := fibers[self.left[fibers] > 1]):
            shares = np.diff(pointers(self.left[fibers])[self._team_ptr(fibers)]) // LANES
            lengths = np.clip(shares, 1, lengths)
            if lengths.max() == 1:
                return
            yield self._cut_evenly(fibers, lengths)
            lengths -= (lengths + 1) // 3

    def _cut_evenly(self, fibers: np.ndarray, lengths: np.ndarray) -> _Rounds:
        """Cut these fibers into full groups of eight segments, of one length per heavy slice."""
        team_ptr = self._team_ptr(fibers)
        left, length = self.left[fibers], np.repeat(lengths, np.diff(team_ptr))
        offered = np.where(length > 1, left // length, 0)
        before = pointers(offered)
        groups, segments = _eights(before[team_ptr])
        owners = np.repeat(np.arange(len(fibers)), offered)[segments]
        taken = (segments - before[owners]) * lengths[groups, None]
        starts = self._fronts(fibers)[owners] + taken.astype(left.dtype)
        self.left[fibers] -= np.bincount(owners.ravel(), minlength=len(fibers)) * length
        return _Rounds(groups, starts, lengths[groups])

    def _match_lengths(self, fibers: np.ndarray, longest: int) -> _Rounds:
        """Group each heavy slice's fibers in eights by length. Cut each eight to its shortest."""
        team_ptr = self._team_ptr(fibers)
        lengths = np.minimum(self.left[fibers], longest)
        keys = np.repeat(np.arange(1, len(team_ptr)) * longest, np.diff(team_ptr)) - lengths
        # NumPy sorts keys of up to 16 bits by counting, which is several times faster.
        order = np.argsort(keys.astype(np.min_scalar_type(len(team_ptr) * longest)), kind="stable")
        groups, places = _eights(team_ptr)
        chosen = order[places]
        rounds, lengths = fibers[chosen], lengths[chosen[:, -1]]
        starts = self._fronts(rounds)
        self.left[rounds] -= lengths[:, None]
        return _Rounds(groups, starts, lengths)

    def _team_ptr(self, fibers: np.ndarray) -> np.ndarray:
        """Where each heavy slice starts among these ascending fibers, and where the last ends."""
        return np.append(np.searchsorted(fibers, self.csf.slice_ptr[self.heavy]), len(fibers))

    def _fronts(self, fibers: np.ndarray) -> np.ndarray:
        """The first nonzero that is left in each of these fibers."""
        return self.csf.fiber_ptr[1:][fibers] - self.left[fibers]

    def solo_rounds(self, longest: int) -> _Rounds:
        """A round for each lane's longest fiber, and so on, cut where the first of them ends."""
        fibers = self._long_fibers(self.is_light)
        places = self.places[np.searchsorted(self.csf.slice_ptr, fibers, side="right") - 1]
        order = np.argsort(places * np.int64(LIGHT) - self.left[fibers], kind="stable")
        fibers, places = fibers[order], places[order]
        ordinals = cut_runs(np.diff(run_pointers([places])), 1)[1]
        keys = places // LANES * np.int64(LIGHT) + ordinals
        order = np.argsort(keys, kind="stable")
        sizes = np.diff(run_pointers([keys[order]]))
        full = order[np.repeat(sizes == LANES, sizes)].reshape(-1, LANES)
        rounds = fibers[full]
        lengths = np.minimum(self.left[rounds].min(axis=1), longest)
        self.left[rounds] -= lengths[:, None]
        return _Rounds(places[full[:, 0]] // LANES, self.csf.fiber_ptr[rounds], lengths)

    def singles(self) -> _Rounds:
        """The nonzeros that no round took.

        A light slice's stay in its one lane, and a heavy slice's are spread over all lanes.
        """
        offset, fibers = self.csf.fiber_ptr.dtype, np.flatnonzero(self.left > 0)
        left = self.left[fibers]
        single_ptr = pointers(left)
        ordinals = np.arange(single_ptr[-1], dtype=offset)
        nonzeros = np.repeat((self.csf.fiber_ptr[1:][fibers] - single_ptr[1:]).astype(offset), left)
        nonzeros += ordinals

        slice_ptr = single_ptr[np.searchsorted(fibers, self.csf.slice_ptr)]
        counts, groups = np.diff(slice_ptr), self.places // LANES
        steps = np.zeros(groups.max(initial=-1) + 1, np.int64)
        np.maximum.at(steps, groups, np.where(self.is_light, counts, -(-counts // LANES)))
        strides = np.where(self.is_light, LANES, 1)
        origins = pointers(steps)[groups] * LANES + self.places % LANES - slice_ptr[:-1] * strides
        slots = np.repeat(strides, counts)
        slots *= ordinals
        slots += np.repeat(origins, counts)
        members = np.full((steps.sum(), LANES), -1, offset)
        members.reshape(-1)[slots] = nonzeros
        owners = np.repeat(np.arange(len(steps), dtype=np.int32), steps)
        return _Rounds(owners, members, np.ones(len(members), np.int32))

    def _long_fibers(self, in_slices: np.ndarray) -> np.ndarray:
        """The fibers of these slices that have more than one nonzero left."""
        return np.flatnonzero((self.left > 1) & np.repeat(in_slices, self.fiber_counts))


def _eights(ptr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The full groups of eight at the front of each run: each group's run, and its items."""
    runs, offsets = cut_runs(np.diff(ptr) // LANES * LANES, LANES)
    return runs, (ptr[runs] + offsets)[:, None] + np.arange(LANES)
