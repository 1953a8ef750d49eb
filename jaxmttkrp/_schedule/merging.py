"""Merging modes, so that the modes of a sweep share their passes over the nonzeros.

A group of modes becomes one mode, whose indices are the index tuples that occur in the group. One
pass then serves every mode of the group, and the other passes gather one row in place of several.
Two groups make a matrix, and where that is full enough, its pass is a plain matmul.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmttkrp._schedule.costs import Costs
from jaxmttkrp._schedule.layout import Dense
from jaxmttkrp._schedule.packing import slot_fields
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries, count_distinct
from jaxmttkrp._util.arrays import filler
from jaxmttkrp._util.memory import require
from jaxmttkrp._util.sorting import is_sorted, lex_sort, run_pointers
from jaxmttkrp._util.threads import map_chunks

Group = tuple[int, ...]
Groups = tuple[Group, ...]

# Higher orders are not merged. Each mode doubles the number of groupings to compare, and each new
# group needs its distinct index tuples counted.
_HIGHEST_ORDER = 10
# A key is an index tuple that occurs in a group. Each takes a row of temporaries, so there must be
# far fewer keys than nonzeros.
_LEAST_NONZEROS_PER_KEY = 5


class MergePlan(NamedTuple):
    """The groups of modes, and whether the matrix of two groups is stored dense."""

    groups: Groups
    dense: bool


def separate(order: int) -> MergePlan:
    """The plan that merges nothing."""
    return MergePlan(tuple((mode,) for mode in range(order)), False)


def plan_merge(
    shards: Sequence[Entries], fibers: np.ndarray, costs: Costs, placement: Placement
) -> MergePlan:
    """The plan with the cheapest sweep."""
    shape, modes = shards[0].shape, range(len(shards[0].shape))
    if len(shape) > _HIGHEST_ORDER:
        return separate(len(shape))
    nnz = int(placement.largest([len(shard.values) for shard in shards]))

    @functools.cache
    def length(group: Group) -> int:
        if len(group) == 1:
            return shape[group[0]]
        if len(group) == len(shape) - 1:
            return int(fibers[sum(modes) - sum(group)])
        return int(placement.largest([count_distinct(shard, group) for shard in shards]))

    def few_keys(run: Group) -> bool:
        # A run of modes has at least as many keys as any part of it, so its short parts rule most
        # runs out. A closure that called itself would be a cycle, and keep the tensor in memory.
        parts = (run[i : i + n] for n in range(2, len(run) + 1) for i in range(len(run) - n + 1))
        return all(length(tuple(sorted(p))) * _LEAST_NONZEROS_PER_KEY <= nnz for p in parts)

    def sparse(group: Group, groups: Groups) -> float:
        rows, others = min(length(group), nnz), [other for other in groups if other != group]
        estimates = []
        for leaf in others:
            shared = [length(other) for other in others if other != leaf]
            above = length(tuple(m for m in modes if m not in leaf)) if shared else nnz
            estimates.append(costs.sparse_pass(nnz, above, rows, length(leaf), shared))
        return min(estimates)

    plans = []
    for runs in _groupings(len(shape)):
        if not all(map(few_keys, runs)):
            continue
        groups = tuple(tuple(sorted(run)) for run in runs)
        ends = sum(_merging_cost(length(g), [shape[m] for m in g], costs) for g in groups)
        # A group with both the first and the last mode takes two passes in each sweep.
        visits = [*groups, groups[0]] if modes[-1] in groups[0] else groups
        plans.append((ends + sum(sparse(g, groups) for g in visits), MergePlan(groups, False)))
        if len(groups) == 2:
            product = costs.dense_pass(length(groups[0]), length(groups[1]))
            plans.append((ends + len(visits) * product, MergePlan(groups, True)))
    # Near ties go by a fixed order, so that similar tensors get one layout and share compiled
    # programs.
    cheap = 1.01 * min(cost for cost, _ in plans)
    return next(plan for cost, plan in plans if cost <= cheap)


def _merging_cost(keys: int, lengths: Sequence[int], costs: Costs) -> float:
    """What it costs to make the factor of merged modes, and to undo their merging in each."""
    if len(lengths) == 1:
        return 0.0
    cost = costs.expansion(keys, lengths)
    for mode, length in enumerate(lengths):
        others = [*lengths[:mode], *lengths[mode + 1 :]]
        cost += costs.sparse_pass(keys, keys, min(length, keys), keys, others)
    return cost


def _groupings(order: int) -> Iterator[Groups]:
    """Every way to cut the cycle of a sweep's modes into two or more runs, the finest first."""
    for count in range(order, 1, -1):
        for cuts in itertools.combinations(range(1, order + 1), count):
            wrapping = (*range(cuts[-1], order), *range(cuts[0]))
            yield (wrapping, *(tuple(range(*ends)) for ends in itertools.pairwise(cuts)))


def merge_modes(entries: Entries, group: Sequence[int]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Number the index tuples in `group`: each nonzero's number, and each number's indices."""
    columns = [entries.columns[mode] for mode in group]
    sizes = [entries.shape[mode] for mode in group]
    order = None
    if not is_sorted(columns):
        require("merging modes", {"sorting": 24 * len(entries.values)}, "set merge_modes=False")
        order, columns = lex_sort(columns, sizes)
    ptr = run_pointers(columns)
    numbers = np.repeat(np.arange(len(ptr) - 1, dtype=np.int32), np.diff(ptr))
    if order is not None:
        numbers[order] = numbers.copy()
    return numbers, [column[ptr[:-1]] for column in columns]


def pack_dense(matrix: Entries, mode: int, panel: int = 512, multiple: int = 1) -> Dense:
    """A matrix with `mode` along its rows. A `panel` of columns bounds a sum's rounding error."""
    rows, columns = matrix.shape[mode], matrix.shape[1 - mode]
    panels = math.ceil(columns / panel)
    width = math.ceil(columns / panels / multiple) * multiple
    held = np.full((panels, rows, width), filler(matrix.values.dtype), matrix.values.dtype)
    number, place = np.divmod(np.arange(columns), width)
    offsets, cells = number * (rows * width) + place, held.reshape(-1)

    def fill(part: slice) -> None:
        row, column = matrix.columns[mode][part], matrix.columns[1 - mode][part]
        cells[offsets.take(column) + row * np.intp(width)] = matrix.values[part]

    map_chunks(fill, len(matrix.values))
    return Dense(*slot_fields(held))
