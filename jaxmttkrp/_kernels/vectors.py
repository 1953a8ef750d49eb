"""What XLA's CPU compiler needs to turn a loop over the rank into vector instructions.

Nothing here changes a result. `vector_bytes` is 0 for a device that needs no such help.
"""

import math
from collections.abc import Sequence

from jax import Array

# LLVM unrolls a loop into scalar code if that takes fewer instructions than about this.
_UNROLLED = 400
_PER_GATHER = 3
# A longer chain of dependent instructions is slower than the scalar code.
_LONGEST_CHAIN = 14


def whole_vectors(rank: int, itemsize: int, vector_bytes: int) -> int:
    """The rank rounded up to whole vectors, unless most of the one vector would be padding."""
    lanes = max(vector_bytes // itemsize, 1)
    return rank + -rank % lanes if 4 * rank > lanes else rank


def ballasted(
    terms: Sequence[Array], zeros: Sequence[Array], gathers: int, vector_bytes: int
) -> list[Array]:
    """The terms of a loop, after enough subtractions of zero to keep LLVM from unrolling it.

    The zeros must come from data, or a compiler would remove them.
    """
    rank, lanes = terms[0].shape[-1], vector_bytes // terms[0].dtype.itemsize
    chain = math.ceil((_UNROLLED / rank - _PER_GATHER * gathers) / len(terms))
    terms = list(terms)
    if lanes and rank % lanes == 0 and chain <= _LONGEST_CHAIN * rank // (2 * lanes):
        for _ in range(chain):
            terms = [term - zero for term, zero in zip(terms, zeros, strict=True)]
    return terms
