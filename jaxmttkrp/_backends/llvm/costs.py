"""What the generated kernels cost, for the choice of merged modes and factored fibers."""

import dataclasses
import math
from collections.abc import Sequence

from jaxmttkrp._schedule.costs import Costs


@dataclasses.dataclass(frozen=True, kw_only=True)
class KernelCosts(Costs):
    """About the nanoseconds of one core at rank 32. Only the ratios matter."""

    merges: bool = True
    rounded_below: int = 1 << 21  # beyond, a run takes much longer than its compiling
    bytes_from: float = 1 << 24
    many_nonzeros: int = 1 << 19  # from here on, compiling a survey and a sort pays
    gather: float = 1.3  # to read and multiply in a factor row that is in cache
    far_gather: float = 8.0  # the same from main memory
    run: float = 7.0  # to end a loop over a fiber or a slice, whose length is hard to predict
    store: float = 4.0  # to write an output row
    handover: float = 15.0  # to read a row that another core has just written
    cell: float = 0.75  # per entry of a dense matrix product
    kernel: float = 20_000.0  # to call a kernel and wait for its threads
    shortest_fiber: int = 7  # the least length worth a loop of its own and a row of the memo

    def row(self, length: float) -> float:
        """The cost of gathering one row from a factor of this length.

        The estimated share of cache misses rises from 0 at 2^12 rows to 1 at 2^20.
        """
        far = min(max((math.log2(max(length, 1)) - 12) / 8, 0), 1) ** 2
        return self.gather + far * (self.far_gather - self.gather)

    def sparse_pass(
        self, nnz: float, fibers: float, rows: float, leaf: float, others: Sequence[float]
    ) -> float:
        shared = sum(map(self.row, others))
        above = fibers * shared + min(
            fibers * self.run, (nnz - fibers) * len(others) * self.gather / 2
        )
        return nnz * self.row(leaf) + above + rows * (self.run + self.store) + self.kernel

    def dense_pass(self, rows: float, columns: float) -> float:
        return rows * (columns * self.cell + self.store) + self.kernel

    def expansion(self, keys: float, lengths: Sequence[float]) -> float:
        # Two matrices with a row per key pass from one kernel to the next: the merged factor, and
        # the merged MTTKRP.
        return (
            keys * (self.store + 2 * self.handover + sum(map(self.row, lengths)) / 2) + self.kernel
        )
