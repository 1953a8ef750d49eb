"""Sums and maxima of a long matrix's columns, on all cores and with no copy of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmttkrp._util.threads import CHUNK, chunks, map_on_cores

# NumPy is slow on short rows, so this many rows are reshaped into one long row.
_ROWS_SIDE_BY_SIDE = 32
# A matrix with this many entries is not copied into float64. It is summed in short chunks, which is
# accurate enough.
_SUMMED_IN_FLOAT32 = 1 << 22
# A column whose largest entry is between this and its inverse loses nothing by being squared.
_SAFE_TO_SQUARE = 1e10


class Summary(NamedTuple):
    """What one pass tells of a matrix's columns."""

    largest: np.ndarray  # what `largest_sizes` gives
    norms: np.ndarray
    leans: np.ndarray  # from -1 for a column that is all negative to 1 for one that is all positive


def row_chunks(matrix: np.ndarray) -> list[slice]:
    """Ranges of a matrix's rows that each fit in the cache."""
    groups = max(CHUNK // (matrix.shape[1] * _ROWS_SIDE_BY_SIDE), 1)
    return chunks(len(matrix), groups * _ROWS_SIDE_BY_SIDE)


def largest_sizes(matrix: np.ndarray) -> np.ndarray:
    """For each of the `row_chunks`, each column's largest absolute value, or NaN if it has one."""
    return np.array(_map_rows(lambda rows: np.abs(rows).max(axis=0).max(axis=0), matrix))


def summarise(matrix: np.ndarray) -> Summary:
    """The summary of a matrix's columns, from one pass over it unless its numbers are extreme."""
    if matrix.dtype != np.float32 or matrix.size < _SUMMED_IN_FLOAT32:
        matrix = matrix.astype(np.float64, copy=False)
    largest, squares, signed = np.stack(_map_rows(_largest_and_sums, matrix), axis=1)
    units = largest.max(axis=0)
    units = np.where(np.isfinite(units) & (units > 0), units, 1)
    if units.max() < _SAFE_TO_SQUARE and units.min() > 1 / _SAFE_TO_SQUARE:
        units = np.ones_like(units)
    else:
        scaled = _map_rows(lambda rows: _largest_and_sums(rows / units), matrix)
        _, squares, signed = np.stack(scaled, axis=1)
    with np.errstate(invalid="ignore"):
        squares, signed = (sums.sum(axis=0, dtype=np.float64) for sums in (squares, signed))
        return Summary(largest, units * np.sqrt(squares), signed / np.where(squares, squares, 1))


def _largest_and_sums(rows: np.ndarray) -> np.ndarray:
    """Each column's max |a|, Σ a² and Σ a |a|."""
    sizes = np.abs(rows)
    with np.errstate(all="ignore"):
        sums = (np.einsum("igr,igr->gr", sizes, by).sum(axis=0) for by in (sizes, rows))
        return np.array([sizes.max(axis=0).max(axis=0), *sums])


def _map_rows(function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray) -> list[np.ndarray]:
    """`function` of each chunk, as an array of (lines, rows side by side, columns)."""

    def of(part: slice) -> np.ndarray:
        rows = matrix[part]
        if missing := -len(rows) % _ROWS_SIDE_BY_SIDE:
            rows = np.concatenate([rows, np.zeros((missing, rows.shape[1]), rows.dtype)])
        return function(rows.reshape(-1, _ROWS_SIDE_BY_SIDE, matrix.shape[1]))

    return map_on_cores(of, row_chunks(matrix))
