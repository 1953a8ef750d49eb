"""One form for all the ways to write a model, whose scales and signs are otherwise arbitrary."""

import numpy as np

from jaxmttkrp._interop import as_model, to_host
from jaxmttkrp._tensor.model import CPModel


def canonical(model: object) -> CPModel:
    """The same tensor in float64, with unit columns, no negative weight and few negative loadings.

    Components keep their order. A column that is all zero stays so.
    """
    given = as_model(model)
    weights, *factors = (to_host(a).astype(np.float64) for a in (given.weights, *given.factors))
    if not all(np.isfinite(array).all() for array in (weights, *factors)):
        raise ValueError("the model holds NaN or infinity")
    for factor in factors:
        # Dividing by the largest entry first keeps the squares in the norm within range.
        for order in (np.inf, 2):
            scale = np.linalg.norm(factor, order, axis=0)
            factor /= np.where(scale > 0, scale, 1)
            weights *= scale
    # From -1 for a column that is all negative to 1 for one that is all positive.
    leans = np.array([np.einsum("ir,ir->r", factor, np.abs(factor)) for factor in factors])
    signs = np.where(leans < 0, -1, 1)
    # The signs must multiply to the weight's. Where they don't, the most mixed column gives way.
    unpaired = np.flatnonzero(signs.prod(axis=0) * weights < 0)
    signs[np.abs(leans).argmin(axis=0)[unpaired], unpaired] *= -1
    return CPModel(np.abs(weights), [f * s for f, s in zip(factors, signs, strict=True)])


def check_same_shape(model: CPModel, shape: tuple[int, ...]) -> None:
    """Refuse a model that is of another tensor."""
    if model.shape != shape:
        raise ValueError(f"the model has shape {model.shape}, but the tensor has shape {shape}")
