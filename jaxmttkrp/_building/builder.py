"""From the shards of a tensor to a schedule on their devices."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmttkrp._backends import backend_named
from jaxmttkrp._backends.protocol import Backend
from jaxmttkrp._building.memory import schedule_bytes
from jaxmttkrp._formats.csf import fiber_counts
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._schedule.costs import Costs
from jaxmttkrp._schedule.layout import Core, Keys, Pass, Schedule, scaled_norm
from jaxmttkrp._schedule.merging import merge_modes, plan_merge, separate
from jaxmttkrp._schedule.packing import narrow, rounded_size, rounds_sizes
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.arrays import is_padding, lengthened
from jaxmttkrp._util.checks import check_norm
from jaxmttkrp._util.memory import require
from jaxmttkrp._util.threads import map_chunks

MAX_SHARD_NONZEROS = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Builder:
    """The settings of one build."""

    format: Format
    backend: str
    dtype: np.dtype
    costs: Costs
    placement: Placement

    @property
    def _kernels(self) -> Backend:
        return backend_named(self.backend)

    def schedule(
        self,
        shards: Sequence[Entries],
        variable: bool,
        merge: bool,
        mode_names: tuple[str, ...] | None = None,
    ) -> Schedule:
        """The schedule of a tensor, given the shards of this process's devices."""
        shape = shards[0].shape
        counts = self.placement.gather([len(shard.values) for shard in shards])
        if counts.max() > MAX_SHARD_NONZEROS:
            raise ValueError(
                f"{counts.max():,} nonzeros on one device are too many for 32-bit offsets; "
                "spread them over more devices with mesh="
            )
        norm = self._norm(shards)
        negative = self.placement.largest([shard.values.min(initial=0) < 0 for shard in shards])
        digests, estimates = zip(*map(self._kernels.survey, shards), strict=True)
        hashes = self.placement.gather(list(map(np.uint64, digests)))

        fibers = self.placement.largest(estimates)
        self._check_memory(shards, fibers)
        merge &= self.costs.merges and self.format.name == "hb-csf"
        plan = (
            plan_merge(shards, fibers, self.costs, self.placement)
            if merge
            else separate(len(shape))
        )
        merged = [self._merge(shards, group) for group in plan.groups]
        lengths = tuple(length for _, length, _ in merged)
        shards = [
            Entries([columns[i] for columns, _, _ in merged], shard.values, lengths)
            for i, shard in enumerate(shards)
        ]
        if len(lengths) < len(shape):
            fibers = np.array(lengths[::-1]) if len(lengths) == 2 else self._fibers(shards)
        return Schedule(
            _core=self._core(shards, fibers, variable, plan.dense),
            _merges=tuple(core for _, _, core in merged),
            _norm=self.placement.replicate(norm),
            _digest=self.placement.replicate(hashes.sum(keepdims=True).astype("<u8").view("<u4")),
            _groups=plan.groups,
            _negative=bool(negative),
            _on_host=self.placement.on_host,
            _axes=(),
            shape=shape,
            nnz=int(counts.sum()),
            mode_names=mode_names,
            format=self.format.name,
            backend=self.backend,
            mesh=self.placement.mesh,
        )

    def _check_memory(self, shards: Sequence[Entries], fibers: np.ndarray) -> None:
        shape, nnz = shards[0].shape, sum(len(shard.values) for shard in shards)
        value_bytes = 1 if self._keeps_bytes(shards[0]) else self.dtype.itemsize
        needs = {"sorting": self._kernels.sorting_bytes(shape, nnz, value_bytes)}
        if (device := self.placement.first_device) is None or device.platform == "cpu":
            needs["the schedule"] = schedule_bytes(shape, nnz, value_bytes, fibers.tolist())
        require(f"scheduling {nnz:,} nonzeros", needs, "spread them over several machines")

    def _keeps_bytes(self, shard: Entries) -> bool:
        # In uint8, padding could not be told from a stored zero, so a padded schedule keeps floats.
        is_large = len(shard.values) >= self.costs.bytes_from
        return is_large and shard.values.dtype == np.uint8 and self.placement.mesh is None

    def _norm(self, shards: Sequence[Entries]) -> np.ndarray:
        def of_part(values: np.ndarray) -> np.ndarray:
            if values.dtype == np.float64:
                return scaled_norm(values)
            return np.sqrt(np.einsum("i,i", values, values, dtype=np.float64))  # stays in range

        def of(values: np.ndarray) -> np.ndarray:
            return scaled_norm(
                np.array(map_chunks(lambda p: of_part(values[p]), len(values)), float)
            )

        norm = scaled_norm(self.placement.gather([of(shard.values) for shard in shards]))
        check_norm(float(norm), self.dtype)
        return norm.astype(self.dtype)

    def _fibers(self, shards: Sequence[Entries]) -> np.ndarray:
        return self.placement.largest([fiber_counts(shard) for shard in shards])

    def _merge(
        self, shards: Sequence[Entries], group: tuple[int, ...]
    ) -> tuple[list[np.ndarray], int, Core | None]:
        """Each shard's column for a group of modes, its length, and the core that undoes it."""
        if len(group) == 1:
            return [shard.columns[group[0]] for shard in shards], shards[0].shape[group[0]], None
        numbers, keys = zip(*(merge_modes(shard, group) for shard in shards), strict=True)
        length = int(self.placement.largest([len(key[0]) for key in keys]))
        if rounds_sizes(shards, self.costs, self.placement):
            length = rounded_size(length, 16)  # in fine steps, since padded keys cost time
        shape = (*(shards[0].shape[mode] for mode in group), length)
        ones = [
            Entries([*key, np.arange(len(key[0]))], np.ones(len(key[0])), shape) for key in keys
        ]
        orders = [(m, *(k for k in range(len(shape)) if k != m)) for m in range(len(group))]
        slots = [self._slots(shard, False) for shard in ones]
        passes = self._passes(slots, orders, np.full(len(shape), length))
        tables = [
            Keys({m: lengthened(narrow(c, shape[m]), length) for m, c in enumerate(key)})
            for key in keys
        ]
        passes.append(self._whole(tables))
        return list(numbers), length, self._assembled(passes, shape)

    def _core(
        self, shards: Sequence[Entries], fibers: np.ndarray, variable: bool, dense: bool
    ) -> Core:
        shape = shards[0].shape
        slots = [self._slots(shard, variable, may_be_bytes=not dense) for shard in shards]
        if dense:
            pack = self._kernels.pack_dense
            passes = [self._whole([pack(shard, mode) for shard in slots]) for mode in (0, 1)]
        else:
            nnz = int(self.placement.largest([len(shard.values) for shard in shards]))
            orders = [self._kernels.mode_order(m, shape, fibers, nnz) for m in range(len(shape))]
            passes = self._passes(slots, orders, fibers)
        core = self._assembled(passes, shape)
        if not variable:
            return core
        values = self.placement.place([shard.values.astype(self.dtype) for shard in shards])
        coords = self.placement.place([dict(enumerate(shard.columns)) for shard in slots])
        return dataclasses.replace(core, values=values, coords=coords)

    def _assembled(self, passes: Sequence[Pass], shape: tuple[int, ...]) -> Core:
        return Core(tuple(passes), None, None, shape, self.backend, self.costs)

    def _slots(self, shard: Entries, variable: bool, may_be_bytes: bool = False) -> Entries:
        """The entries as parts hold them: with their positions in place of variable values."""
        columns = [narrow(*pair) for pair in zip(shard.columns, shard.shape, strict=True)]
        values = shard.values
        if variable:
            values = np.arange(len(values), dtype=np.int32)
        elif values.dtype == np.uint8:
            values = (
                values if may_be_bytes and self._keeps_bytes(shard) else values.astype(self.dtype)
            )
        elif values.dtype != self.dtype or _has_negative_zero(values):
            # Adding zero turns a stored -0.0, which would be taken for padding, into 0.0.
            values = np.add(values, 0, dtype=self.dtype)
        return Entries(columns, values, shard.shape)

    def _whole(self, parts: Sequence[Any]) -> Pass:
        none = np.zeros(0, dtype=np.int32)
        return self.placement.place([Pass((part,), none, none) for part in parts])

    def _passes(
        self, shards: Sequence[Entries], orders: Sequence[tuple[int, ...]], fibers: np.ndarray
    ) -> list[Pass]:
        """A pass for each order of the modes, each sent to its device before the next is made."""
        # Mode 0 needs no sorted copy of the tensor, so it comes last, when there is least room.
        settings = fibers, self.format, self.costs, self.placement
        return list(
            map(self.placement.place, self._kernels.passes(shards, orders[::-1], *settings))
        )[::-1]


def _has_negative_zero(values: np.ndarray) -> bool:
    return any(map_chunks(lambda part: bool(is_padding(values[part]).any()), len(values)))
