"""From the shards of a tensor to a schedule on their devices."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmttkrp._checks import check_norm
from jaxmttkrp._formats.csf import Csf, build_csf, fiber_counts, mode_order
from jaxmttkrp._formats.entries import Entries, digest
from jaxmttkrp._formats.hybrid import CSF, Format, partition
from jaxmttkrp._schedule.blocks import pack_blocks
from jaxmttkrp._schedule.costs import Profile
from jaxmttkrp._schedule.layout import Core, Keys, Pass, Schedule, filler, scaled_norm
from jaxmttkrp._schedule.merging import merge_modes, pack_dense, plan_merge, separate
from jaxmttkrp._schedule.packing import assign_rows, lengthened, narrow
from jaxmttkrp._schedule.segments import pack_segments, plan_segments
from jaxmttkrp._schedule.team import Team
from jaxmttkrp._threads import map_ahead, map_chunks

MAX_SHARD_NONZEROS = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Builder:
    """The settings of one build."""

    format: Format
    backend: str
    dtype: np.dtype
    profile: Profile
    team: Team

    def schedule(self, shards: Sequence[Entries], variable: bool, merge: bool) -> Schedule:
        """The schedule of a tensor, given the shards of this process's devices."""
        shape = shards[0].shape
        counts = self.team.gather([len(shard.values) for shard in shards])
        if counts.max() > MAX_SHARD_NONZEROS:
            raise ValueError(
                f"{counts.max():,} nonzeros on one device are too many for 32-bit offsets; "
                "spread them over more devices with mesh="
            )
        norm = self._norm(shards)
        negative = self.team.largest([shard.values.min(initial=0) < 0 for shard in shards])
        hashes = self.team.gather([np.uint64(digest(shard)) for shard in shards])

        fibers = self._fibers(shards)
        merge &= self.profile.merges and self.backend == "xla" and self.format.name == "hb-csf"
        plan = (
            plan_merge(shards, fibers, self.profile, self.team) if merge else separate(len(shape))
        )
        merged = [self._merge(shards, group) for group in plan.groups]
        lengths = tuple(length for _, length, _ in merged)
        shards = [
            Entries([columns[i] for columns, _, _ in merged], shard.values, lengths)
            for i, shard in enumerate(shards)
        ]
        if len(lengths) < len(shape):
            fibers = np.array(lengths[::-1])
        return Schedule(
            _core=self._core(shards, fibers, variable, plan.dense),
            _merges=tuple(core for _, _, core in merged),
            _norm=self.team.replicate(norm),
            _digest=self.team.replicate(hashes.sum(keepdims=True).astype("<u8").view("<u4")),
            _groups=plan.groups,
            _negative=bool(negative),
            _axes=(),
            shape=shape,
            nnz=int(counts.sum()),
            format=self.format.name,
            backend=self.backend,
            mesh=self.team.mesh,
        )

    def _norm(self, shards: Sequence[Entries]) -> np.ndarray:
        def of(values: np.ndarray) -> np.ndarray:
            parts = map_chunks(lambda p: scaled_norm(values[p].astype(np.float64)), len(values))
            return scaled_norm(np.array(parts, dtype=np.float64))

        norm = scaled_norm(self.team.gather([of(shard.values) for shard in shards]))
        check_norm(float(norm), self.dtype)
        return norm.astype(self.dtype)

    def _fibers(self, shards: Sequence[Entries]) -> np.ndarray:
        return self.team.largest([fiber_counts(shard) for shard in shards])

    def _merge(
        self, shards: Sequence[Entries], group: tuple[int, ...]
    ) -> tuple[list[np.ndarray], int, Core | None]:
        """Each shard's column for a group of modes, its length, and the core that undoes it."""
        if len(group) == 1:
            return [shard.columns[group[0]] for shard in shards], shards[0].shape[group[0]], None
        numbers, keys = zip(*(merge_modes(shard, group) for shard in shards), strict=True)
        length = int(self.team.largest([len(key[0]) for key in keys]))
        shape = (*(shards[0].shape[mode] for mode in group), length)
        ones = [
            Entries([*key, np.arange(len(key[0]), dtype=np.int32)], np.ones(len(key[0])), shape)
            for key in keys
        ]
        values = [self._values(shard) for shard in ones]
        orders = [(m, *(k for k in range(len(shape)) if k != m)) for m in range(len(group))]
        passes = self._passes(ones, orders, values)
        tables = [Keys({m: narrow(c, shape[m]) for m, c in enumerate(key)}) for key in keys]
        passes.append(self._whole(tables))
        core = Core(tuple(passes), None, None, shape, self.backend, self.profile.chunk_bytes)
        return list(numbers), length, core

    def _core(
        self, shards: Sequence[Entries], fibers: np.ndarray, variable: bool, dense: bool
    ) -> Core:
        shape = shards[0].shape
        values = [None if variable else self._values(shard) for shard in shards]
        if dense:
            pairs = list(zip(shards, values, strict=True))
            passes = [self._whole([pack_dense(s, mode, v) for s, v in pairs]) for mode in (0, 1)]
        else:
            orders = [mode_order(mode, shape, fibers) for mode in range(len(shape))]
            passes = self._passes(shards, orders, values)
        held = coords = None
        if variable:
            held = self.team.place([shard.values.astype(self.dtype) for shard in shards])
            coords = self.team.place(
                [{m: narrow(c, shape[m]) for m, c in enumerate(shard.columns)} for shard in shards]
            )
        return Core(tuple(passes), held, coords, shape, self.backend, self.profile.chunk_bytes)

    def _values(self, shard: Entries) -> np.ndarray:
        """The values and then the filler. Adding zero turns a stored -0.0 into 0.0."""
        values = np.empty(len(shard.values) + 1, self.dtype)
        np.add(shard.values, 0, out=values[:-1], dtype=self.dtype)
        values[-1] = filler(self.dtype)
        return values

    def _whole(self, parts: Sequence[Any]) -> Pass:
        none = np.zeros(0, dtype=np.int32)
        return self.team.place([Pass((part,), none, none) for part in parts])

    def _passes(
        self,
        shards: Sequence[Entries],
        orders: Sequence[tuple[int, ...]],
        values: Sequence[np.ndarray | None],
    ) -> list[Pass]:
        """A pass for each order of the modes. One is sorted while the one before is packed."""
        forests = map_ahead(lambda modes: [build_csf(shard, modes) for shard in shards], orders)
        return [self._pass(next(forests), shards[0].shape, values) for _ in orders]

    def _pass(
        self, trees: Sequence[Csf], shape: tuple[int, ...], values: Sequence[np.ndarray | None]
    ) -> Pass:
        """One mode's pass: the slices that the back end takes as blocks, the rest as segments."""
        alone = self.backend == "xla"
        if alone or self.backend == "numpy":
            blocked = [np.full(len(csf.slice_ptr) - 1, not alone) for csf in trees]
        else:
            blocked = [partition(csf, self.format.name) == CSF for csf in trees]
        rest = [~slices for slices in blocked]
        plan = plan_segments(trees, rest, shape, self.format, self.profile, self.team, alone=alone)

        passes, length = [], shape[trees[0].modes[0]]
        for csf, slices, held in zip(trees, blocked, values, strict=True):
            parts: list[Any] = [] if alone else [pack_blocks(csf, slices, self.format, shape, held)]
            parts += pack_segments(csf, ~slices, plan, shape, held)
            aligned, parts = parts[: bool(plan.aligned)], parts[bool(plan.aligned) :]
            rows, *folds = assign_rows([part.rows for part in parts], csf.slice_rows, length)
            parts = [dataclasses.replace(p, rows=r) for p, r in zip(parts, rows, strict=True)]
            to_output = functools.partial(lengthened, length=length + len(folds[0]))
            passes.append((jax.tree.map(to_output, aligned) + parts, folds))
        used = self.team.largest([[len(part.rows) for part in parts] for parts, _ in passes])
        return self.team.place(
            [Pass(tuple(parts[i] for i in np.flatnonzero(used)), *folds) for parts, folds in passes]
        )
