"""Merging modes, so that the modes of a sweep share their passes over the nonzeros.

With its modes in two groups, a tensor is a matrix whose rows and columns are the index tuples
that occur in each group. One product with that matrix then serves every mode of a group, and
where the matrix is full enough, the product is a plain matmul.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmttkrp._formats.entries import Entries, count_distinct
from jaxmttkrp._schedule.costs import Profile, pass_estimate
from jaxmttkrp._schedule.layout import Dense, filler
from jaxmttkrp._schedule.team import Team
from jaxmttkrp._sorting import is_sorted, lex_order, run_pointers
from jaxmttkrp._threads import map_chunks, take

Groups = tuple[tuple[int, ...], ...]

# The number of splits grows with the square of the order, and each takes a count.
_HIGHEST_ORDER = 10
# A merged index has a row of temporaries, so it must be well short of the nonzeros.
_LEAST_NONZEROS_PER_KEY = 5
# A matmul's sums run over at most this many columns, which bounds their rounding error.
_PANEL = 512


class MergePlan(NamedTuple):
    """The groups of modes, and whether the matrix of two groups is stored dense."""

    groups: Groups
    dense: bool


def separate(order: int) -> MergePlan:
    """The plan that merges nothing."""
    return MergePlan(tuple((mode,) for mode in range(order)), False)


def plan_merge(
    shards: Sequence[Entries], fibers: np.ndarray, profile: Profile, team: Team
) -> MergePlan:
    """The plan with the cheapest sweep."""
    shape, modes = shards[0].shape, range(len(shards[0].shape))
    if len(shape) > _HIGHEST_ORDER:
        return separate(len(shape))
    nnz = int(team.largest([len(shard.values) for shard in shards]))

    def length(group: tuple[int, ...]) -> int:
        if len(group) == 1:
            return shape[group[0]]
        if len(group) == len(shape) - 1:
            return int(fibers[sum(modes) - sum(group)])
        return int(team.largest([count_distinct(shard, group) for shard in shards]))

    def unmerged(mode: int) -> float:
        return min(
            pass_estimate(
                nnz,
                fibers[leaf],
                min(shape[mode], nnz),
                shape[leaf],
                [shape[m] for m in modes if m not in (mode, leaf)],
                profile,
            )
            for leaf in modes
            if leaf != mode
        )

    def finish(group: tuple[int, ...], keys: int) -> float:
        if len(group) == 1:
            return 0.0
        expand = keys * (profile.segment + sum(profile.row(shape[m]) for m in group))
        return expand + sum(
            pass_estimate(
                keys, keys, min(shape[m], keys), keys, [shape[k] for k in group if k != m], profile
            )
            for m in group
        )

    plans = [(sum(map(unmerged, modes)), separate(len(shape)))]
    for start, stop in itertools.combinations(range(1, len(shape) + 1), 2):
        groups = (tuple(m for m in modes if not start <= m < stop), tuple(range(start, stop)))
        keys = []
        for group in sorted(groups, key=len, reverse=True):
            keys.append(length(group))
            if len(group) > 1 and keys[-1] * _LEAST_NONZEROS_PER_KEY > nnz:
                break
        else:
            rows, columns = keys if len(groups[0]) >= len(groups[1]) else keys[::-1]
            # A group that wraps round the end of the sweep is entered twice.
            visits = 1 if stop == len(shape) else 2
            ends = finish(groups[0], rows) + finish(groups[1], columns)
            sparse = visits * pass_estimate(nnz, nnz, min(rows, nnz), columns, (), profile)
            sparse += pass_estimate(nnz, nnz, min(columns, nnz), rows, (), profile)
            dense = (visits + 1) * (rows * columns * profile.cell + profile.kernel * 8)
            plans.append((ends + min(sparse, dense), MergePlan(groups, dense < sparse)))
    return min(plans, key=lambda option: option[0])[1]


def merge_modes(entries: Entries, group: Sequence[int]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Number the index tuples in `group`: each nonzero's number, and each number's indices."""
    columns = [entries.columns[mode] for mode in group]
    sizes = [entries.shape[mode] for mode in group]
    order = None if is_sorted(columns) else lex_order(columns, sizes)
    if order is not None:
        columns = [take(column, order) for column in columns]
    ptr = run_pointers(columns)
    numbers = np.repeat(np.arange(len(ptr) - 1, dtype=np.int32), np.diff(ptr))
    if order is not None:
        numbers[order] = numbers.copy()
    return numbers, [column[ptr[:-1]] for column in columns]


def pack_dense(matrix: Entries, mode: int, values: np.ndarray | None) -> Dense:
    """A matrix with `mode` along its rows."""
    rows, columns = matrix.shape[mode], matrix.shape[1 - mode]
    panels = math.ceil(columns / _PANEL)
    width = math.ceil(columns / panels)
    dtype = np.dtype(np.int32) if values is None else values.dtype
    held = np.full((panels, rows, width), filler(dtype), dtype)
    panel, place = np.divmod(np.arange(columns), width)
    offsets, cells = panel * (rows * width) + place, held.reshape(-1)

    def fill(part: slice) -> None:
        at = offsets.take(matrix.columns[1 - mode][part]) + matrix.columns[mode][part] * np.intp(
            width
        )
        cells[at] = np.arange(part.start, part.stop) if values is None else values[part]

    map_chunks(fill, len(matrix.values))
    return Dense(None, held) if values is None else Dense(held, None)
