"""Against the plain way to write an MTTKRP in JAX: a gather per nonzero, and `segment_sum`."""

import functools
from collections.abc import Callable
from typing import Any

import jax

import jaxmttkrp as jm

from . import measure, tensors


@functools.partial(jax.jit, static_argnums=2)
def per_nonzero(entries: Any, factors: list[jax.Array], mode: int) -> jax.Array:
    """The MTTKRP of `(columns, values)`."""
    columns, values = entries
    terms = values[:, None]
    for other, (factor, column) in enumerate(zip(factors, columns, strict=True)):
        if other != mode:
            terms = terms * factor[column]
    return jax.ops.segment_sum(terms, columns[mode], len(factors[mode]))


class PerNonzero:
    params = (tensors.NAMES,)
    param_names = ("tensor",)

    def setup(self, tensor: str) -> None:
        x = tensors.load(tensor)
        self.s = jm.build_schedule(x)
        self.entries = jax.device_put((list(x.coords.T), x.values.astype(self.s.dtype)))
        self.factors = measure.factors_for(self.s, measure.RANK)

    @measure.unit("times faster, in the mode that gains least")
    def track_least_speedup(self, tensor: str) -> float:
        return min(
            measure.warm_ratio(
                functools.partial(per_nonzero, self.entries, self.factors, mode),
                functools.partial(jm.mttkrp, self.s, self.factors, mode),
            )
            for mode in range(len(self.factors))
        )

    @measure.unit("times faster, over all modes")
    def track_speedup(self, tensor: str) -> float:
        return measure.warm_ratio(
            lambda: measure.every_mode(self.entries, self.factors, per_nonzero),
            lambda: measure.every_mode(self.s, self.factors),
        )

    @measure.unit("of nnz x rank floats")
    def track_temporaries(self, tensor: str) -> float:
        return self._largest_temporary(jm.mttkrp, self.s)

    @measure.unit("of nnz x rank floats")
    def track_baseline_temporaries(self, tensor: str) -> float:
        return self._largest_temporary(per_nonzero, self.entries)

    def _largest_temporary(self, mttkrp: Callable[..., Any], x: Any) -> float:
        jitted = jax.jit(mttkrp, static_argnums=2)
        programs = [jitted.lower(x, self.factors, m).compile() for m in range(len(self.factors))]
        largest = max(program.memory_analysis().temp_size_in_bytes for program in programs)
        return largest / (self.s.nnz * measure.RANK * self.s.dtype.itemsize)
