"""A model's values at given coordinates, on the host."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._tensor.model import Model, TuckerModel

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


def sample_model(model: Model, columns: Sequence[np.ndarray]) -> np.ndarray:
    """The same for a model of either kind."""
    dtype, factors = np.result_type(model[0], *model.factors, np.float32), list(model.factors)
    if not isinstance(model, TuckerModel):
        shortest = int(np.argmin(model.shape))
        factors[shortest] = factors[shortest] * model.weights.astype(dtype)
        return sample_on_host(factors, columns)
    values, core = np.empty(len(columns[0]), dtype), model.core.astype(dtype)
    size = max(_CHUNK_ELEMENTS // core[0].size, 1)
    for start in range(0, len(values), size):
        first, *rest = (f[i[start : start + size]] for f, i in zip(factors, columns, strict=True))
        terms = first @ core.reshape(len(core), -1)
        for rows in rest:
            terms = np.einsum("na,nab->nb", rows, terms.reshape(*rows.shape, -1))
        values[start : start + size] = terms[:, 0]
    return values


def times_mode(core: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """A dense tensor with each of its fibers along `mode` multiplied by a matrix."""
    return np.moveaxis(np.tensordot(matrix, core, (1, mode)), 0, mode)
