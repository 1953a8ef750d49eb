"""Setting part of the data aside, and judging a model of the rest by it."""

import math
from typing import NamedTuple

import numpy as np

from jaxmttkrp._fitting.compare import component_sums
from jaxmttkrp._interop import as_tensor
from jaxmttkrp._interop.missing import without_missing
from jaxmttkrp._methods.likelihoods import Likelihood
from jaxmttkrp._solvers.starts import Key, key_words
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._tensor.sampling import sample_on_host
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import checked_amount, checked_switch

# The likeliest model has rates of zero, and one event there would outweigh all the others. So rates
# are judged with this share of the mean rate mixed in.
_SMOOTHING = 0.01


class Holdout(NamedTuple):
    """A tensor in two parts.

    Where absent entries are counts of zero, removing an entry would turn it into a false zero.
    There each event is set aside on its own, which leaves two independent Poisson tensors.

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

    @property
    def is_of_events(self) -> bool:
        """Whether single events were set aside, and not whole entries."""
        return _by_events(self.likelihood)

    def error_of(self, model: CPModel) -> float:
        """The error of a model on the host that was fitted to the rest."""
        factors = [model.factors[0] * model.weights, *model.factors[1:]]
        model_values = sample_on_host(factors, list(self.aside.coords.T))
        return self.error(model_values, component_sums(model).sum())

    def error(self, model_values: np.ndarray | float, model_total: float) -> float:
        """The root mean square error, or for events their Poisson deviance per event.

        Args:
            model_values: those of a model of the rest, at the coordinates of `aside`.
            model_total: the sum of all that model's entries.
        """
        values = self.aside.values.astype(np.float64)
        model_values = np.broadcast_to(np.asarray(model_values, np.float64), values.shape)
        if not self.is_of_events:
            return _root_mean_square(values - self.likelihood.prediction(model_values))
        model_values = model_values + _SMOOTHING * (self.mean - model_values)
        model_total += _SMOOTHING * (self.mean * math.prod(self.aside.shape) - model_total)
        odds = self.share / (1 - self.share)
        at_zeros = 2 * odds * (model_total - model_values.sum())
        at_events = self.likelihood.deviance(values, odds * model_values).sum()
        return float((at_events + at_zeros) / values.sum())

    def error_of_mean(self) -> float:
        """The error of predicting the mean everywhere."""
        if self.is_of_events:
            return self.error(self.mean, self.mean * math.prod(self.aside.shape))
        return _root_mean_square(self.aside.values - self.mean)


def split(
    x: object, share: float, key: Key = 0, *, events: bool = False
) -> tuple[SparseTensor, SparseTensor]:
    """Hold a random share of a tensor's entries out: the rest, and the held-out part.

    Both keep the tensor's shape, labels and mode names. A key gives the split that `--holdout`
    makes with that `--seed`.

    Args:
        x: a tensor. In a dense array, NaN or a NumPy mask marks entries that go to neither part.
        share: between 0 and 1.
        key: an int or a JAX key.
        events: whether to hold out each counted event on its own, and not whole entries. That
            suits a Poisson model, which would take an entry that is held out for a count of zero.

    >>> rest, held_out = split(np.ones((4, 5)), 0.25)
    >>> rest.nnz, held_out.nnz
    (15, 5)
    """
    x = as_tensor(without_missing(x))
    if not 0 < (share := checked_amount("the share to hold out", share)) < 1:
        raise ValueError(f"the share to hold out must be between 0 and 1, not {share}")
    rng = np.random.default_rng(int.from_bytes(np.asarray(key_words(key), ">u4").tobytes()))
    if checked_switch("events", events):
        if (x.values < 0).any() or (x.values != x.values.round()).any():
            raise ValueError("to hold events out, the values must be whole counts")
        taken = rng.binomial(x.values.astype(np.int64), share).astype(x.values.dtype)
        parts = [(values > 0, values) for values in (x.values - taken, taken)]
    else:
        held = rng.permutation(x.nnz) < round(share * x.nnz)
        parts = [(~held, x.values), (held, x.values)]
    if not all(mask.any() for mask, _ in parts):
        raise ValueError(f"holding out {share} of {x.nnz} entries leaves one side with none")
    rest, held_out = (
        SparseTensor(
            x.coords[mask], values[mask], x.shape, labels=x.labels, mode_names=x.mode_names
        )
        for mask, values in parts
    )
    rest.origin = held_out.origin = x.origin
    return rest, held_out


def set_aside(
    x: SparseTensor, likelihood: Likelihood, share: float, key: Key
) -> tuple[SparseTensor, Holdout]:
    """The tensor to fit, and what was set aside, split in the way that suits the likelihood."""
    rest, aside = split(x, share, key, events=(by_events := _by_events(likelihood)))
    mean = rest.values.sum(dtype=np.float64) / float(math.prod(x.shape) if by_events else rest.nnz)
    return rest, Holdout(aside, likelihood, share, float(mean))


def _by_events(likelihood: Likelihood) -> bool:
    return likelihood.of_counts and likelihood.absent_are_zeros


def _root_mean_square(misses: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(misses, dtype=np.float64))))
