"""Setting part of the data aside, and judging a model of the rest by it."""

import math
from typing import NamedTuple

import numpy as np

from jaxmttkrp._solvers.likelihoods import Likelihood
from jaxmttkrp._tensor.sparse import SparseTensor

# The likeliest model has rates of zero, and one event there would outweigh all the others. So rates
# are judged with this share of the mean rate mixed in.
_SMOOTHING = 0.01


class Holdout(NamedTuple):
    """A tensor in two parts.

    Where absent entries are counts of zero, taking an entry away would falsify it. There each
    event is set aside on its own, which leaves two independent Poisson tensors.

    Attributes:
        aside: the entries or the events to judge by.
        share: their share of the data.
        mean: the mean of the rest, which is the prediction to beat.
    """

    aside: SparseTensor
    likelihood: Likelihood
    share: float
    mean: float

    @property
    def title(self) -> str:
        """What the error is called."""
        return "deviance" if _by_events(self.likelihood) else "RMSE"

    def error(self, model_values: np.ndarray | float, model_total: float) -> float:
        """The root mean square error, or for events their Poisson deviance per event.

        Args:
            model_values: those of a model of the rest, at the coordinates of `aside`.
            model_total: the sum of all that model's entries.
        """
        values = self.aside.values.astype(np.float64)
        model_values = np.broadcast_to(np.asarray(model_values, np.float64), values.shape)
        if not _by_events(self.likelihood):
            return _root_mean_square(values - self.likelihood.prediction(model_values))
        model_values = model_values + _SMOOTHING * (self.mean - model_values)
        model_total += _SMOOTHING * (self.mean * math.prod(self.aside.shape) - model_total)
        odds = self.share / (1 - self.share)
        at_zeros = 2 * odds * (model_total - model_values.sum())
        at_events = self.likelihood.deviance(values, odds * model_values).sum()
        return float((at_events + at_zeros) / values.sum())

    def error_of_mean(self) -> float:
        """The error of predicting the mean everywhere."""
        if _by_events(self.likelihood):
            return self.error(self.mean, self.mean * math.prod(self.aside.shape))
        return _root_mean_square(self.aside.values - self.mean)


def split(
    x: SparseTensor, likelihood: Likelihood, share: float, seed: int
) -> tuple[SparseTensor, Holdout]:
    """The tensor to fit, and what was set aside."""
    rng = np.random.default_rng(seed % 2**64)
    if by_events := _by_events(likelihood):
        if (x.values < 0).any() or (x.values != x.values.round()).any():
            raise ValueError("--holdout sets events aside, so the values must be whole counts")
        taken = rng.binomial(x.values.astype(np.int64), share)
        parts = [(values > 0, values) for values in (x.values - taken, taken)]
    else:
        held = rng.permutation(x.nnz) < round(share * x.nnz)
        parts = [(~held, x.values), (held, x.values)]
    if not all(mask.any() for mask, _ in parts):
        raise ValueError(f"--holdout {share} of {x.nnz} entries leaves one side with none")
    kept, aside = (SparseTensor(x.coords[mask], values[mask], x.shape) for mask, values in parts)
    mean = kept.values.sum(dtype=np.float64) / float(math.prod(x.shape) if by_events else kept.nnz)
    return kept, Holdout(aside, likelihood, share, float(mean))


def _by_events(likelihood: Likelihood) -> bool:
    return likelihood.of_counts and likelihood.absent_are_zeros


def _root_mean_square(misses: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(misses, dtype=np.float64))))
