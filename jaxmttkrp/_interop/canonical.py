"""One form for all the ways to write a model, whose scales and signs are otherwise arbitrary."""

import numpy as np

from jaxmttkrp._interop import as_cp_model, to_host
from jaxmttkrp._tensor.model import CPModel, Model
from jaxmttkrp._util.columns import largest_sizes, sums_of_squares

# A factor with this many entries is not copied into float64. It is summed in short chunks, which is
# accurate enough.
_SUMMED_IN_FLOAT32 = 1 << 22


def canonical(model: object) -> CPModel:
    """The same tensor in float64, with unit columns, no negative weight and few negative loadings.

    Components keep their order. A column that is all zero stays so.
    """
    factors = list(map(to_host, as_cp_model(model).factors))
    weights, divisors = canonical_scales(model)
    return CPModel(weights, [factor / by for factor, by in zip(factors, divisors, strict=True)])


def canonical_scales(model: object) -> tuple[np.ndarray, np.ndarray]:
    """The weights of `canonical`, and for each mode what it divides the columns by."""
    given = as_cp_model(model)
    weights, divisors, leans = to_host(given.weights).astype(np.float64), [], []
    for factor in map(to_host, given.factors):
        if factor.dtype != np.float32 or factor.size < _SUMMED_IN_FLOAT32:
            factor = factor.astype(np.float64, copy=False)
        largest = largest_sizes(factor).max(axis=0)
        if not np.isfinite([largest, to_host(given.weights)]).all():
            raise ValueError("the model holds NaN or infinity")
        # In units of the largest entry, the squares stay within range.
        squares, signed = sums_of_squares(factor, np.where(largest > 0, largest, 1))
        weights *= (norms := largest * np.sqrt(squares))
        divisors.append(np.where(largest > 0, norms, 1))
        # From -1 for a column that is all negative to 1 for one that is all positive.
        leans.append(signed / np.where(largest > 0, squares, 1))
    signs = np.where(np.less(leans, 0), -1, 1)
    # The signs must multiply to the weight's. Where they don't, the column with the most mixed
    # signs is flipped.
    unpaired = np.flatnonzero(signs.prod(axis=0) * weights < 0)
    signs[np.abs(leans).argmin(axis=0)[unpaired], unpaired] *= -1
    return np.abs(weights), signs * divisors


def check_same_shape(model: Model, shape: tuple[int, ...]) -> None:
    """Refuse a model that is of another tensor."""
    if model.shape != shape:
        raise ValueError(f"the model has shape {model.shape}, but the tensor has shape {shape}")
