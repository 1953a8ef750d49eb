"""Cutting a tensor into one shard per device."""

from jaxmttkrp._formats.entries import Entries
from jaxmttkrp._schedule.team import Team
from jaxmttkrp._tensor import SparseTensor


def local_shards(x: SparseTensor, team: Team) -> list[Entries]:
    """The shards of this process's devices.

    They are consecutive ranges of the sorted nonzeros, all of one length but the last, so a heavy
    slice spreads over as many devices as it needs.
    """
    count = 1 if team.mesh is None else len(team.devices)
    size = -(-x.nnz // count)
    return [Entries.of(x, slice(i * size, (i + 1) * size)) for i in range(count)]
