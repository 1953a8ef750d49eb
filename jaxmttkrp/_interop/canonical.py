"""One form for all the ways to write a model, whose scales and signs are otherwise arbitrary."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._interop import as_cp_model, to_host
from jaxmttkrp._tensor.model import CPModel, Model
from jaxmttkrp._util.columns import Summary, summarise


def canonical(model: object) -> CPModel:
    """The same tensor in float64, with unit columns, no negative weight and few negative loadings.

    Components keep their order. A column that is all zero stays so.
    """
    factors = list(map(to_host, as_cp_model(model).factors))
    weights, divisors = canonical_scales(model, list(map(summarise, factors)))
    return CPModel(weights, [factor / by for factor, by in zip(factors, divisors, strict=True)])


def canonical_scales(model: object, summaries: Sequence[Summary]) -> tuple[np.ndarray, np.ndarray]:
    """The weights of `canonical`, and for each mode what it divides the columns by."""
    weights = to_host(as_cp_model(model).weights).astype(np.float64)
    largest, norms, leans = zip(*summaries, strict=True)
    if not all(np.isfinite(numbers).all() for numbers in (weights, *largest)):
        raise ValueError("the model holds NaN or infinity")
    weights, divisors = np.prod([weights, *norms], axis=0), np.where(norms, norms, 1)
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
