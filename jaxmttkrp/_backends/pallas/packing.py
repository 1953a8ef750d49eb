"""From plans to `Lanes`: the blocks of each part of a tree are filled, and then joined."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxmttkrp._backends.pallas.lanes import LANES, Lanes
from jaxmttkrp._backends.pallas.plans import Plan, in_eights
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._schedule.packing import bundled, slot_fields
from jaxmttkrp._util.arrays import GrowingArray, filler
from jaxmttkrp._util.sorting import pointers, run_flags, run_pointers


class Blocks(NamedTuple):
    """Consecutive blocks of a pass, with counts where `Lanes` has offsets so that they can join.

    Attributes:
        rows: (blocks, LANES), the row of each lane's slice, or -1.
        is_team: whether the lanes of a block share one slice.
        steps, rounds: how many each block has.
        long_rounds: how many of a block's rounds come before its last run of single steps.
        round_steps: the steps of each round.
        held: (steps, LANES), values or positions.
        indices: (rounds, LANES) for each mode between the first and the leaf, then (steps, LANES).
    """

    rows: np.ndarray
    is_team: np.ndarray
    steps: np.ndarray
    rounds: np.ndarray
    long_rounds: np.ndarray
    round_steps: np.ndarray
    held: np.ndarray
    indices: list[np.ndarray]


def filled_blocks(csf: Csf, plan: Plan, dtype: np.dtype) -> Blocks:
    """The blocks that carry out a plan, with slots of this type."""
    members, length = plan.members.astype(np.intp), csf.shape[csf.modes[0]]
    slices = np.vstack([np.repeat(plan.team_slices[:, None], LANES, axis=1), plan.solo_slices])
    row_type = np.int16 if length <= 2**15 else np.int32
    rows = np.append(csf.slice_rows.astype(row_type), row_type(-1))[slices]

    round_steps = np.diff(plan.round_starts, append=len(members))
    first_rounds = np.searchsorted(plan.round_starts, plan.block_starts)
    rounds = np.diff(first_rounds, append=len(round_steps))
    long_ends = np.where(round_steps > 1, np.arange(1, len(round_steps) + 1), 0)
    long_rounds = np.maximum(np.maximum.reduceat(long_ends, first_rounds) - first_rounds, 0)

    # Padding takes the indices of the tree's first nonzero, which the kernel never reads through.
    heads = members.take(plan.round_starts, axis=0)
    indices = [csf.indices[mode].take(heads, mode="clip") for mode in csf.modes[1:-1]]
    indices.append(csf.indices[csf.modes[-1]].take(members, mode="clip"))
    held = csf.values.take(members, mode="clip").astype(dtype, copy=False)
    held.reshape(-1)[np.flatnonzero(plan.members < 0)] = filler(dtype)
    return Blocks(
        rows,
        np.arange(len(rows)) < len(plan.team_slices),
        np.diff(plan.block_starts, append=len(members)).astype(np.int32),
        rounds.astype(np.int32),
        long_rounds.astype(np.int32),
        round_steps.astype(np.uint8),
        held,
        indices,
    )


def joined(parts: Iterable[Blocks], most_slots: int) -> Blocks:
    """One or more parts as one. Their large arrays are copied as they come, and not kept."""
    small: list[list[np.ndarray]] = []
    large: list[GrowingArray] = []
    for part in parts:
        *per_block, round_steps, held, indices = part
        arrays = [held, *indices]
        large = large or [GrowingArray(most_slots, array.dtype) for array in arrays]
        for whole, array in zip(large, arrays, strict=True):
            whole.extend(array.reshape(-1))
        small.append([*per_block, round_steps])
    held, *indices = (whole.finish(len(whole)).reshape(-1, LANES) for whole in large)
    return Blocks._make([*map(np.concatenate, zip(*small, strict=True)), held, indices])


def count_slices(blocks: Blocks) -> int:
    """How many rows of the output the blocks have nonzeros in."""
    teams = np.count_nonzero(run_flags([blocks.rows[blocks.is_team, 0]]))
    return int(teams + np.count_nonzero(blocks.rows[~blocks.is_team] >= 0))


def with_empty_slices(blocks: Blocks, length: int) -> Blocks:
    """The blocks, and more that have no steps, whose lanes store the zeros of all other rows."""
    is_empty = np.ones(length + 1, bool)  # the last takes the -1 of idle lanes
    is_empty[blocks.rows] = False
    rows = in_eights(np.flatnonzero(is_empty[:-1])).astype(blocks.rows.dtype)
    zeros = functools.partial(np.pad, pad_width=(0, len(rows)))
    return blocks._replace(
        rows=np.vstack([blocks.rows, rows]),
        is_team=zeros(blocks.is_team),
        steps=zeros(blocks.steps),
        rounds=zeros(blocks.rounds),
        long_rounds=zeros(blocks.long_rounds),
    )


def as_pass(
    blocks: Blocks, modes: tuple[int, ...], length: int, writes_every_row: bool, compensated: bool
) -> Pass:
    """The pass of all of a tree's blocks, for a mode of this length."""
    targets = np.where(blocks.is_team, blocks.rows[:, 0], -1).astype(np.int32)
    # The blocks of a slice follow one another among the teams. If there are several, it is split.
    teams = np.flatnonzero(blocks.is_team)
    slice_ptr = run_pointers([targets[teams]])
    counts = np.diff(slice_ptr)
    split_rows, pieces = targets[teams[slice_ptr[:-1][counts > 1]]], counts[counts > 1]
    if length + pieces.sum() >= 2**31:
        raise ValueError(f"a mode of length {length:,} is too long for 32-bit indices")
    targets[teams[np.repeat(counts > 1, counts)]] = length + np.arange(pieces.sum())

    round_ptr = pointers(blocks.rounds)
    part = Lanes(
        blocks.rows,
        targets,
        pointers(blocks.steps)[:-1].astype(np.uint32),
        (round_ptr[:-1] + blocks.long_rounds).astype(np.uint32),
        round_ptr.astype(np.uint32),
        blocks.round_steps,
        dict(zip(modes[1:-1], blocks.indices[:-1], strict=True)),
        {modes[-1]: blocks.indices[-1]},
        *slot_fields(blocks.held),
        split_rows,
        pointers(pieces).astype(np.uint32),
        writes_every_row,
        compensated,
    )
    return Pass((part,), *bundled(pieces, split_rows))
