"""The squared error with its gradient in all factors, against one MTTKRP in every mode."""

import jax

import jaxmttkrp as jm

from . import measure, tensors


class Gradient:
    params = (tensors.NAMES,)
    param_names = ("tensor",)

    @measure.unit("times an MTTKRP in every mode")
    def track_loss_and_gradient(self, tensor: str) -> float:
        s = jm.build_schedule(tensors.load(tensor))
        factors = measure.factors_for(s, measure.RANK)
        both = jax.jit(jax.value_and_grad(jm.squared_error, argnums=1))
        return measure.warm_ratio(lambda: both(s, factors), lambda: measure.every_mode(s, factors))
