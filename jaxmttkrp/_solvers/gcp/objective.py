"""What `cp_gcp` minimises: a loss summed over a tensor, and its gradient.

Where absent entries are zeros, the total is Σ f(0, m) over the whole tensor, which `zeros` gives,
plus Σ f(x, m) − f(0, m) over the stored entries, whose gradient is an MTTKRP per mode.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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

# The least model value that a loss with a bound sees. Counts divided by it stay finite.
_LEAST_POSITIVE = 1e-30


def compiled(s: Schedule, function: Callable[..., Any]) -> Callable[..., Any]:
    """A JAX function with a static first argument, made fit for the schedule's kind of array."""
    if ops.namespace(s) is not np:
        return function

    def on_host(static: Any, *arrays: Any) -> Any:
        with jax.enable_x64(True), jax.transfer_guard("allow"):
            return jax.tree.map(np.asarray, _jitted(function)(static, *arrays))

    return on_host


@functools.cache
def _jitted(function: Callable[..., Any]) -> Any:
    return jax.jit(function, static_argnums=0)


class Objective(NamedTuple):
    """A loss on one tensor.

    Attributes:
        positive: whether the model's values are, so that they can be kept clear of zero.
        has_zeros: whether there are absent entries that count as zeros.
    """

    loss: str | Callable[[Array, Array], Array]
    parameter: float | None
    positive: bool
    has_zeros: bool

    @staticmethod
    def checked(loss: Any, parameter: Any, dtype: np.dtype) -> tuple[float | None, bool]:
        """A valid loss's parameter, and whether it needs a positive model."""
        named = None if callable(loss) else LOSSES[checked_choice("loss", loss, list(LOSSES))]
        if parameter is not None:
            if named is None or named.parameter is None:
                takers = (name for name, entry in LOSSES.items() if entry.parameter)
                raise ValueError(f"loss_parameter is for the {' and '.join(takers)} losses")
            if not (parameter := float(checked_amount("loss_parameter", parameter))):
                raise ValueError("loss_parameter must be above 0")
        if named is not None:
            return parameter or named.parameter, named.positive
        number = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(dtype))
        found = jax.eval_shape(loss, number, number)
        if getattr(found, "shape", None) != () or not jnp.issubdtype(found.dtype, jnp.floating):
            raise TypeError(f"loss(value, model) must give one float for two, not {found}")
        return None, False

    def check_data(self, s: Schedule) -> None:
        """Refuse a tensor that the loss is not for. Traced values give a loss of NaN instead."""
        if self.has_zeros and math.prod(s.shape) * _LEAST_POSITIVE > 1e-2:
            raise ValueError(
                f"a tensor of shape {s.shape} has too many absent entries to weigh; drop its empty "
                "slices"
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
    ) -> Callable[[Any], zeros.Sample | None]:
        """A draw's number to the absent entries that it looks at, chosen to suit this model."""
        if not self.samples:
            return lambda _: None
        size = zeros.sample_size(ops.rough_count(s))
        if math.prod(s.shape) <= 2 * size:
            everything = compiled(s, zeros.every_entry)(s.shape)
            return lambda _: everything
        proposal = compiled(s, _proposal)(None, factors, counts)
        return lambda number: compiled(s, _draw)((s.shape, size), proposal, key, number)

    def total(self, s: Schedule, factors: list[Array], sample: zeros.Sample | None) -> Array:
        """The loss."""
        stored = ops.entry_sum(s, factors, functools.partial(compiled(s, _stored_loss), self))
        return stored + compiled(s, _zeros_loss)(self, factors, sample)

    def gradient(
        self, s: Schedule, factors: list[Array], modes: list[int], sample: zeros.Sample | None
    ) -> list[Array]:
        """The loss's gradient in these modes."""
        slope = functools.partial(compiled(s, _stored_slope), self)
        absent = compiled(s, _zeros_gradient)(self, factors, sample)
        return [ops.reweighted_mttkrp(s, factors, mode, slope) + absent[mode] for mode in modes]

    def slope_along(
        self, s: Schedule, factors: list[Array], sample: zeros.Sample | None, c: Array
    ) -> Array:
        """The derivative in c of the loss of c times the model."""
        slope = compiled(s, _stored_slope)
        stored = ops.entry_sum(s, factors, lambda x, m: slope(self, x, c * m) * m)
        return stored + compiled(s, _zeros_slope_along)(self, factors, sample, c)

    def of_entry(self, x: Array, m: Array) -> Array:
        """The loss of one value."""
        if callable(self.loss):
            return jnp.asarray(self.loss(x, m), m.dtype)
        return LOSSES[self.loss].function(jnp, x, m, self.parameter)

    def of_stored(self, x: Array, m: Array) -> Array:
        """What a stored value adds to the loss of a tensor that lacks it."""
        loss = self.of_entry(x, m)
        return loss - self.of_entry(np.zeros((), m.dtype), m) if self.has_zeros else loss

    def in_range(self, m: Array) -> Array:
        """Model values that underflow has not carried to a bound."""
        return jnp.maximum(m, _LEAST_POSITIVE) if self.positive else m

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


def _proposal(_: None, factors: list[Array], counts: list[Array]) -> zeros.Proposal:
    return zeros.proposal(factors, counts)


def _draw(
    sizes: tuple[tuple[int, ...], int], proposal: zeros.Proposal, words: Array, number: Array
) -> zeros.Sample:
    key = jax.random.wrap_key_data(words.reshape(-1, 2).sum(0, np.uint32), impl="threefry2x32")
    return zeros.draw(sizes[0], proposal, jax.random.fold_in(key, number), sizes[1])


def _zeros_loss(objective: Objective, factors: list[Array], sample: zeros.Sample | None) -> Array:
    if not objective.has_zeros:
        return jnp.zeros((), factors[0].dtype)
    if sample is None:
        assert objective.at_zero is not None
        return zeros.quadratic_sum(factors, *objective.at_zero)
    of_zero = jax.vmap(lambda m: objective.of_entry(jnp.zeros_like(m), objective.in_range(m)))
    return zeros.estimated_sum(of_zero, factors, sample)


_zeros_gradient = jax.grad(_zeros_loss, 1)


def _zeros_slope_along(
    objective: Objective, factors: list[Array], sample: zeros.Sample | None, c: Array
) -> Array:
    def at(c: Array) -> Array:
        return _zeros_loss(objective, [c * factors[0], *factors[1:]], sample)

    return jax.jvp(at, (c,), (jnp.ones_like(c),))[1]
