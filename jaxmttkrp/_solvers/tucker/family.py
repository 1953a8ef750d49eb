"""Tucker models for the driver: their ranks, starts and memory, and the form of the answer."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from jaxmttkrp._dense.sums import matmul
from jaxmttkrp._interop.tucker import as_tucker, is_tucker
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import checked_factors, converted
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers.state import Family, Jit, State
from jaxmttkrp._solvers.tucker import products, singular
from jaxmttkrp._tensor.model import TuckerModel
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.checks import checked_int
from jaxmttkrp._util.memory import SURELY_FITS, room

# A sweep holds about this many arrays of the core's size.
_CORES = 6


@dataclasses.dataclass(frozen=True)
class Tucker(Family):
    """Tucker models, whose rank is a number for each mode."""

    def checked_rank(self, s: Schedule, rank: Any) -> tuple[int, ...]:
        ranks = checked_ranks(rank, s.shape)
        needed = _CORES * math.prod(ranks) * s.dtype.itemsize
        if needed > SURELY_FITS and needed > (free := room(ops.first_device(s))).free:
            free.refuse(
                f"a core of shape {ranks}",
                {"the core and its working copies": needed},
                "lower the ranks, since the core is dense and has their product as its size",
            )
        return ranks

    def checked_start(self, s: Schedule, init: Any) -> TuckerModel:
        if is_tucker(init):
            core, factors = as_tucker(init)
            return TuckerModel(converted(s, core), checked_factors(s, factors, one_rank=False))
        given = getattr(getattr(init, "model", init), "factors", init)  # a CP model has them too
        factors = checked_factors(s, given, one_rank=False)
        ranks = [factor.shape[1] for factor in factors]
        return TuckerModel(ops.namespace(s).zeros(ranks, s.dtype), factors)

    def scaled_start(self, s: Schedule, start: TuckerModel) -> TuckerModel:
        # Each factor is scaled as a whole, since scaling its columns apart would change the run.
        xp = ops.namespace(s)
        sizes = (xp.max(xp.abs(factor)) for factor in start.factors)
        scales = (xp.where(size > 0, size, 1) for size in sizes)
        factors = [factor / scale for factor, scale in zip(start.factors, scales, strict=True)]
        return TuckerModel(xp.zeros_like(start.core), factors)

    def width(self, rank: tuple[int, ...]) -> int:
        return math.prod(rank) // min(rank)

    def solver_bytes(self, shape: Sequence[int], rank: Any, itemsize: int) -> int:
        factors = [length * number for length, number in zip(shape, rank, strict=True)]
        updates = (_update_size(*pair, rank, itemsize) for pair in zip(shape, rank, strict=True))
        numbers = sum(factors) + max(factors) + max(updates) + _CORES * math.prod(rank)
        return numbers * itemsize

    def answer(self, s: Schedule, state: State, sort: bool, jit: Jit) -> tuple[TuckerModel, None]:
        if not sort:
            return state.model, None
        return jit(_sorted, donate_argnums=1)(s, state.model, state.extra["is_free"]), None

    def traced_answer(self, s: Schedule, state: State, sort: bool) -> TuckerModel:
        return _sorted(s, state.model, state.extra["is_free"]) if sort else state.model

    def answer_programs(self, s: Schedule, state: State, jit: Jit) -> Iterator[jax.stages.Traced]:
        yield jit(_sorted, donate_argnums=1).trace(s, state.model, state.extra["is_free"])


def checked_ranks(rank: Any, shape: Sequence[int], base: int = 0) -> tuple[int, ...]:
    """One rank or several as a rank per mode. An error counts the modes from `base`."""
    is_list = isinstance(rank, Sequence) or getattr(rank, "ndim", 0) > 0
    given = list(rank) if is_list and not isinstance(rank, str) else [rank] * len(shape)
    if len(given) != len(shape):
        raise ValueError(
            f"ranks must be one number or one per mode, {len(shape)}, not {len(given)}"
        )
    ranks = tuple(checked_int("a rank", number, 1) for number in given)
    for mode, (number, length) in enumerate(zip(ranks, shape, strict=True)):
        if number > length:
            raise ValueError(
                f"the rank {number} of mode {mode + base} is above that mode's length, {length}, "
                "and a factor has no more orthonormal columns than rows; give a rank per mode, "
                f"such as {tuple(map(min, ranks, shape))}"
            )
    return ranks


def _update_size(length: int, rank: int, ranks: Sequence[int], itemsize: int) -> int:
    """About the numbers that finding one mode's vectors holds, besides arrays like its factor."""
    columns = math.prod(ranks) // rank
    if singular.is_short(length, columns, rank):
        return length * (columns + 4 * length)
    rows = min(length, products.STORED_BYTES // (columns * itemsize) + 2 * products.FEWEST_ROWS)
    if columns <= singular.LARGEST_GRAM:
        return columns * (rows + 4 * columns)
    return columns * (rows + 18 * (rank + singular.SPARE_VECTORS))


def _sorted(s: Schedule, model: TuckerModel, is_free: Array) -> TuckerModel:
    return ops.spmd(_sorted_on_a_shard, s, model, is_free)


def _sorted_on_a_shard(s: Schedule, model: TuckerModel, is_free: Array) -> TuckerModel:
    """The same tensor, with each free factor's columns sorted by weight and mostly positive."""
    core, factors = model.core, list(model.factors)
    xp = ops.namespace(s)
    largest = xp.max(xp.abs(core))
    squares = xp.square(core / xp.where(largest > 0, largest, 1))
    for mode, factor in enumerate(factors):
        weights = xp.sum(squares, axis=tuple(m for m in range(core.ndim) if m != mode))
        order = xp.argsort(xp.where(is_free[mode], -weights, 0), stable=True)
        flipped = is_free[mode] & (xp.max(factor, axis=0) < -xp.min(factor, axis=0))
        move = xp.diag(1 - 2 * flipped.astype(core.dtype))[:, order]
        factors[mode] = ops.multiplier(s)(factor, move)
        core = xp.moveaxis(matmul(xp.moveaxis(core, mode, -1), move), -1, mode)
    return TuckerModel(core, factors)
