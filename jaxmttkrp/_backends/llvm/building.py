"""A pass for each mode: which fibers are factored, and whether NumPy or generated code sorts."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmttkrp._backends.llvm import dividing, sorting
from jaxmttkrp._backends.llvm.costs import KernelCosts
from jaxmttkrp._backends.llvm.packing import Slices, divide_tree, pack
from jaxmttkrp._formats.csf import build_csf
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._schedule.packing import PIECE, rounds_sizes
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.progress import progress
from jaxmttkrp._util.sorting import is_sorted

# Long fibers are factored only if they hold at least this share of the nonzeros.
_LEAST_FACTORED = 0.01
# Generated code must decide before it has seen the fibers' lengths. It factors none if there are
# more fibers per nonzero than this.
_MOST_FIBERS = 0.95
# No fiber is this long.
_NEVER = 2**31


@dataclasses.dataclass(frozen=True)
class PassBuilder:
    """The arguments of `Backend.passes` that all modes share."""

    shards: Sequence[Entries]
    fibers: np.ndarray
    format: Format
    costs: KernelCosts
    placement: Placement

    def passes(self, modes: tuple[int, ...], shares_leaf: bool) -> list[Pass]:
        """Each shard's pass. `shares_leaf` says whether another mode's pass has the same leaf."""
        shortest = self.costs.shortest_fiber if self.format.name == "hb-csf" else 1
        if self.format.name == "coo" or len(modes) == 2:
            shortest = _NEVER
        passes = self._packed(modes, shortest, shares_leaf)
        sizes = [(p.parts[0].ptr.max(), p.parts[1].segment_ptr.max()) for p in passes]
        loose, factored, most = self.placement.largest([[*pair, sum(pair)] for pair in sizes])
        # A part is padded to its longest on any shard, so shards that differ much could take twice
        # the memory.
        if loose + factored > 1.25 * most:
            passes = self._packed(modes, _NEVER, shares_leaf)
        elif factored:
            return passes
        return [dataclasses.replace(one, parts=one.parts[:1]) for one in passes]

    def _packed(self, modes: tuple[int, ...], shortest: int, shares_leaf: bool) -> list[Pass]:
        # The memo keeps a row for each numbered segment. That would be too many rows if short
        # fibers were segments too.
        numbered = shares_leaf and shortest > 1 and self.shards[0].values.dtype.kind != "i"
        rounded = rounds_sizes(self.shards, self.costs, self.placement)
        return [
            pack(self._slices(i, modes, shortest), shard, modes, self.format, numbered, rounded)
            for i, shard in enumerate(self.shards)
        ]

    def _slices(self, shard: int, modes: tuple[int, ...], shortest: int) -> Iterator[Slices]:
        entries, segment = self.shards[shard], min(self.format.fiber_threshold or PIECE, PIECE)
        nnz = len(entries.values)
        if nnz < self.costs.many_nonzeros:
            csf = build_csf(entries, modes)
            factored = csf.fiber_lengths[csf.fiber_lengths >= shortest].sum()
            yield divide_tree(
                csf, shortest if factored >= _LEAST_FACTORED * nnz else _NEVER, segment
            )
            return
        if shortest > 1 and self.fibers[modes[-1]] > _MOST_FIBERS * nnz:
            shortest = _NEVER
        ranges = sorting.map_ranges(
            lambda part, spare: (dividing.divide(part, spare, modes, shortest, segment), len(part)),
            entries,
            modes[: 1 if shortest == _NEVER else -1],
            self._are_natural[shard],
        )
        with progress("Scheduling a mode", nnz) as advance:
            for slices, count in ranges:
                yield slices
                advance(count)

    @functools.cached_property
    def _are_natural(self) -> list[bool]:
        return [is_sorted(shard.columns) for shard in self.shards]
