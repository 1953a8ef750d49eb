"""An elementwise function of factors, and the sums of its columns, in one pass."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._backends.llvm import formulas
from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import loop
from jaxmttkrp._backends.llvm.rows import Row, column_tiles
from jaxmttkrp._backends.llvm.threads import in_chunks
from jaxmttkrp._plumbing.formula import Formula

# A running sum of this many terms is still accurate.
ROWS_PER_TASK = 256
# A formula is a long chain of steps that wait for each other. LLVM interleaves the chains of the
# registers that make up one wide vector, and not those of separate vectors.
_JOINED = 4


def map_columns(
    out: Buffer, sums: Buffer, partial: Buffer, arrays: Sequence[Buffer], formula: Formula
) -> None:
    """The formula of matrices, and of vectors that have a number per column."""
    out.ask_for_huge_pages()
    for start, stop in in_chunks(lambda: out.shape[0], ROWS_PER_TASK):
        function = formulas.compiled(formula)
        for columns in column_tiles(out.shape[1], out.dtype, 1, joined=_JOINED):
            total = Row.zeros(columns, out.dtype)
            for i in loop(start, stop):
                first, *rest = (a[i, columns] if len(a.shape) == 2 else a[columns] for a in arrays)
                out[i, columns] = row = first.map(function, *rest)
                total += row
            partial[start // ROWS_PER_TASK, columns] = total
    for columns in column_tiles(out.shape[1], out.dtype, 2):
        total = Row.zeros(columns, np.float64)
        for task in loop(partial.shape[0]):
            total += partial[task, columns].to(np.float64)
        sums[columns] = total.to(out.dtype)
