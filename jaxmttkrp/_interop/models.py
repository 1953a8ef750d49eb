"""Models from and to the forms that other libraries give them."""

from typing import Any

import numpy as np

from jaxmttkrp._interop.arrays import real_array, to_host, to_host_or_jax
from jaxmttkrp._interop.tucker import as_tucker, is_tucker, tucker_to_pyttb, tucker_to_tensorly
from jaxmttkrp._tensor.model import CPModel, Model
from jaxmttkrp._util.libraries import is_instance, require


def as_model(obj: object) -> Model:
    """`obj` as a model of NumPy or JAX arrays, with its shapes checked and nothing rescaled.

    Args:
        obj: a `CPModel`, a solver's result, a `LabelledModel`, a pair `(weights, factors)` whose
            weights may be `None`, a list of factors, a TensorLy `CPTensor` or a pyttb `ktensor`.
            A pair `(core, factors)`, a `TuckerTensor` or a `ttensor` gives a `TuckerModel`.

    >>> model = as_model([np.ones((4, 2)), np.ones((3, 2))])
    >>> model.shape, model.weights.tolist()
    ((4, 3), [1.0, 1.0])
    """
    return as_tucker(obj) if is_tucker(obj) else as_cp_model(obj)


def as_cp_model(obj: object) -> CPModel:
    """`as_model`, for what has a meaning only for CP models."""
    if is_tucker(obj):
        raise TypeError(
            "this needs a CP model, and has no meaning for a Tucker model, whose columns do not "
            "pair off into components"
        )
    weights, given = _weights_and_factors(getattr(obj, "model", obj))
    factors = [real_array(factor, f"factor {mode}") for mode, factor in enumerate(given)]
    if len(factors) < 2:
        raise ValueError(f"a model needs at least 2 factors, not {len(factors)}")
    for mode, factor in enumerate(factors):
        if factor.ndim != 2 or 0 in factor.shape:
            raise ValueError(f"factor {mode} must have shape (length, rank), not {factor.shape}")
        if factor.shape[1] != factors[0].shape[1]:
            raise ValueError(
                f"factor {mode} has {factor.shape[1]} columns, but factor 0 has "
                f"{factors[0].shape[1]}; every factor has a column per component"
            )
    rank = factors[0].shape[1]
    if weights is None:
        weights = np.ones(rank, factors[0].dtype)
    weights = real_array(weights, "the weights")
    if weights.shape != (rank,):
        raise ValueError(f"the weights must have shape ({rank},), not {weights.shape}")
    return CPModel(weights, factors)


def to_tensorly(model: object) -> Any:
    """A copy of the model as a `CPTensor` or a `TuckerTensor`, in TensorLy's own arrays."""
    tensorly = require("tensorly", "to_tensorly", "tensorly")
    if is_tucker(model):
        return tucker_to_tensorly(tensorly, model)
    weights, factors = as_model(model)
    weights, *factors = (tensorly.tensor(to_host(a).copy()) for a in (weights, *factors))
    return tensorly.cp_tensor.CPTensor((weights, factors))


def to_pyttb(model: object) -> Any:
    """A copy of the model as a pyttb `ktensor` or `ttensor`, in the float64 that pyttb requires."""
    pyttb = require("pyttb", "to_pyttb", "pyttb")
    if is_tucker(model):
        return tucker_to_pyttb(pyttb, model)
    weights, factors = as_model(model)
    weights, *factors = (to_host(a).astype(np.float64) for a in (weights, *factors))
    return pyttb.ktensor(factors, weights)


def _weights_and_factors(obj: Any) -> tuple[Any, Any]:
    if isinstance(obj, CPModel) or is_instance(obj, "tensorly.cp_tensor.CPTensor"):
        return obj.weights, obj.factors
    if is_instance(obj, "pyttb.ktensor"):
        return obj.weights, obj.factor_matrices
    if not isinstance(obj, list | tuple):
        raise TypeError(
            "expected a CP model: a result, a pair (weights, factors), a list of factors, "
            f"a CPTensor or a ktensor, not {type(obj).__name__}"
        )
    # Weights are a vector, which tells the pair from the two factors of a matrix.
    is_pair = len(obj) == 2 and isinstance(obj[1], list | tuple)
    if is_pair and (obj[0] is None or to_host_or_jax(obj[0]).ndim < 2):
        return obj[0], obj[1]
    return None, obj
