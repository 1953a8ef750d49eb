"""How `cp_gcp` lowers its loss: its options, its first state and its sweep.

Adam takes the steps, each relative to the size of what it moves, so one rate suits all data. A
non-negative entry is multiplied, and so needs no projection. The rate halves whenever a sweep of
steps stops gaining, and a sweep that loses is thrown away.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmttkrp._dense.rowwise import Algebra, Matrix
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense, starts
from jaxmttkrp._solvers.gcp.objective import Objective
from jaxmttkrp._solvers.slices import slice_counts
from jaxmttkrp._solvers.state import SharedOptions, State, static
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

STEPS_PER_SWEEP = 25
# Adam's decay rate, for both of its moving averages, and its epsilon.
_ADAM_DECAY, _ADAM_EPSILON = 0.9, 1e-18
# The first rate, as a share of a non-negative entry and of a signed one, and the share of it that
# is left at convergence.
_FIRST_RATE, _FIRST_SIGNED_RATE, _LAST_RATE = 0.5, 0.2, 2.0**-7
# A multiplied entry never leaves zero and is slow to leave its neighbourhood. So none falls below a
# share of its column's mean, and that share shrinks from sweep to sweep.
_FIRST_FLOOR, _FLOOR_DECAY, _LAST_FLOOR = 0.03, 0.6, 1e-7
# The start's best scale is sought between exp(−x) and exp(x), for this x.
_SEARCH_RANGE, _SEARCH_STEPS = 60.0, 14
# Every sweep is judged with the same random numbers, so that two losses compare well.
_JUDGING_DRAW = np.zeros((), np.int32)

# A bisection's next trial, and the logarithms of its two ends.
_Search = tuple[Array, Array, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `cp_gcp`. `key` has the words that samples are drawn with."""

    key: Array = dataclasses.field(default=None)  # type: ignore[assignment]
    loss: str | Callable[[Array, Array], Array] = static("gaussian")
    loss_parameter: float | None = static(None)
    absent: str = static("zero")
    nonnegative: tuple[int, ...] = static(())

    def objective(self, s: Schedule) -> Objective:
        """What these options minimise on a tensor."""
        has_zeros = self.absent == "zero" and ops.rough_count(s) < math.prod(s.shape)
        positive = len(self.nonnegative) == len(s.shape)
        return Objective(self.loss, self.loss_parameter, positive, has_zeros)


class _Adam(NamedTuple):
    """The factors, and per free mode the moving averages of the gradient and of its square."""

    factors: list[Array]
    means: dict[int, Array]
    squares: dict[int, Array]


