"""`cp_implicit`, and its search for the weight and the ridge that rank an inner holdout best."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxmttkrp._building.build import build_schedule
from jaxmttkrp._fitting.ranking import Quiz, query_numbers
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._methods.results import ImplicitResult
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._ops.contents import tensor_of
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import driver, starts
from jaxmttkrp._solvers.implicit import METHOD, Options
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import checked_amount, checked_mode
from jaxmttkrp._util.errors import DegeneracyWarning, Interrupted, silenced
from jaxmttkrp._util.libraries import is_tracer

_MOST_TRIALS, _FIRST_SWEEPS, _LATER_SWEEPS = 9, 7, 3
# With entries held out, a log favours a heavier weight than it does whole. So no more is held out
# than is needed, and a weight e times as heavy must score better by this margin to be chosen. The
# margin shrinks if less than the least share is held out.
_SHARES_HELD_OUT, _ENOUGH_HELD_OUT, _HANDICAP = (0.1, 0.2), 7000, 0.012
_MOST_QUERIES, _LIST_LENGTH = 2000, 10
_FEWEST_CANDIDATES, _RANK_FOR_ALL_ITEMS = 1024, 112
# The first steps along the two axes of the search, as factors: the weight's, and the ridge's.
_STEPS = 2.5, 1.5


def cp_implicit(
    x: object,
    rank: int,
    key: starts.Key = 0,
    init: object = "random",
    max_iters: int = 15,
    tol: float = 1e-5,
    *,
    weight: float | None = None,
    reg: float | None = None,
    items: int | str = 1,
    fixed_modes: driver.Modes = (),
    sort: bool = True,
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
    checkpoint: StrPath | None = None,
) -> ImplicitResult:
    """A model to recommend with, from a log of what was clicked, bought or played.

    It is least squares in which an absent entry is a 0 of weight 1, and a stored value v is a 1 of
    weight `weight * log2(1 + v)`. A stored zero counts as absent. The run stops when a sweep lowers
    the loss by less than the share `tol`. The other arguments are those of `cp_als`.

    Args:
        init: `"random"` or a model.
        weight: scales the weights of the stored entries.
        reg: the ridge on the factors. If it or `weight` is left out, it is chosen by a short search
            on a part of `x`, and is then in the result's `options`. The search depends on neither
            `key` nor `init`, and cannot run under `jit` or across processes.
        items: the mode to be recommended, by number or name. Only the search needs to know.

    >>> from jaxmttkrp import predict
    >>> seen = [[1, 1, 1, 0], [1, 1, 0, 0], [0, 0, 0, 1]]
    >>> result = cp_implicit(seen, 2, weight=3, reg=1)
    >>> int(predict(result, [[1, 2], [1, 3]]).argmax())
    0
    """
    s = as_schedule(x)
    if ops.has_negative_values(s):
        raise ValueError("cp_implicit weighs entries by their values, but some are negative")
    items = checked_mode("items", items, len(s.shape), s.mode_names)
    if weight is not None and not is_tracer(weight) and not checked_amount("weight", weight):
        raise ValueError("weight must be above 0, or the stored entries would count for nothing")
    if weight is None or reg is None:
        with jax.transfer_guard("allow"):  # as in the driver
            weight, reg = _Search(_entries(x, s, weight, reg), s, rank, items, weight, reg).run()
    shared = driver.Shared(
        rank, key, init, max_iters, tol, fixed_modes, sort, progress, callback, checkpoint
    )
    return driver.run(METHOD, s, _options(s, weight, reg, items), shared)


def _options(s: Schedule, weight: float, reg: float, items: int) -> Options:
    return Options(driver.amount(s, "weight", weight), driver.amount(s, "reg", reg), items)


def _entries(x: object, s: Schedule, *given: object) -> SparseTensor:
    """The tensor to search on."""
    # Inside a caller's `jit` all is traced, even if no argument is.
    probe = None if ops.namespace(s) is np else jax.lax.stop_gradient(ops.norm(s))
    if any(map(is_tracer, (probe, *given))) or (s.mesh is not None and s.mesh.is_multi_process):
        raise ValueError(
            "cp_implicit cannot search under jit, vmap or grad, or across processes; give weight "
            "and reg (--weight, --reg), such as those in the `options` of an ordinary run"
        )
    return x if isinstance(x, SparseTensor) else tensor_of(s)


class _Search:
    """Line searches along two axes in turn. Each trial is a few sweeps from the best model so far.

    A point is the logarithms of the weight and of the ridge, over first guesses at them.
    """

    def __init__(
        self,
        x: SparseTensor,
        s: Schedule,
        rank: int,
        items: int,
        weight: float | None,
        reg: float | None,
    ) -> None:
        self.x, self.s, self.rank, self.items, self.given = x, s, rank, items, (weight, reg)
        self.coords, values = x.coords[x.values > 0], x.values[x.values > 0]
        if not len(values):
            raise ValueError("cp_implicit needs a value above zero, but all are zero")
        self.typical = float(np.log1p(values).mean(dtype=np.float64)) / math.log(2)
        self.lengths = sorted(int(np.count_nonzero(np.bincount(index))) for index in self.coords.T)
        self.guess = max((math.prod(self.lengths) / len(values)) ** 0.5 / 2, 1)
        self.scores: dict[tuple[float, ...], float] = {}
        self.model: CPModel | None = None

    def run(self) -> tuple[float, float]:
        """The weight and the ridge for the whole tensor."""
        point, held = np.zeros(2), self._held_out()
        if 0 < held.sum() < len(held):
            self._prepare(held)
            axes = [axis for axis, value in enumerate(self.given) if value is None]
            for axis in axes * len(axes):
                point = self._line_search(point, math.log(_STEPS[axis]) * np.eye(2)[axis])
        point[0] = max(point[0], -math.log(self.guess))  # no lighter than an absent entry
        # Rounded, they can be read and given back, for the very same model.
        found = (float(f"{value:.3g}") for value in self._settings(point, len(held)))
        weight, reg = (a if a is not None else b for a, b in zip(self.given, found, strict=True))
        return weight, reg

    def _settings(self, point: np.ndarray, nnz: int) -> tuple[float, float]:
        """The weight and the ridge at a point, for a tensor with so many entries."""
        weight, reg = self.given
        if weight is None:
            weight = self.guess * math.exp(point[0]) / self.typical
        if reg is None:
            # This estimates the largest singular value if the entries were placed at random. A
            # ridge of that size removes such noise.
            *contexts, shorter, longer = self.lengths
            noise = (nnz / math.prod(contexts)) ** 0.5 * (shorter**-0.5 + longer**-0.5)
            # The best ridge grows with the weight at about this rate. Building that in makes the
            # two axes of the search nearly independent.
            heaviness = checked_amount("weight", weight) * self.typical
            reg = noise * min(heaviness, heaviness ** (2 / 3)) * math.exp(point[1])
        return weight, reg

    def _held_out(self) -> np.ndarray:
        """Which entries to judge by: a share of those of a sample of the queries."""
        rng = np.random.default_rng(0)
        share = np.clip(_ENOUGH_HELD_OUT / len(self.coords), *_SHARES_HELD_OUT)
        held = rng.random(len(self.coords), np.float32) < share
        if held.any():
            others = [mode for mode in range(self.x.ndim) if mode != self.items]
            asked = query_numbers(self.coords[held], others)
            held[held] = np.isin(asked, rng.permutation(np.unique(asked))[:_MOST_QUERIES])
        return held

    def _prepare(self, held: np.ndarray) -> None:
        x, s = self.x, self.s
        self.quiz = Quiz(self.coords[~held], self.coords[held], self.items, x.shape[self.items])
        # Held-out entries stay as zeros. The schedule then keeps its shapes, and so its programs.
        values = x.values.copy()
        values[np.flatnonzero(values > 0)[held]] = 0
        rest = SparseTensor(x.coords, values, x.shape, mode_names=x.mode_names)
        self.rest, self.nnz = build_schedule(rest, s.format, s.backend, mesh=s.mesh), (~held).sum()

    def _line_search(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The best point on a line: steps go uphill until they have passed a peak."""
        line = {0.0: self._score(point)}
        while len(self.scores) < _MOST_TRIALS:
            best, places = max(line, key=line.__getitem__), sorted(line)
            if places[0] < best < places[-1]:
                break
            place = best + (1 if best == places[-1] else -1) * max(abs(best) / 1.5, 1)
            line[place] = self._score(point + place * step)
        best, places = max(line, key=line.__getitem__), sorted(line)
        if places[0] < best < places[-1]:
            around = places[places.index(best) - 1 :][:3]
            curvature, slope, _ = np.polyfit(around, [line[place] for place in around], 2)
            if curvature < -1e-9:
                peak = -slope / (2 * curvature)
                # The next line goes through the parabola's peak, which is taken to be as good.
                self.scores[tuple(point + peak * step)] = self.scores.pop(
                    tuple(point + best * step)
                )
                best = peak
        return point + best * step

    def _score(self, point: np.ndarray) -> float:
        if tuple(point) not in self.scores:
            model = self._trial(point)
            # At a low rank, ranking all items would cost more than the trial, and items whose
            # factor rows have small norms reach few lists. A higher rank reaches further into the
            # tail.
            share = max(model.rank / _RANK_FOR_ALL_ITEMS, 0.25)
            candidates = max(int(self.quiz.length * share), _FEWEST_CANDIDATES)
            score = self.quiz.score(model, _LIST_LENGTH, candidates)[0]
            thinning = min((1 - self.nnz / len(self.coords)) / _SHARES_HELD_OUT[0], 1)
            score *= math.exp(-_HANDICAP * thinning * point[0])
            if score > max(self.scores.values(), default=-1):
                # A component that one ridge has shrunk away must be able to grow under the next.
                self.model = model._replace(
                    weights=np.maximum(model.weights, model.weights.max() / 20)
                )
            self.scores[tuple(point)] = score
        return self.scores[tuple(point)]

    def _trial(self, point: np.ndarray) -> CPModel:
        init, sweeps = (
            ("random", _FIRST_SWEEPS) if self.model is None else (self.model, _LATER_SWEEPS)
        )
        shared = driver.Shared(self.rank, 0, init, sweeps, 0, (), False, False, None, None)
        options = _options(self.rest, *self._settings(point, self.nnz), self.items)
        try:
            with silenced(DegeneracyWarning):
                return jax.device_get(driver.run(METHOD, self.rest, options, shared).model)
        except Interrupted:
            raise KeyboardInterrupt from None  # a trial is no answer
