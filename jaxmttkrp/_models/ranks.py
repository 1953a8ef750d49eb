"""Judging ranks by several starts at each, and recommending one."""

import math
import statistics
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmttkrp._models.compare import component_sums, core_consistency, core_fits, match_score
from jaxmttkrp._solvers import listing_for
from jaxmttkrp._solvers.degeneracy import cancellation
from jaxmttkrp._solvers.likelihoods import Likelihood
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._tensor.sparse import SparseTensor

# Two starts have found the same components from this match score up.
_SAME = 0.95
_EXACT = 3e-4
# A component fitted to pure noise gains about (Σ √length)² in deviance for a matrix, and less at a
# higher order: that bounds the squared spectral norm of Gaussian noise. This allows for its spread.
_NOISE_MARGIN = 1.1


class Trial(NamedTuple):
    """What several starts at one rank gave. All but the two match scores are of the best.

    Attributes:
        score: the method's own.
        held_out_error: `None` if nothing was set aside.
        stability: the mean match score between the best start and the others.
        closest: the highest of those match scores.
        core_consistency: `None` where it does not apply.
        cancels: whether components cancel each other.
    """

    rank: int
    score: float
    held_out_error: float | None
    stability: float
    closest: float
    core_consistency: float | None
    cancels: bool


def with_pruned_starts(
    likelihood: Likelihood,
    results: Sequence[Any],
    higher: Sequence[Any],
    solve: Callable[[CPModel], Any],
) -> list[Any]:
    """A rank's results, the best first, with any that a higher rank's best two lead to.

    Every start at the right rank may miss a component that a spare one lets a run find. The higher
    rank would then seem to be needed. A pruned start counts only if it finds something new.
    """
    from jaxmttkrp._solvers.restarts import merit

    best = results[0]
    tried = (solve(_pruned(likelihood, source.model, best.model.rank)) for source in higher[:2])
    found = [new for new in tried if merit(new) > merit(best) and match_score(new, best) < _SAME]
    return sorted([*found, *results], key=merit, reverse=True)


def _pruned(likelihood: Likelihood, model: CPModel, rank: int) -> CPModel:
    """The model without the components that the others can best stand in for."""
    sizes, columns = np.abs(model.weights), model.factors
    if likelihood.of_counts:
        # Square roots even out the noise of counts, so a faint component counts as it should.
        sizes = np.sqrt(np.abs(component_sums(model)))
        columns = [np.sqrt(np.abs(f) / np.abs(f).sum(axis=0)) for f in columns]
    cosines = np.prod([factor.T @ factor for factor in columns], axis=0, dtype=np.float64)
    kept = np.arange(model.rank)
    while len(kept) > rank:
        inverse = np.linalg.inv(cosines[np.ix_(kept, kept)] + 1e-4 * np.eye(len(kept)))
        kept = np.delete(kept, np.argmin(sizes[kept] / np.sqrt(np.diag(inverse))))
    return CPModel(model.weights[kept], [factor[:, kept] for factor in model.factors])


def is_least_squares(score: str, likelihood: Likelihood) -> bool:
    """Whether a method fits all of a tensor by least squares, as core consistency assumes."""
    return score == "fit" and likelihood.absent_are_zeros


def judge(
    x: SparseTensor, likelihood: Likelihood, results: Sequence[Any], held_out_error: float | None
) -> Trial:
    """The trial of two or more results of one rank, the best first."""
    best, *others = results
    rank, matches = best.model.rank, [match_score(best, other) for other in others]
    measurable = is_least_squares(listing_for(best).score, likelihood) and core_fits(rank, x.ndim)
    return Trial(
        rank=rank,
        score=float(best.score),
        held_out_error=held_out_error,
        stability=statistics.fmean(matches),
        closest=max(matches),
        core_consistency=core_consistency(x, best) if measurable else None,
        cancels=cancellation(best.model) is not None,
    )


def recommend(
    x: SparseTensor, score: str, likelihood: Likelihood, dtype: np.dtype, trials: Sequence[Trial]
) -> tuple[int, str]:
    """The highest rank that the data supports and that can be trusted, and the reason in words.

    Args:
        score: the name of the trials' score.
        dtype: the precision of the runs.
    """
    trials = sorted(trials)
    if len(trials) == 1:
        return trials[0].rank, "it is the only rank tried"
    if trials[0].held_out_error is not None:
        return _by_held_out_error(trials)

    lengths = [np.count_nonzero(np.bincount(indices)) for indices in x.coords.T]
    entries = float(math.prod(lengths)) if likelihood.absent_are_zeros else x.nnz
    by_chance = _NOISE_MARGIN * sum(map(math.sqrt, lengths)) ** 2

    deviances = _deviances(x, score, likelihood, dtype, trials)

    def beats_noise(lower: Trial, higher: Trial) -> bool:
        if deviances is None:
            return True  # there is no scale to judge by, which leaves the starts
        gain = deviances[lower.rank] - deviances[higher.rank]
        if likelihood.has_dispersion:
            freedom = entries - higher.rank * (sum(lengths) - x.ndim + 1)
            gain *= max(freedom, 1) / deviances[higher.rank]
        return gain > by_chance * (higher.rank - lower.rank)

    supported = trials[:1]
    for trial in trials[1:]:
        if beats_noise(supported[-1], trial):
            supported.append(trial)
    # Any basis serves a matrix, so its starts need not agree.
    trusted = [t for t in supported if x.ndim == 2 or (t.closest >= _SAME and not t.cancels)]
    if not trusted:
        return trials[0].rank, "no rank gave the same sound components twice; try more --starts"
    chosen, doubted = trusted[-1], [t for t in supported if t.rank > trusted[-1].rank]
    if chosen is trials[-1]:
        return chosen.rank, "it is the highest tried and still gains clearly, so try higher ones"
    if not doubted:
        return chosen.rank, "further components gain no more than they would from noise"
    fault = "components cancel each other" if doubted[0].cancels else "the starts disagree"
    return chosen.rank, f"higher ranks fit better, but at rank {doubted[0].rank} {fault}"


def _deviances(
    x: SparseTensor, score: str, likelihood: Likelihood, dtype: np.dtype, trials: Sequence[Trial]
) -> dict[int, float] | None:
    """By rank, if the score tells: in any unit if there is a dispersion, and else from any zero."""
    # An error that rounding or stopping short may leave says only that the fit is exact.
    least = max(64 * float(np.finfo(dtype).eps), _EXACT**2)
    if score == "fit":
        return {trial.rank: max((1 - trial.score) ** 2, least) for trial in trials}
    if score == "log_likelihood":
        return {trial.rank: -2 * trial.score for trial in trials}
    if likelihood.deviance_of_loss is None:
        return None
    found = {trial.rank: likelihood.deviance_of_loss(trial.score, x.values) for trial in trials}
    least = max(least * max(found.values()), sys.float_info.min)
    return {rank: max(deviance, least) for rank, deviance in found.items()}


def _by_held_out_error(trials: Sequence[Trial]) -> tuple[int, str]:
    """The lowest rank that comes near the least error, since a spare component may cost little."""
    errors = np.array([trial.held_out_error for trial in trials])
    chosen = trials[int(np.argmax(errors <= errors.min() * 1.005))]
    if chosen is trials[-1]:
        return chosen.rank, "it is the highest tried and predicts best, so try higher ones"
    return chosen.rank, "no higher rank lowers the held-out error by more than 0.5%"
