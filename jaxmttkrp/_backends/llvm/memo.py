"""The sums of fiber segments, which the passes of a sweep share if they have one leaf mode."""

from collections.abc import Iterator

from jaxmttkrp._backends.llvm.language import Value, minimum, when
from jaxmttkrp._backends.llvm.layout import AHEAD, Fibers, Memo
from jaxmttkrp._backends.llvm.rows import Columns, Row


def unless_remembered(
    total: Row, memo: Memo | None, fibers: Fibers, segment: Value, columns: Columns
) -> Iterator[None]:
    """A block that adds up a segment, unless the memo has its sum. If not, the memo gets it."""
    if memo is None:
        yield
        return
    (sums, known), number = memo, fibers.numbers[segment]
    sums.prefetch_row(fibers.numbers[minimum(segment + AHEAD // 2, sums.shape[0] - 1)], columns)
    with when(known[0] > 0):
        total += sums[number, columns]
    with when(known[0].equals(0)):
        yield
        sums[number, columns] = total
