"""Tucker models from and to the forms that other libraries give them."""

from typing import Any

import numpy as np

from jaxmttkrp._interop.arrays import real_array, to_host, to_host_or_jax
from jaxmttkrp._tensor.model import TuckerModel
from jaxmttkrp._util.libraries import is_instance


def is_tucker(obj: Any) -> bool:
    """Whether `obj` is a form of Tucker model, or a result or a labelled model that holds one."""
    return _core_and_factors(obj) is not None


def as_tucker(obj: Any) -> TuckerModel:
    """`obj` as a `TuckerModel` of NumPy or JAX arrays, with its shapes checked."""
    if (found := _core_and_factors(obj)) is None:
        raise TypeError(f"expected a Tucker model, not {type(obj).__name__}")
    core = real_array(found[0], "the core")
    factors = [real_array(factor, f"factor {mode}") for mode, factor in enumerate(found[1])]
    for mode, factor in enumerate(factors):
        if factor.ndim != 2 or 0 in factor.shape:
            raise ValueError(f"factor {mode} must have shape (length, rank), not {factor.shape}")
    if core.shape != (ranks := tuple(factor.shape[1] for factor in factors)):
        raise ValueError(f"the factors have the ranks {ranks}, but the core has shape {core.shape}")
    return TuckerModel(core, factors)


def tucker_to_tensorly(tensorly: Any, model: Any) -> Any:
    """A copy of the model as a `TuckerTensor`."""
    core, factors = as_tucker(model)
    core, *factors = (tensorly.tensor(to_host(a).copy()) for a in (core, *factors))
    return tensorly.tucker_tensor.TuckerTensor((core, factors))


def tucker_to_pyttb(pyttb: Any, model: Any) -> Any:
    """A copy of the model as a `ttensor`."""
    core, factors = as_tucker(model)
    core, *factors = (to_host(a).astype(np.float64, order="F") for a in (core, *factors))
    return pyttb.ttensor(pyttb.tensor(core), factors)


def _core_and_factors(obj: Any) -> tuple[Any, Any] | None:
    obj = getattr(obj, "model", obj)
    if isinstance(obj, TuckerModel) or is_instance(obj, "tensorly.tucker_tensor.TuckerTensor"):
        return obj.core, obj.factors
    if is_instance(obj, "pyttb.ttensor"):
        return obj.core.full().data, obj.factor_matrices
    # A core has an axis for each factor, where a CP model's weights have one axis.
    if type(obj) in (list, tuple) and len(obj) == 2 and isinstance(obj[1], list | tuple):
        has_core = obj[0] is not None and to_host_or_jax(obj[0]).ndim >= 2
        if has_core and len(obj[1]) > 0 and to_host_or_jax(obj[1][0]).ndim == 2:
            return obj[0], obj[1]
    return None
