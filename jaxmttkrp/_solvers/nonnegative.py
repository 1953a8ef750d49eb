"""How many passes of hierarchical ALS (HALS) a constrained update of one factor makes."""

from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._util.arrays import Array

# More passes drive entries to zero while the other factors are still poor, and end in worse fits.
_MOST_PASSES = 5


def passes(s: Schedule, factor: Array) -> int:
    """The number of HALS passes: as many as cost a fraction of the MTTKRP that they all reuse.

    It depends on the tensor alone, so that every schedule gives the same result.
    """
    rows, rank = factor.shape
    affordable = (ops.rough_count(s) + 4_000_000) // (rank * (rows * rank + 10_000))
    return min(max(affordable, 1), _MOST_PASSES)
