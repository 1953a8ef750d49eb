"""A model's values at given coordinates, on the host."""

from collections.abc import Sequence

import numpy as np

# The most numbers in a temporary of gathered factor rows.
_CHUNK_ELEMENTS = 1 << 17


def sample_on_host(factors: Sequence[np.ndarray], columns: Sequence[np.ndarray]) -> np.ndarray:
    """Σ_r A[i, r] B[j, r] … for each entry, given its indices as a column per mode."""
    values = np.empty(len(columns[0]), np.result_type(*factors, np.float32))
    size = max(_CHUNK_ELEMENTS // factors[0].shape[1], 1)
    for start in range(0, len(values), size):
        terms = np.ones(1, values.dtype)
        for factor, column in zip(factors, columns, strict=True):
            terms = terms * factor.take(column[start : start + size], axis=0)
        values[start : start + size] = terms.sum(axis=1)
    return values
