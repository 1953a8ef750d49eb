"""The summary of a long matrix's columns."""

import numpy as np
import pytest

from jaxmttkrp._util import columns


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9, 1e-30, 1e30])
@pytest.mark.parametrize("rows", [1, 33, 300_001])
def test_float32_sums_are_those_of_float64_at_any_scale(monkeypatch, rows, scale):
    monkeypatch.setattr(columns, "_SUMMED_IN_FLOAT32", 0)
    numbers = np.random.default_rng(0).normal(0.5, 1, (rows, 3)) * [scale, 1, 0]
    exact = (matrix := numbers.astype(np.float32)).astype(float)
    largest, norms, leans = columns.summarise(matrix)

    expected = [np.abs(matrix[part]).max(axis=0) for part in columns.row_chunks(matrix)]
    np.testing.assert_array_equal(largest, expected)
    np.testing.assert_array_equal(columns.largest_sizes(matrix), expected)
    np.testing.assert_allclose(norms, np.linalg.norm(exact, axis=0), rtol=1e-6)
    signed, squares = ((exact * by).sum(axis=0)[:2] for by in (np.abs(exact), exact))
    np.testing.assert_allclose(leans, [*signed / squares, 0], atol=1e-6)
