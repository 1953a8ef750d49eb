"""The layout that the Pallas kernel reads: blocks of rounds of steps, eight lanes wide.

In a *step* each lane takes one nonzero. In a *round* each lane keeps to one fiber segment, and so
reads that fiber's factor rows once. A *block* is one program's rounds. Its lanes either share a
slice, or have a whole slice each. It ends with its rounds of one step, which are CSL.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmttkrp._backends.protocol import Work
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._schedule.layout import Pass, static
from jaxmttkrp._schedule.packing import bundled, narrow, repeated, slot_fields
from jaxmttkrp._util.arrays import Array, filler, is_padding
from jaxmttkrp._util.sorting import cut_runs, pointers

LANES = 8
# The most steps in a round, whose terms make one plain running sum.
LONGEST_ROUND = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lanes:
    """All nonzeros of a pass, stored step by step so that the lanes read neighbouring addresses.

    A slice that takes several blocks is *split*. Each of those sums a piece of it, and a second
    kernel adds the pieces up. So no two programs write to one place, and none needs an atomic.
    """

    rows: Array  # (blocks, LANES), the row of each lane's slice, or -1
    targets: Array  # (blocks,), the row or piece that the lanes add up to, or -1 if they do not
    first_step: Array  # (blocks,)
    first_single: Array  # (blocks,), the round from which all have one step
    round_ptr: Array  # (blocks + 1,)
    round_steps: Array  # (rounds,)
    shared: dict[int, Array]  # (rounds, LANES)
    own: dict[int, Array]  # (steps, LANES), for the leaf mode alone
    values: Any  # (steps, LANES)
    positions: Any
    split_rows: Array  # (split slices,)
    piece_ptr: Array  # (split slices + 1,)
    writes_every_row: bool = static()  # if not, the output must start as zeros
    compensated: bool = static()  # whether blocks are too long for a plain running sum

    def coordinates(self, mode: int) -> dict[int, Array]:
        """See `Part`."""
        xp: Any = self.rows.__array_namespace__()
        (leaves,) = self.own.values()
        targets = self.targets[:, None]
        rows = xp.where(targets < 0, self.rows.astype(np.int32), targets)
        rounds = xp.maximum(xp.diff(self.round_ptr.astype(np.int32)), 0)
        heads = {mode: repeated(rows, rounds, len(self.round_steps)), **self.shared}
        return {m: repeated(i, self.round_steps, len(leaves)) for m, i in heads.items()} | self.own

    def work(self) -> Work:
        """The counts of an MTTKRP, from NumPy arrays with fixed values."""
        live, pieces = ~is_padding(self.values), int(self.piece_ptr[-1])
        heads = pointers(np.asarray(self.round_steps))[:-1]
        nonzeros, segments = int(live.sum()), int(live[heads].sum())
        stores = np.where(self.targets < 0, (self.rows >= 0).sum(axis=1), 1).sum()
        reads = nonzeros + segments * len(self.shared) + pieces
        return Work(len(self.rows), live.size, nonzeros, reads, int(stores) + len(self.split_rows))


class Steps(NamedTuple):
    """Steps in any order of their blocks, but in their own order within each.

    Attributes:
        members: (steps, LANES), offsets of nonzeros into the tree, or -1.
        blocks: the block that takes each step.
        opens: whether the step is the first of a round.
    """

    members: np.ndarray
    blocks: np.ndarray
    opens: np.ndarray

    @classmethod
    def of_rounds(cls, blocks: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> "Steps":
        """From each round's block, and the first nonzero and the length of each lane's segment."""
        number, offset = cut_runs(lengths.max(axis=1), 1)
        offsets = offset[:, None].astype(starts.dtype)
        members = np.where(offsets < lengths[number], starts[number] + offsets, -1)
        return cls(members, blocks[number], offset % LONGEST_ROUND == 0)

    def in_order(self) -> "Steps":
        """The steps of one block after another."""
        order = np.argsort(self.blocks, kind="stable")
        return Steps(*(field.take(order, axis=0) for field in self))


class Plan(NamedTuple):
    """Who does what in a pass.

    Attributes:
        steps: in the order of their blocks.
        team_slices: the slice of each block whose lanes share one, ascending. These come first.
        solo_rows: (other blocks, LANES), each lane's own row, or -1.
    """

    steps: Steps
    team_slices: np.ndarray
    solo_rows: np.ndarray


def pack_lanes(csf: Csf, plan: Plan, *, writes_every_row: bool, compensated: bool) -> Pass:
    """The pass that carries out a plan."""
    (members, blocks, opens), leaf, shape = plan.steps, csf.modes[-1], csf.shape
    length, team_rows = shape[csf.modes[0]], csf.slice_rows[plan.team_slices].astype(np.int32)
    rows = np.vstack([np.repeat(team_rows[:, None], LANES, axis=1), plan.solo_rows])

    counts = np.bincount(plan.team_slices)
    split, in_pieces = np.flatnonzero(counts > 1), np.flatnonzero(counts[plan.team_slices] > 1)
    if length + len(in_pieces) >= 2**31:
        raise ValueError(f"a mode of length {length:,} is too long for 32-bit indices")
    targets = np.append(team_rows, np.full(len(plan.solo_rows), -1, np.int32))
    targets[in_pieces] = length + np.arange(len(in_pieces))

    heads = np.flatnonzero(opens)
    round_steps = np.diff(heads, append=len(opens))
    round_ptr = np.searchsorted(blocks[heads], np.arange(len(rows) + 1))
    first_single, wide = round_ptr[:-1].copy(), np.flatnonzero(round_steps > 1)
    np.maximum.at(first_single, blocks[heads[wide]], wide + 1)

    # Padding takes the indices of the tree's first nonzero, which the kernel never reads through.
    def indices(mode: int, at: np.ndarray) -> np.ndarray:
        return narrow(csf.indices[mode].take(at, mode="clip"), shape[mode])

    held = csf.values.take(members, mode="clip")
    np.putmask(held, members < 0, filler(held.dtype))
    part = Lanes(
        rows.astype(np.int16 if length <= 2**15 else np.int32),
        targets,
        np.searchsorted(blocks, np.arange(len(rows))).astype(np.uint32),
        first_single.astype(np.uint32),
        round_ptr.astype(np.uint32),
        round_steps.astype(np.uint8),
        {mode: indices(mode, members[heads]) for mode in csf.modes[1:-1]},
        {leaf: indices(leaf, members)},
        *slot_fields(held),
        csf.slice_rows[split].astype(np.int32),
        pointers(counts[split]).astype(np.uint32),
        writes_every_row,
        compensated,
    )
    return Pass((part,), *bundled(counts[split], csf.slice_rows[split]))
