"""The named losses of `cp_gcp` (Hong, Kolda and Duersch 2020), for NumPy and JAX arrays alike.

Each is a negative log-likelihood of the value x, without the terms that do not depend on the
model's value m. The table of methods and saved models read this file, so it imports no JAX.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxmttkrp._methods.likelihoods import GAUSSIAN, POISSON, Likelihood
from jaxmttkrp._methods.listing import Keywords
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.checks import checked_choice

_TINY = 1e-300


class Domain(NamedTuple):
    """The values that a loss is for, in words and as a test."""

    words: str
    holds: Callable[[Array], Array]


class Loss(NamedTuple):
    """A named loss.

    Attributes:
        function: the loss, as a function of an array library, x, m and the parameter.
        positive: whether m must be positive, which non-negative factors ensure.
        at_zero: (b, c) if the loss of x = 0 is b m + c m² / 2, whose sum needs no sampling.
        parameter: its default, if it has one.
        probability: for binary data, the probability of a 1 as a function of m. In other losses m
            is the mean of x.
    """

    function: Callable[[ModuleType, Array, Array, Any], Array]
    domain: Domain | None = None
    positive: bool = False
    at_zero: tuple[float, float] | None = None
    parameter: float | None = None
    probability: Callable[[np.ndarray], np.ndarray] | None = None


def _logistic(xp: ModuleType, x: Array, m: Array, _: None) -> Array:
    # The kernels cannot compile `logaddexp`, and a form with `abs` has the wrong derivative at 0.
    return xp.where(m > 0, m, 0) + xp.log1p(xp.exp(xp.where(m > 0, -m, m))) - x * m


def _huber(xp: ModuleType, x: Array, m: Array, threshold: float) -> Array:
    miss = x - m
    size = xp.maximum(miss, -miss)
    return xp.where(size < threshold, miss * miss, threshold * (2 * size - threshold))


_COUNTS = Domain("a whole number from 0 up", lambda x: (x >= 0) & (x == x.round()))
_BINARY = Domain("0 or 1", lambda x: (x == 0) | (x == 1))
_POSITIVE = Domain("above 0", lambda x: x > 0)

LOSSES = {
    "gaussian": Loss(lambda xp, x, m, _: (x - m) ** 2, at_zero=(0, 2)),
    "poisson": Loss(lambda xp, x, m, _: m - x * xp.log(m), _COUNTS, True, at_zero=(1, 0)),
    "bernoulli": Loss(
        lambda xp, x, m, _: xp.log1p(m) - x * xp.log(m),
        _BINARY,
        True,
        probability=lambda odds: odds / (1 + odds),
    ),
    "logistic": Loss(
        _logistic,
        _BINARY,
        probability=lambda logit: np.exp(-np.logaddexp(0, -logit)),
    ),
    "gamma": Loss(lambda xp, x, m, _: x / m + xp.log(m), _POSITIVE, True),
    # The variance is m + m² / r.
    "negative-binomial": Loss(
        lambda xp, x, m, r: (x + r) * xp.log1p(m / r) - x * xp.log(m), _COUNTS, True, parameter=1.0
    ),
    "huber": Loss(_huber, parameter=1.0),
}


def implied(options: Keywords) -> Keywords:
    """The options that a named loss settles: its parameter's default, and a positive model."""
    loss = LOSSES[checked_choice("loss", options["loss"], list(LOSSES))]
    parameter = {"loss_parameter": options.get("loss_parameter") or loss.parameter}
    return (parameter if loss.parameter else {}) | ({"nonnegative": True} if loss.positive else {})


def likelihood(options: Keywords) -> Likelihood:
    """The likelihood that `cp_gcp` assumes with these keyword arguments."""
    name = checked_choice("loss", options.get("loss", "gaussian"), list(LOSSES))
    loss = LOSSES[name]
    parameter = options.get("loss_parameter") or loss.parameter
    # A deviance is twice a negative log-likelihood. A squared error already includes that factor.
    doubling = 1 if name in ("gaussian", "huber") else 2

    def lost(x: np.ndarray, m: np.ndarray) -> np.ndarray:
        bounded = np.maximum(m, _TINY) if loss.positive else m
        return np.asarray(loss.function(np, x, bounded, parameter))

    def least_lost(x: np.ndarray) -> np.ndarray:
        return np.zeros_like(x) if loss.probability else lost(x, x)

    def deviance(x: np.ndarray, m: np.ndarray) -> np.ndarray:
        if loss.domain and not loss.domain.holds(x).all():
            raise ValueError(f"under the {name} loss every value must be {loss.domain.words}")
        return doubling * np.maximum(lost(x, m) - least_lost(x), 0)

    def deviance_of_score(total: float, stored: np.ndarray) -> float:
        # A perfect model loses nothing at a zero.
        return doubling * (total - float(least_lost(stored.astype(np.float64)).sum()))

    own = Likelihood(deviance, loss.probability or GAUSSIAN.prediction, name in ("gamma", "huber"))
    chosen = {"gaussian": GAUSSIAN, "poisson": POISSON}.get(name, own)
    zeros = options.get("absent", "zero") == "zero"
    return chosen._replace(absent_are_zeros=zeros, deviance_of_score=deviance_of_score)
