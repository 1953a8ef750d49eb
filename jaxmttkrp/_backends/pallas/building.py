"""A pass for each mode, sorted and packed a part at a time so that its temporaries stay small."""

import bisect
import functools
import importlib.util
import itertools
import os
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxmttkrp._backends.pallas import packing, plans
from jaxmttkrp._backends.pallas.lanes import LANES
from jaxmttkrp._backends.pallas.packing import Blocks
from jaxmttkrp._formats.csf import build_csf
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._schedule.packing import PIECE
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.progress import progress
from jaxmttkrp._util.sorting import is_sorted

# About the most nonzeros that are planned at once.
_PART = 1 << 20
# From this many nonzeros on, generated code for the host repays its compiling.
_MANY_NONZEROS = 1 << 19
# If there are at least this many nonzeros per empty slice, each empty slice gets a lane that stores
# its zeros, and the output needs no clearing.
_NONZEROS_PER_EMPTY_SLICE = 8


def uses_generated_code(entries: Entries) -> bool:
    """Whether the host surveys and sorts these entries with the kernels of the `llvm` back end."""
    can_generate = os.name == "posix" and importlib.util.find_spec("llvmlite") is not None
    return can_generate and len(entries.values) >= _MANY_NONZEROS


def passes(
    shards: Sequence[Entries],
    orders: Sequence[tuple[int, ...]],
    format: Format,
    placement: Placement,
) -> Iterator[list[Pass]]:
    """See `Backend.passes`. Nothing of one mode is kept here while the next is made."""
    sorters = [_Shard(entries, format) for entries in shards]
    compensated = format.block_size is None or format.block_size > LANES * PIECE

    def of_mode(modes: tuple[int, ...]) -> list[Pass]:
        length = shards[0].shape[modes[0]]
        packed = [sorter.blocks(modes) for sorter in sorters]
        too_many_empty = [
            (length - packing.count_slices(blocks)) * _NONZEROS_PER_EMPTY_SLICE > sorter.nnz
            for blocks, sorter in zip(packed, sorters, strict=True)
        ]
        if every_row := not placement.largest(too_many_empty):
            packed = [packing.with_empty_slices(blocks, length) for blocks in packed]
        return [packing.as_pass(blocks, modes, length, every_row, compensated) for blocks in packed]

    return map(of_mode, orders)


class _Shard:
    """A shard's nonzeros, to be packed in a format."""

    def __init__(self, entries: Entries, format: Format) -> None:
        self.entries, self.format, self.nnz = entries, format, len(entries.values)
        self.is_as_published = format.name in ("csf", "b-csf")
        dtype = entries.values.dtype
        self.dtype = np.dtype(jax.dtypes.canonicalize_dtype(float)) if dtype == np.uint8 else dtype

    def blocks(self, modes: tuple[int, ...]) -> Blocks:
        """All blocks of the tree whose levels are in this order."""
        # Every step has a nonzero. Where short slices get a lane each, most slots have one.
        has_light = not self.is_as_published and plans.longest_light(self.format) == plans.LIGHT
        most_slots = 2 * self.nnz + LANES * plans.LIGHT if has_light else LANES * self.nnz
        return packing.joined(self._parts(modes), most_slots)

    def _parts(self, modes: tuple[int, ...]) -> Iterator[Blocks]:
        shape = self.entries.shape
        if not uses_generated_code(self.entries):
            tree = build_csf(self.entries, modes)
            yield from self._packed(Entries(tree.indices, tree.values, shape), modes)
            return
        from jaxmttkrp._backends.llvm import records, sorting

        def pack(part: np.ndarray, _: np.ndarray) -> tuple[list[Blocks], int]:
            return list(self._packed(records.as_entries(part, shape), modes)), len(part)

        with progress("Scheduling a mode", self.nnz) as advance:
            for parts, count in sorting.map_ranges(
                pack, self.entries, modes[:-1], self._is_natural
            ):
                yield from parts
                advance(count)

    def _packed(self, entries: Entries, modes: tuple[int, ...]) -> Iterator[Blocks]:
        """The blocks of whole slices that are in the order of their tree."""
        cuts = _cuts(entries.columns[modes[0]], self.format.block_size)
        for part in itertools.starmap(slice, itertools.pairwise(cuts)):
            *columns, values = (
                np.ascontiguousarray(array[part]) for array in (*entries.columns, entries.values)
            )
            csf = build_csf(Entries(columns, values, entries.shape), modes)
            if self.is_as_published:
                plan = plans.as_published(csf, self.format)
            else:
                plan = plans.balanced(csf, self.format, self.nnz)
            yield packing.filled_blocks(csf, plan, self.dtype)

    @functools.cached_property
    def _is_natural(self) -> bool:
        return is_sorted(self.entries.columns)


def _cuts(rows: np.ndarray, block_size: int | None) -> list[int]:
    """Where to cut nonzeros with these sorted rows into parts, with both ends.

    A cut is between slices, or between two blocks of a slice. Both sides of a cut slice stay long
    enough to count as heavy. A light side would overwrite the row, where it must store a piece.
    """
    count, cuts = -(-len(rows) // _PART), {0}
    for wanted in (len(rows) * number // count for number in range(1, count)):
        start, stop = bisect.bisect_left(rows, rows[wanted]), bisect.bisect(rows, rows[wanted])
        if block_size is not None:
            unit = block_size * (plans.LIGHT // block_size + 1)
            start += max(min(wanted, stop - unit) - start, 0) // unit * unit
        cuts.add(start)
    return [*sorted(cuts), len(rows)]
