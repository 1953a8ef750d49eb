"""What planning a schedule needs to know of a back end's costs."""

import dataclasses
import math
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True, kw_only=True)
class Costs:
    """Estimates in any one unit, from counts alone and so before any sorting.

    A back end subclasses it with its own constants, and with the estimates if it merges modes.
    """

    merges: bool = False  # whether modes may be merged
    chunk_bytes: int = 1 << 20  # the size that a kernel keeps its temporaries to
    # Below this many nonzeros, the sizes of arrays are rounded up. A back end sets it if padding
    # costs its kernels nothing.
    rounded_below: int = 0
    # From this many nonzeros on, small integer values are stored as uint8, which cannot be padded.
    bytes_from: float = math.inf

    def sparse_pass(
        self, nnz: float, fibers: float, rows: float, leaf: float, others: Sequence[float]
    ) -> float:
        """The cost of a sparse pass that writes `rows` rows.

        `leaf` is the length of the leaf mode, and `others` are the lengths of the modes between it
        and the slices.
        """
        raise NotImplementedError

    def dense_pass(self, rows: float, columns: float) -> float:
        """The cost of a pass over a dense matrix."""
        raise NotImplementedError

    def expansion(self, keys: float, lengths: Sequence[float]) -> float:
        """The cost of making the factor of merged modes from factors of these `lengths`.

        It has a row for each key, which is an index tuple that occurs in those modes.
        """
        raise NotImplementedError
