"""Sums and maxima of a long matrix's columns, on all cores and with no copy of it."""

from collections.abc import Callable

import numpy as np

from jaxmttkrp._util.threads import CHUNK, chunks, map_on_cores

# NumPy is slow on short rows, so this many rows are reshaped into one long row.
_ROWS_SIDE_BY_SIDE = 32


def row_chunks(matrix: np.ndarray) -> list[slice]:
    """Ranges of a matrix's rows that each fit in the cache."""
    groups = max(CHUNK // 2 // (matrix.shape[1] * _ROWS_SIDE_BY_SIDE), 1)
    return chunks(len(matrix), groups * _ROWS_SIDE_BY_SIDE)


def largest_sizes(matrix: np.ndarray) -> np.ndarray:
    """For each of the `row_chunks`, each column's largest absolute value, or NaN if it has one."""
    return _of_chunks(matrix, np.maximum, lambda rows: np.abs(rows).max(axis=0))


def sums_of_squares(matrix: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σ a² and Σ a |a| over each column, where a is an entry divided by its column's unit."""

    def sums(rows: np.ndarray) -> np.ndarray:
        scaled = rows / np.tile(units, rows.shape[1] // len(units))
        return np.array([np.einsum("ir,ir->r", scaled, by) for by in (scaled, np.abs(scaled))])

    plain, signed = _of_chunks(matrix, np.add, sums).sum(axis=0, dtype=np.float64)
    return plain, signed


def _of_chunks(
    matrix: np.ndarray, join: np.ufunc, reduce: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """`reduce` of each chunk over its rows. `join` merges the results of rows side by side."""

    def of(part: slice) -> np.ndarray:
        rows = matrix[part]
        if missing := -len(rows) % _ROWS_SIDE_BY_SIDE:
            rows = np.concatenate([rows, np.zeros((missing, rows.shape[1]), rows.dtype)])
        found = reduce(rows.reshape(-1, _ROWS_SIDE_BY_SIDE * matrix.shape[1]))
        return join.reduce(found.reshape(*found.shape[:-1], _ROWS_SIDE_BY_SIDE, -1), axis=-2)

    return np.array(map_on_cores(of, row_chunks(matrix)))
