"""Components that cancel each other: the sign that a tensor has no best model of this rank."""

import numpy as np

from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.errors import DegeneracyWarning

# Components count as cancelling if ‖their sum‖² / Σ ‖component‖² is below this.
# For two components of one weight it is 1 + their cosine, and −0.85 is the customary limit.
_PAIR_LIMIT, _WHOLE_LIMIT = 0.15, 0.05


def cancellation(model: CPModel, cosines: Array | None = None) -> str | None:
    """How a model's components cancel, in words, or `None` if they don't.

    Its columns have length 1. `cosines` are those between its components, if they are known.
    """
    weights = np.asarray(model.weights, np.float64)
    # A matrix's components are not unique, so cancelling ones are no sign of degeneracy.
    if len(model.factors) < 3 or not weights.any():
        return None
    if cosines is None:
        cosines = np.prod([factor.T @ factor for factor in map(np.asarray, model.factors)], axis=0)
    cosines = np.asarray(cosines, np.float64)
    sizes = weights / np.abs(weights).max()
    products, squares = cosines * np.outer(sizes, sizes), np.add.outer(sizes**2, sizes**2)
    left = 1 + 2 * products / np.maximum(squares, np.finfo(float).tiny)
    i, j = np.unravel_index(left.argmin(), left.shape)
    if left[i, j] < _PAIR_LIMIT:
        cosine = -abs(cosines[i, j])
        pair = f"the components of weights {weights[i]:.4g} and {weights[j]:.4g}"
        return f"{pair} nearly cancel each other (their cosine is {cosine:.2f})"
    if (whole := max(products.sum(), 0) / np.sum(sizes**2)) < _WHOLE_LIMIT:
        return f"the components nearly cancel each other ({whole**0.5:.0%} of their norm is left)"
    return None


def degeneracy(model: CPModel, cosines: Array | None = None) -> DegeneracyWarning | None:
    """The warning that a model deserves if its components cancel."""
    if (how := cancellation(model, cosines)) is None:
        return None
    return DegeneracyWarning(
        f"{how}, so they mean nothing apart and may grow without end; lower the rank, use "
        "nonnegative=True (--nonnegative), or give cp_als a ridge such as reg=0.001 (--reg)"
    )
