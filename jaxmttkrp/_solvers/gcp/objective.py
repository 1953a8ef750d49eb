"""What `cp_gcp` minimises: a loss summed over a tensor, and its gradient.

Where absent entries are zeros, the total is Σ f(0, m) over the whole tensor, which `zeros` gives,
plus Σ f(x, m) − f(0, m) over the stored entries, whose gradient is an MTTKRP per mode.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._methods.losses import LOSSES, Domain
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import slices
from jaxmttkrp._solvers.gcp import zeros
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.checks import checked_amount, checked_choice
from jaxmttkrp._util.libraries import is_tracer

# The least model value that a loss with a bound sees. Counts divided by it stay finite.
_LEAST_POSITIVE = 1e-30


class Objective(NamedTuple):
    """A loss on one tensor.

    Attributes:
        positive: whether the model's values are positive, so that they can be kept clear of zero.
        has_zeros: whether there are absent entries that count as zeros.
    """

    loss: str | Callable[[Array, Array], Array]
    parameter: float | None
    positive: bool
    has_zeros: bool

    @staticmethod
    def checked(
        loss: str | Callable[[Array, Array], Array], parameter: float | None
    ) -> tuple[float | None, bool]:
        """A valid loss's parameter, and whether it needs a positive model."""
        named = None if callable(loss) else LOSSES[checked_choice("loss", loss, list(LOSSES))]
        if parameter is not None:
            if named is None or named.parameter is None:
                takers = (name for name, entry in LOSSES.items() if entry.parameter)
                raise ValueError(f"loss_parameter is for the {' and '.join(takers)} losses")
            if not (parameter := float(checked_amount("loss_parameter", parameter))):
                raise ValueError("loss_parameter must be above 0")
        return (None, False) if named is None else (parameter or named.parameter, named.positive)

    def check_data(self, s: Schedule) -> None:
        """Refuse a tensor that the loss is not for. Traced values give a loss of NaN instead."""
        if self.has_zeros and math.prod(s.shape) * _LEAST_POSITIVE > 1e-2:
            raise ValueError(
                f"a tensor of shape {s.shape} has too many absent entries to weigh; drop its empty "
                "slices"
            )
        if self.loss in ("gaussian", "huber") and not is_tracer(ops.norm(s)):
            limits, size = np.finfo(s.dtype), float(ops.norm(s)) / math.sqrt(s.nnz)
            if 0 < size < math.sqrt(limits.tiny / limits.eps):
                raise ValueError(
                    f"the values are about {size:.0e}, so their squared errors would vanish in "
                    f"{s.dtype}; rescale them" + ", or use float64" * (s.dtype == np.float32)
                )
        if (domain := self.domain) is None:
            return
        rule = f"under the {self.loss} loss every value must be {domain.words}"
        if self.has_zeros and not domain.holds(np.zeros(())):
            raise ValueError(
                f"{rule}, but absent entries count as 0; if they are missing, pass "
                'absent="unknown" (--absent unknown)'
            )
        if count := slices.count_outside(s, domain.holds):
            raise ValueError(f"{rule}, but {count:,} of {s.nnz:,} are not")

    def sampler(
        self, s: Schedule, factors: list[Array], counts: list[Array], key: Array
    ) -> Callable[[Array], zeros.Sample | None]:
        """A function from a draw's number to a sample of absent entries that suits this model."""
        if not self.samples:
            return lambda _: None
        size = zeros.sample_size(ops.rough_count(s))
        if math.prod(s.shape) <= 2 * size:
            everything = zeros.every_entry(s)
            return lambda _: everything
        proposal = zeros.proposal(s, factors, counts)
        return lambda number: zeros.draw(s, proposal, key, number, size)

    def total(self, s: Schedule, factors: list[Array], sample: zeros.Sample | None) -> Array:
        """The loss."""
        stored = ops.entry_sum(s, factors, self._of_entries(s, _stored_loss))
        if not self.has_zeros:
            return stored
        model = sampled = None
        if sample is not None:
            model = sample.model(s, factors)
            values = ops.map_columns(s, self._of_entries(s, _zero_loss), model)[0]
            sampled = model, values, sample.weights
        quadratic, _ = self._split(s, sample, model, np.ones((), s.dtype))
        return ops.compute(
            s, zeros.estimated_sum, stored, quadratic, self._moments(s, factors, sample), sampled
        )

    def gradient(
        self, s: Schedule, factors: list[Array], modes: list[int], sample: zeros.Sample | None
    ) -> list[Array]:
        """The loss's gradient in these modes."""
        slope = self._of_entries(s, _stored_slope)
        totals = {mode: ops.reweighted_mttkrp(s, factors, mode, slope) for mode in modes}
        model = None if sample is None else sample.model(s, factors)
        quadratic, remainders = self._split(s, sample, model, np.ones((), s.dtype))
        if sample is not None and remainders is not None and modes:
            totals = ops.add_gradients(s, totals, factors, sample.indices, remainders.ravel())
        moments = self._moments(s, factors, sample)
        for mode in modes if jax.tree.leaves(quadratic) else ():
            arrays, others = (totals[mode], factors[mode]), moments[:mode] + moments[mode + 1 :]
            (totals[mode],), _ = ops.map_rows(
                s, zeros.plus_quadratics_gradient, arrays, quadratic, others, overwrite=1
            )
        return [totals[mode] for mode in modes]

    def slope_along(
        self, s: Schedule, factors: list[Array], sample: zeros.Sample | None
    ) -> Callable[[Array], Array]:
        """A number t to the derivative in t of the loss of t times the model."""
        slope, moments = self._of_entries(s, _stored_slope), self._moments(s, factors, sample)
        model = None if sample is None else sample.model(s, factors)

        def at(t: Array) -> Array:
            stored = ops.entry_sum(s, factors, lambda x, m: slope(x, t * m) * m)
            quadratic, remainders = self._split(s, sample, model, t)
            sampled = None if sample is None else (model, remainders)
            return ops.compute(s, zeros.estimated_slope, stored, quadratic, moments, sampled, t)

        return at

    def _split(
        self, s: Schedule, sample: zeros.Sample | None, model: Array | None, multiple: Array
    ) -> tuple[zeros.Quadratic, Array | None]:
        """The loss of a zero as a quadratic, and the sample's weighted slopes of what is left."""
        if sample is None or model is None:
            return self._closed_form, None
        slope, row = self._of_entries(s, _zero_slope), multiple * np.ones(model.shape[1], s.dtype)
        slopes = ops.map_columns(s, lambda m, t: slope(t * m), model, row)[0]
        if sample.weights is None:
            return zeros.Quadratic(), slopes
        return ops.compute(s, zeros.nearest_quadratic, model, slopes, sample.weights, multiple)

    def _moments(
        self, s: Schedule, factors: list[Array], sample: zeros.Sample | None
    ) -> list[zeros.Moments]:
        if sample is None:
            return zeros.moments(s, factors, *(k is not None for k in self._closed_form))
        return zeros.moments(s, factors, *[sample.weights is not None] * 2)

    def _of_entries(self, s: Schedule, function: Callable[..., Array]) -> Callable[..., Array]:
        """A JAX function of this objective and of arrays, for the schedule's kind of array."""
        jitted = functools.partial(_jitted(function), self)

        def on_host(*arrays: Array) -> Array:
            with jax.enable_x64(True), jax.transfer_guard("allow"):
                return np.asarray(jitted(*arrays))

        return on_host if ops.namespace(s) is np else jitted

    def of_entry(self, x: Array, m: Array) -> Array:
        """The loss of one value."""
        if callable(self.loss):
            return jnp.asarray(self.loss(x, m), m.dtype)
        return LOSSES[self.loss].function(jnp, x, m, self.parameter)

    def of_stored(self, x: Array, m: Array) -> Array:
        """What a stored value adds to the loss of a tensor that lacks it."""
        loss = self.of_entry(x, m)
        return loss - self.of_entry(np.zeros((), m.dtype), m) if self.has_zeros else loss

    def of_zero(self, m: Array) -> Array:
        """The loss of an absent entry."""
        return self.of_entry(jnp.zeros_like(m), self.in_range(m))

    def in_range(self, m: Array) -> Array:
        """Model values, kept from underflowing to zero if the loss needs them positive."""
        return jnp.maximum(m, _LEAST_POSITIVE) if self.positive else m

    @property
    def _closed_form(self) -> zeros.Quadratic:
        known = self.at_zero if self.has_zeros and self.at_zero else ()
        return zeros.Quadratic(*(float(coefficient) or None for coefficient in known))

    @property
    def samples(self) -> bool:
        """Whether the absent entries' part has to be estimated."""
        return self.has_zeros and not self.at_zero

    @property
    def domain(self) -> Domain | None:
        """The values that the loss is for, if that is known."""
        return None if callable(self.loss) else LOSSES[self.loss].domain

    @property
    def at_zero(self) -> tuple[float, float] | None:
        """The closed form of the loss of a zero, if it is known to have one."""
        return None if callable(self.loss) else LOSSES[self.loss].at_zero


def _stored_loss(objective: Objective, x: Array, m: Array) -> Array:
    loss = jnp.vectorize(objective.of_stored)(x, objective.in_range(m))
    domain = objective.domain
    return jnp.where(domain.holds(x), loss, jnp.nan) if domain else loss


def _stored_slope(objective: Objective, x: Array, m: Array) -> Array:
    return jnp.vectorize(jax.grad(objective.of_stored, 1))(x, objective.in_range(m))


def _zero_loss(objective: Objective, m: Array) -> Array:
    return jnp.vectorize(objective.of_zero)(m)


def _zero_slope(objective: Objective, m: Array) -> Array:
    return jnp.vectorize(jax.grad(objective.of_zero))(m)


@functools.cache
def _jitted(function: Callable[..., Array]) -> Callable[..., Array]:
    """Traced once for all the passes that use it."""
    return jax.jit(function, static_argnums=0, inline=True)
