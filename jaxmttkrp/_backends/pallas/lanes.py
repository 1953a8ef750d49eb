"""The layout that the Pallas kernel reads: blocks of rounds of steps, eight lanes wide.

In a *step* each lane takes one nonzero. In a *round* each lane keeps to one fiber segment, and so
reads that fiber's factor rows once. A *block* is one program's rounds. Its lanes either share a
slice, or have a whole slice each. It ends with its rounds of one step, which are CSL.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmttkrp._backends.protocol import Work
from jaxmttkrp._schedule.layout import static
from jaxmttkrp._schedule.packing import repeated
from jaxmttkrp._util.arrays import Array, is_padding
from jaxmttkrp._util.sorting import pointers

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