def init(s: Schedule, start: CPModel, options: Options) -> State:
    """The state before the first sweep: the start at its best size, which is held in one factor."""
    objective, free = options.objective(s), options.free_modes(s)
    start = starts.with_signs_allowed(s, start, options.nonnegative, free)
    carrier, factors, extra = (free or [0])[0], list(start.factors), slice_counts(s)
    counts, ones = _counts(s, extra), np.ones(start.rank, s.dtype)
    weights = ops.namespace(s).where(start.weights == 0, _LAST_FLOOR * ops.scale(s), start.weights)
    for mode in free or [carrier]:
        least = _LAST_FLOOR / s.shape[mode] if free and mode in options.nonnegative else 0.0
        shared = weights if mode == carrier else ones, _absolute_sums(s, factors[mode]), least
        (factors[mode], *averages), _ = ops.map_rows(
            s, _first_rows, (factors[mode],), *shared, overwrite=1
        )
        extra |= dict(zip((f"mean{mode}", f"square{mode}"), averages, strict=True)) if free else {}
    sample = objective.sampler(s, factors, counts, options.key)(_JUDGING_DRAW)
    if free:
        slope = objective.slope_along(s, factors, sample)
        multiple = _best_multiple(s, slope, carrier not in options.nonnegative)
        factors[carrier] = factors[carrier] * multiple
    loss = objective.total(s, factors, sample)
    extra |= {name: np.zeros((), np.int32) for name in ("adam_steps", "sweeps")}
    extra |= {"rate": np.ones((), s.dtype), "floor": np.asarray(_FIRST_FLOOR, s.dtype)}
    scores, extra["first_loss"] = {"loss": loss}, loss
    return State(CPModel(ones, factors), scores, np.asarray(False), extra)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep of steps, each on all free modes at once."""
    xp, objective, free = ops.namespace(s), options.objective(s), options.free_modes(s)
    extra, earlier, counts = dict(state.extra), state.scores["loss"], _counts(s, state.extra)
    sampler = objective.sampler(s, state.model.factors, counts, options.key)
    settings = extra["rate"], extra["floor"], extra["first_loss"]

    def one_step(number: Array, adam: _Adam) -> _Adam:
        number = xp.asarray(number).astype(np.int32) + 1
        sample = sampler(extra["sweeps"] * STEPS_PER_SWEEP + number)
        slopes = objective.gradient(s, adam.factors, free, sample)
        steps = (extra["adam_steps"] + number).astype(s.dtype)
        factors, means, squares = list(adam.factors), {}, {}
        for mode, slope in zip(free, slopes, strict=True):
            arrays = factors[mode], adam.means[mode], adam.squares[mode], slope
            shared = _absolute_sums(s, factors[mode]), float(s.shape[mode]), steps, *settings
            (factors[mode], means[mode], squares[mode]), _ = ops.map_rows(
                s, _adam_rows, arrays, *shared, overwrite=3, bounded=mode in options.nonnegative
            )
        return _Adam(factors, means, squares)

    averages = ({mode: extra[f"{name}{mode}"] for mode in free} for name in ("mean", "square"))
    new = dense.repeat(xp, STEPS_PER_SWEEP, one_step, _Adam(list(state.model.factors), *averages))
    for mode in free if options.absent == "unknown" else ():
        arrays = new.factors[mode], counts[mode]
        sums = ops.map_rows(s, _seen_sums, arrays)[1]
        (new.factors[mode],), _ = ops.map_rows(s, _typical_if_unseen, arrays, *sums, overwrite=1)
    sample = objective.sampler(s, new.factors, counts, options.key)(_JUDGING_DRAW)
    loss = objective.total(s, new.factors, sample)
    lost = ops.on_any_shard(s, ~(loss < earlier))
    small_gain = earlier - loss < options.tol * (extra["first_loss"] - loss)
    stalled = ops.on_any_shard(s, lost | small_gain)

    factors, flags = list(state.model.factors), (lost.astype(s.dtype), stalled.astype(s.dtype))
    for mode in free:
        both = new.factors[mode], new.means[mode], new.squares[mode], factors[mode]
        made, _ = ops.map_rows(s, _undone_if_lost, both, flags[0], overwrite=3)
        factors[mode], extra[f"mean{mode}"], extra[f"square{mode}"] = made
    extra["adam_steps"] = xp.where(lost, 0, extra["adam_steps"] + STEPS_PER_SWEEP)
    extra["sweeps"] = extra["sweeps"] + 1
    extra["rate"], extra["floor"], loss = ops.compute(
        s, _verdict, *flags, *settings[:2], loss, earlier
    )
    converged = (extra["rate"] < _LAST_RATE) & (options.tol > 0)
    return State(CPModel(state.model.weights, factors), {"loss": loss}, converged, extra)


def _adam_rows(
    xp: Algebra,
    factor: Matrix,
    mean: Matrix,
    square: Matrix,
    slope: Matrix,
    absolute_sums: Matrix,
    length: Matrix,
    steps: Matrix,
    rate: Matrix,
    floor: Matrix,
    first_loss: Matrix,
    *,
    bounded: bool,
) -> tuple[tuple[Matrix, ...], tuple[()]]:
    """A step of Adam (Kingma and Ba 2015), in coordinates in which a step is a relative change."""
    sizes, scale = absolute_sums / length, factor
    if not bounded:
        # Other columns' sizes count too, or a component that shrank could not change sign.
        scale = xp.sqrt(factor * factor + sizes * xp.row_sums(sizes) / factor.shape[1])
    # Adam does not depend on the gradient's scale, but its squares must stay in range.
    slope = slope * scale / xp.where(abs(first_loss) > 0, abs(first_loss), 1)
    mean = _ADAM_DECAY * mean + (1 - _ADAM_DECAY) * slope
    square = _ADAM_DECAY * square + (1 - _ADAM_DECAY) * slope * slope
    # The averages start from zero, and this corrects their bias.
    correction = 1 / (1 - xp.exp(steps * math.log(_ADAM_DECAY)))
    change = rate * correction * mean / (xp.sqrt(square * correction) + _ADAM_EPSILON)
    if bounded:
        factor = xp.maximum(factor * xp.exp(-_FIRST_RATE * change), floor * sizes)
    else:
        factor = factor - _FIRST_SIGNED_RATE * change * scale
    return (factor, mean, square), ()


def _undone_if_lost(
    xp: Algebra, factor: Matrix, mean: Matrix, square: Matrix, old: Matrix, lost: Matrix
) -> tuple[tuple[Matrix, ...], tuple[()]]:
    """Undo a sweep that was worse, and reset Adam, whose momentum would repeat the mistake."""
    pairs = (old, factor), (0, mean), (0, square)
    return tuple(xp.where(lost > 0, *pair) for pair in pairs), ()


def _verdict(
    xp: Algebra,
    lost: Matrix,
    stalled: Matrix,
    rate: Matrix,
    floor: Matrix,
    loss: Matrix,
    earlier: Matrix,
) -> tuple[Matrix, Matrix, Matrix]:
    """The next rate and floor, and the loss to report."""
    rate = xp.where(stalled > 0, rate / 2, rate)
    floor = xp.maximum(floor * xp.where(stalled > 0, _FLOOR_DECAY**4, _FLOOR_DECAY), _LAST_FLOOR)
    # If even the smallest steps lead to NaN, the run has failed and its score must show that.
    failed = (rate < _LAST_RATE) & ~(loss <= math.inf)
    return rate, floor, xp.where((lost > 0) & ~failed, earlier, loss)


def _seen_sums(xp: Algebra, factor: Matrix, counts: Matrix) -> tuple[tuple[()], list[Matrix]]:
    return (), [xp.column_sums(xp.where(counts > 0, term, 0.0)) for term in (factor, 1.0)]


def _typical_if_unseen(
    xp: Algebra, factor: Matrix, counts: Matrix, total: Matrix, seen: Matrix
) -> tuple[tuple[Matrix], tuple[()]]:
    """Nothing is known of an empty slice, so it takes the mean of the other rows."""
    return (xp.where(counts > 0, factor, total / seen),), ()


def _first_rows(
    xp: Algebra, factor: Matrix, weights: Matrix, absolute_sums: Matrix, least: Matrix
) -> tuple[tuple[Matrix, ...], tuple[()]]:
    """The weighted factor with `least` of its column's sum for a zero, and Adam's averages."""
    factor = xp.where(abs(factor) > 0, factor, least * absolute_sums) * weights
    return (factor, xp.full_like(factor, 0), xp.full_like(factor, 0)), ()


def _counts(s: Schedule, extra: dict[str, Array]) -> list[Array]:
    return [extra[f"counts{mode}"] for mode in range(len(s.shape))]


def _absolute_sums(s: Schedule, factor: Array) -> Array:
    return ops.map_rows(s, _sum_of_absolute_rows, (factor,))[1]


def _sum_of_absolute_rows(xp: Algebra, factor: Matrix) -> tuple[tuple[()], Matrix]:
    return (), xp.column_sums(abs(factor))


def _best_multiple(s: Schedule, slope: Callable[[Array], Array], signed: bool) -> Array:
    """The number to multiply a model by for the least loss, by bisection on its logarithm."""
    xp = ops.namespace(s)
    one = xp.ones_like(ops.norm(s))  # in a caller's `shard_map` it then varies as the data do
    sign = xp.where(slope(0 * one) > 0, -one, one) if signed else one
    # A start with signs may explain next to nothing, and must still be large enough to grow.
    low = -_SEARCH_RANGE / (5 if signed else 1)

    def halve(_: Array, search: _Search) -> _Search:
        return ops.compute(s, _halved, *search, slope(search[0]))

    first = sign * math.exp((low + _SEARCH_RANGE) / 2), low * one, _SEARCH_RANGE * one
    return dense.repeat(xp, _SEARCH_STEPS, halve, first)[0]


def _halved(
    xp: Algebra, multiple: Matrix, low: Matrix, high: Matrix, slope: Matrix
) -> tuple[Matrix, Matrix, Matrix]:
    """The next multiple to try, and the bounds of its size's logarithm."""
    sign, middle = xp.where(multiple < 0, -1.0, 1.0), (low + high) / 2
    low, high = xp.where(falls := sign * slope < 0, middle, low), xp.where(falls, high, middle)
    return sign * xp.exp((low + high) / 2), low, high
