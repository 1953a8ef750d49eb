"""Folding in: new rows for one factor, fitted by a model's own method with the others fixed."""

import warnings

import numpy as np

from jaxmttkrp._building.build import build_schedule
from jaxmttkrp._methods.listing import Keywords, Listing
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.errors import DegeneracyWarning

# Up to here, NumPy is done before JAX has compiled.
_MOST_ON_HOST = 100_000


def new_rows(
    model: CPModel, listing: Listing, options: Keywords, x: SparseTensor, mode: int
) -> np.ndarray:
    """A factor row for each slice of `x` in `mode`. Its other modes are the model's."""
    weights, factors = model
    old = factors[mode]
    # A method that takes absent entries as unknown learns from the old rows what a row is like.
    # Any other would fit them to zeros, and spend its samples there.
    examples = old[:0] if listing.likelihood(options).absent_are_zeros else old
    first = np.vstack([examples, np.tile(old.mean(axis=0), (x.shape[mode], 1))])
    start = CPModel(weights, [*factors[:mode], first, *factors[mode + 1 :]])
    x = SparseTensor(x.coords + len(examples) * (np.arange(x.ndim) == mode), x.values, start.shape)
    fixed = [other for other in range(x.ndim) if other != mode]
    s = build_schedule(x, backend="numpy" if x.nnz <= _MOST_ON_HOST else "auto")
    own = {name: value for name, value in options.items() if name in listing.defaults}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DegeneracyWarning)  # a few rows cannot show that
        result = listing.solver()(s, model.rank, init=start, fixed_modes=fixed, sort=False, **own)

    # Solvers move all scale into the weights. The new rows take it back.
    fitted = result.model
    gained, had = np.asarray(fitted.weights, np.float64), weights.astype(np.float64)
    for other in fixed:
        gained = gained * np.einsum("ir,ir->r", np.asarray(fitted.factors[other]), factors[other])
        had = had * np.einsum("ir,ir->r", factors[other], factors[other])
    scale = np.divide(gained, had, out=np.zeros_like(had), where=had != 0)
    return (np.asarray(fitted.factors[mode])[len(examples) :] * scale).astype(old.dtype)
