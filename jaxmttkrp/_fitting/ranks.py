"""Judging ranks by several starts at each, and recommending one."""

import dataclasses
import itertools
import math
import statistics
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmttkrp._fitting.compare import component_sums, core_consistency, core_fits, match_score
from jaxmttkrp._fitting.problem import Problem, likelihood_under, listing_of, pose
from jaxmttkrp._interop import as_tensor
from jaxmttkrp._interop.missing import without_missing
from jaxmttkrp._methods.likelihoods import Likelihood
from jaxmttkrp._methods.results import Result
from jaxmttkrp._solvers.als import cp_als
from jaxmttkrp._solvers.degeneracy import cancellation
from jaxmttkrp._solvers.starts import Key
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import checked_int

# Two starts have found the same components from this match score up.
_SAME = 0.95
_EXACT = 3e-4
# A component that is fitted to pure noise lowers the deviance by about (Σ √length)² for a matrix,
# and by less at a higher order, since that bounds the squared spectral norm of Gaussian noise. This
# factor is a margin for chance variation.
_NOISE_MARGIN = 1.1


class Trial(NamedTuple):
    """What several starts at one rank gave. All but the match scores describe the best start.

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


@dataclasses.dataclass(frozen=True, repr=False)
class RankTable:
    """What `compare_ranks` returns. It prints as a table, with the recommendation below.

    Attributes:
        trials: one for each rank, from the lowest.
        recommended: the rank to take.
        reason: why, in words.
        titles: by its key in `to_dicts`, the title of each printed column.
    """

    trials: list[Trial]
    recommended: int
    reason: str
    titles: dict[str, str]

    def to_dicts(self) -> list[dict[str, Any]]:
        """A row for each rank, ready for JSON or a data frame, as `ranks --json` prints them."""
        rows = []
        for trial in self.trials:
            marked = trial.rank == self.recommended
            verdict = {"recommended": marked, "reason": self.reason if marked else None}
            rows.append(_row(trial) | {"score_name": self.titles["score"]} | verdict)
        return rows

    def __repr__(self) -> str:
        lines = [line(self.titles, trial) for trial in (None, *self.trials)]
        return "\n".join([*lines, f"Recommended: rank {self.recommended}, because {self.reason}"])


def compare_ranks(
    x: object,
    ranks: Iterable[int] = range(1, 7),
    starts: int = 4,
    *,
    solver: Callable[..., Result] = cp_als,
    holdout: float | None = None,
    key: Key = 0,
    format: str = "hb-csf",
    backend: str = "auto",
    **options: Any,
) -> RankTable:
    """Fit each rank from several starts, and recommend one, as `jaxmttkrp ranks` does.

    Args:
        x: a tensor, and not a schedule.
        ranks: the ranks to try.
        starts: how many per rank. Stability is the mean match score of the best with the others.
        solver: `cp_als`, `cp_apr` or another solver.
        holdout: the share of the data to set aside and judge by. It needs `cp_apr`,
            `cp_implicit`, a solver that takes absent entries as unknown, or a mode of `items` to
            rank.
        key: an int or a JAX key, for the starts and the holdout.
        format: as for `build_schedule`.
        backend: as for `build_schedule`.
        **options: the solver's. `cp_als` defaults here to `init="svd"`, `accelerate=True` and
            `max_iters=200`, so that poor starts do not mislead.

    >>> x = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).normal(size=(3, 6, 2)))
    >>> compare_ranks(x, [1, 2, 3], starts=2, backend="numpy").recommended
    2
    """
    listing, bound = listing_of(solver)
    options = {**bound, **options}
    if not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must be a list of ranks, such as range(1, 7), not {ranks!r}")
    if not (ranks := {checked_int("each rank", rank, 1) for rank in ranks}):
        raise ValueError("ranks is empty")
    starts = checked_int("starts", starts, 2)
    if not isinstance(options.get("init", ""), str):
        raise ValueError("a model has one rank, so init must name a start, such as 'random'")
    if options.get("checkpoint") is not None:
        raise ValueError("a checkpoint holds one run, so compare_ranks cannot take one")
    if not likelihood_under(listing, options).absent_are_zeros:
        x = without_missing(x, options.pop("mask", None))
    x = as_tensor(x)
    problem = pose(x, listing, options, holdout, key, format=format, backend=backend)
    return tabulate(x, problem, list(each_trial(x, problem, ranks, starts)))


def each_trial(
    x: SparseTensor, problem: Problem, ranks: Iterable[int], starts: int
) -> Iterator[Trial]:
    """The trial of each rank, from the lowest. Each waits for the next higher rank's runs."""
    runs = (problem.ranked(rank, starts) for rank in sorted(ranks))
    for results, higher in itertools.pairwise(itertools.chain(runs, [[]])):
        best, *others = _with_pruned_starts(problem, results, higher)
        rank, matches = best.model.rank, [match_score(best, other) for other in others]
        measurable = "core_consistency" in titles(problem) and core_fits(rank, x.ndim)
        yield Trial(
            rank=rank,
            score=float(best.score),
            held_out_error=problem.held_out.error_of(best.model) if problem.held_out else None,
            stability=statistics.fmean(matches),
            closest=max(matches),
            core_consistency=core_consistency(x, best) if measurable else None,
            cancels=cancellation(best.model) is not None,
        )


