"""Each method's statistical model of the data. It uses only NumPy, so saved models need no JAX."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_TINY = np.finfo(np.float64).tiny


class Likelihood(NamedTuple):
    """The distribution of a value, given the CP model's value at the same place.

    Attributes:
        deviance: a function of the values and the model's values. It gives twice the log-likelihood
            that each value loses against a perfect model, for a dispersion of 1.
        prediction: a function from the model's values to expected values, on the data's scale.
        has_dispersion: whether the size of the noise is unknown, as a Gaussian's variance is.
        absent_are_zeros: whether an entry that is not stored counts as zero, or as unknown.
        of_counts: whether values count independent events, and a model's values are their rates.
        deviance_of_score: a function of a run's score and the stored values. It gives the deviance
            of the whole tensor, where the score is a loss or a log-likelihood.
    """

    deviance: Callable[[np.ndarray, np.ndarray], np.ndarray]
    prediction: Callable[[np.ndarray], np.ndarray] = lambda model: model
    has_dispersion: bool = False
    absent_are_zeros: bool = True
    of_counts: bool = False
    deviance_of_score: Callable[[float, np.ndarray], float] | None = None

    def dispersion(self, values: np.ndarray, model: np.ndarray) -> float:
        """The size of the noise, estimated from the entries that a model was fitted to."""
        if not self.has_dispersion:
            return 1.0
        return float(max(self._deviances(values, model).mean(), _TINY))

    def surprise(self, values: np.ndarray, model: np.ndarray, dispersion: float) -> np.ndarray:
        """The log-likelihood that each value loses: 0 if it is as predicted, z²/2 at z sigmas."""
        with np.errstate(over="ignore"):
            return self._deviances(values, model) / (2 * dispersion)

    def _deviances(self, values: np.ndarray, model: np.ndarray) -> np.ndarray:
        return self.deviance(np.asarray(values, np.float64), np.asarray(model, np.float64))


def _poisson_deviance(counts: np.ndarray, rates: np.ndarray) -> np.ndarray:
    if (counts < 0).any():
        raise ValueError("a Poisson model is of counts, but some values are negative")
    logs = np.log(np.maximum(counts, _TINY)) - np.log(np.maximum(rates, _TINY))
    return 2 * np.maximum(counts * logs - counts + rates, 0)


def _whole_poisson_deviance(log_likelihood: float, counts: np.ndarray) -> float:
    counts = counts.astype(np.float64)
    return 2 * (float(counts @ (np.log(np.maximum(counts, _TINY)) - 1)) - log_likelihood)


GAUSSIAN = Likelihood(lambda values, model: (values - model) ** 2, has_dispersion=True)
# Only whether an entry is there is modelled, and not its value.
PRESENCE = GAUSSIAN._replace(deviance=lambda values, model: ((values > 0) - model) ** 2)
POISSON = Likelihood(_poisson_deviance, of_counts=True, deviance_of_score=_whole_poisson_deviance)
