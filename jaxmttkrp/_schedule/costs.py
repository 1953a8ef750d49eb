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
    # Where padding costs the kernels nothing, sizes are rounded below this many nonzeros.
    rounded_below: int = 0
    # From this many nonzeros on, small whole values stay single bytes. Those cannot be padded.
    bytes_from: float = math.inf

    def sparse_pass(
        self, nnz: float, fibers: float, rows: float, leaf: float, others: Sequence[float]
    ) -> float:
        """A pass into `rows` rows, with factors of length `leaf` and, above that, `others`."""
        raise NotImplementedError

    def dense_pass(self, rows: float, columns: float) -> float:
        """A pass over a dense matrix."""
        raise NotImplementedError

    def expansion(self, keys: float, lengths: Sequence[float]) -> float:
        """Making the factor of merged modes, which has a row per key, from factors of `lengths`."""
        raise NotImplementedError