def tabulate(x: SparseTensor, problem: Problem, trials: list[Trial]) -> RankTable:
    """The table of all trials, with its recommendation."""
    deviances = _deviances(x, problem, trials)
    return RankTable(trials, *recommend(x, problem.likelihood, deviances, trials), titles(problem))


def titles(problem: Problem) -> dict[str, str]:
    """The table's columns. Core consistency assumes least squares on the whole tensor."""
    listing, held_out = problem.listing, problem.held_out
    score = listing.score_title if held_out is None else f"held-out {held_out.title}"
    whole = listing.least_squares and problem.likelihood.absent_are_zeros
    consistency = {"core_consistency": "core consistency"} if whole else {}
    return {"rank": "rank", "score": score, "stability": "stability"} | consistency


def line(titles: dict[str, str], trial: Trial | None) -> str:
    """A trial's line in the printed table, or without one the heading."""
    cells, note = list(titles.values()), ""
    if trial is not None:
        row, note = _row(trial), "  components cancel" * trial.cancels
        cells = ["-" if row[key] is None else f"{row[key]:.6g}" for key in titles]
    return "".join(f"{cell:>{18 if i else 4}}" for i, cell in enumerate(cells)) + note


def _row(trial: Trial) -> dict[str, float | None]:
    score = trial.score if trial.held_out_error is None else trial.held_out_error
    shown = ("stability", "core_consistency", "cancels")
    return {"rank": trial.rank, "score": score} | {key: getattr(trial, key) for key in shown}


def _with_pruned_starts(
    problem: Problem, results: Sequence[Result], higher: Sequence[Result]
) -> list[Result]:
    """A rank's results, the best first, with any that a higher rank's best two lead to.

    Every start at the right rank may miss a component that a run with a spare component finds. The
    higher rank would then seem to be needed. A pruned start counts only if it finds something new.
    """
    best, rank = results[0], results[0].model.rank
    starts = (_pruned(problem.likelihood, source.model, rank) for source in higher[:2])
    tried = (problem.ranked(rank, 1, init=start)[0] for start in starts)
    found = [new for new in tried if new.merit > best.merit and match_score(new, best) < _SAME]
    return sorted([*found, *results], key=lambda result: -float(result.merit))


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


def recommend(
    x: SparseTensor,
    likelihood: Likelihood,
    deviances: dict[int, float] | None,
    trials: Sequence[Trial],
) -> tuple[int, str]:
    """The highest rank that the data supports and that can be trusted, and the reason in words."""
    trials = sorted(trials)
    if len(trials) == 1:
        return trials[0].rank, "it is the only rank tried"
    if trials[0].held_out_error is not None:
        return _by_held_out_error(trials)

    lengths = [np.count_nonzero(np.bincount(indices)) for indices in x.coords.T]
    entries = float(math.prod(lengths)) if likelihood.absent_are_zeros else x.nnz
    by_chance = _NOISE_MARGIN * sum(map(math.sqrt, lengths)) ** 2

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
    # A matrix's components are not unique, so its starts need not agree.
    trusted = [t for t in supported if x.ndim == 2 or (t.closest >= _SAME and not t.cancels)]
    if not trusted:
        return trials[0].rank, "no rank gave the same sound components twice; try more --starts"
    chosen, untrusted = trusted[-1], [t for t in supported if t.rank > trusted[-1].rank]
    if chosen is trials[-1]:
        return chosen.rank, "it is the highest tried and still gains clearly, so try higher ones"
    if not untrusted:
        return chosen.rank, "further components gain no more than they would from noise"
    fault = "components cancel each other" if untrusted[0].cancels else "the starts disagree"
    return chosen.rank, f"higher ranks fit better, but at rank {untrusted[0].rank} {fault}"


def _deviances(x: SparseTensor, problem: Problem, trials: list[Trial]) -> dict[int, float] | None:
    """Each rank's deviance, if the score tells it. With a dispersion, its unit does not matter."""
    # An error this small may be due to rounding or to stopping early, so it counts as exact.
    least = max(64 * float(np.finfo(problem.schedule.dtype).eps), _EXACT**2)
    if problem.listing.least_squares:
        return {trial.rank: max((1 - trial.score) ** 2, least) for trial in trials}
    if (deviance_of := problem.likelihood.deviance_of_score) is None:
        return None
    found = {trial.rank: deviance_of(trial.score, x.values) for trial in trials}
    least = max(least * max(found.values()), sys.float_info.min)
    return {rank: max(deviance, least) for rank, deviance in found.items()}


def _by_held_out_error(trials: Sequence[Trial]) -> tuple[int, str]:
    """The lowest rank that comes near the least error, since a spare component may cost little."""
    errors = np.array([trial.held_out_error for trial in trials])
    chosen = trials[int(np.argmax(errors <= errors.min() * 1.005))]
    if chosen is trials[-1]:
        return chosen.rank, "it is the highest tried and predicts best, so try higher ones"
    return chosen.rank, "no higher rank lowers the held-out error by more than 0.5%"
