"""The tensor that a schedule was built from, read back out of its first pass."""

import jax
import numpy as np

from jaxmttkrp._ops import rules
from jaxmttkrp._schedule.layout import Core, Dense, Schedule
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.arrays import Array, is_padding


def tensor_of(s: Schedule) -> SparseTensor:
    """The stored entries of a schedule that is not traced, and is all in this process."""
    shards = [jax.device_get((s._core, s._merges))]
    if s.mesh is not None:
        leaves, tree = jax.tree.flatten(shards[0])
        shards = [jax.tree.unflatten(tree, shard) for shard in zip(*leaves, strict=True)]
    coords, values = [], []
    for core, merges in shards:
        for slots, held in (_slots if s._on_host else _jitted_slots)(core):
            stored, columns = ~is_padding(held := np.asarray(held)), {}
            for group, (modes, merge) in enumerate(zip(s._groups, merges, strict=True)):
                index = np.broadcast_to(slots[group], held.shape)[stored]
                if merge is None:
                    columns[modes[0]] = index
                else:
                    keys = merge.passes[-1].parts[0].indices
                    columns |= {mode: keys[place][index] for place, mode in enumerate(modes)}
            coords.append(np.stack([columns[mode] for mode in range(len(s.shape))], axis=1))
            values.append(held[stored])
    return SparseTensor(
        np.concatenate(coords), np.concatenate(values), s.shape, mode_names=s.mode_names
    )


def _slots(core: Core) -> list[tuple[dict[int, Array], Array]]:
    """For each part, the indices of its slots in the core's modes, and their values."""
    one = rules.filled(core, 0).passes[0]
    if isinstance(first := one.parts[0], Dense):
        panels, rows, width = first.values.shape
        columns = np.arange(panels * width).reshape(panels, 1, width)
        return [({0: np.arange(rows)[:, None], 1: columns}, first.values)]
    xp = first.values.__array_namespace__()
    owners = xp.concat([xp.arange(core.shape[0], dtype=one.piece_rows.dtype), one.piece_rows])
    slots = [(part.coordinates(0), part.values) for part in one.parts]
    return [(indices | {0: owners[indices[0]]}, values) for indices, values in slots]


_jitted_slots = jax.jit(_slots)
