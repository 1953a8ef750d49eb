"""The cost model of `pallas`, which is a count: the factor rows that a pass moves."""

import dataclasses
import math
from collections.abc import Sequence

from jaxmttkrp._schedule.costs import Costs

# A launch is taken to cost as much as 4 MB of rows at rank 32.
_LAUNCH = 32_000
# These costs are not measured, so for safety the work that merging adds counts this many times.
_MARGIN = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traffic(Costs):
    """Each row that is read is multiplied in once, so this counts operations as well as bytes."""

    def sparse_pass(
        self, nnz: float, fibers: float, rows: float, leaf: float, others: Sequence[float]
    ) -> float:
        return nnz + fibers * len(others) + rows + 2 * _LAUNCH

    def dense_pass(self, rows: float, columns: float) -> float:
        return math.inf  # keeping NaN out of unrelated rows would need a conditional

    def expansion(self, keys: float, lengths: Sequence[float]) -> float:
        expanding = keys * (len(lengths) + 1) + _LAUNCH
        undoing = len(lengths) * self.sparse_pass(keys, keys, 0, keys, lengths[1:])
        # The planner itself counts the passes that undo the merging once.
        return _MARGIN * expanding + (_MARGIN - 1) * undoing
