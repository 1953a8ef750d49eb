"""A caller's loss function, as a key of compiled programs."""

from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.libraries import is_tracer


class OwnLoss:
    """A checked function, which equals an earlier one only if it still computes the same.

    JAX knows a function by its identity, and would miss a change in a variable that it reads.
    """

    def __init__(self, function: Callable[[Array, Array], Array], dtype: np.dtype) -> None:
        self.__wrapped__ = function
        number = jax.ShapeDtypeStruct((), dtype)
        with jax.enable_x64(dtype == np.float64 or jax.config.values["jax_enable_x64"]):
            trace = jax.make_jaxpr(lambda x, m: function(x, m), return_shape=True)  # a new identity
            traced, found = trace(number, number)
        if getattr(found, "shape", None) != () or not jnp.issubdtype(found.dtype, jnp.floating):
            raise TypeError(f"loss(value, model) must give one float for two, not {found}")
        captured = (object() if is_tracer(a) else np.asarray(a).tobytes() for a in traced.consts)
        self._key: Hashable = function, str(traced), *captured

    def __call__(self, x: Array, m: Array) -> Array:
        return self.__wrapped__(x, m)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnLoss) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)
