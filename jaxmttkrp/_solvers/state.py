"""What the driver and the methods agree on."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmttkrp._schedule.layout import Array, Schedule
from jaxmttkrp._tensor.model import CPModel


class State(NamedTuple):
    """A run between two sweeps. Checkpoints store its arrays under these names.

    Attributes:
        model: the iterate, with its components in their first order.
        scores: scalars whose history the driver keeps.
        converged: whether to stop.
        extra: whatever else the method carries over.
    """

    model: CPModel
    scores: dict[str, Array]
    converged: Array
    extra: dict[str, Array]


class Method(NamedTuple):
    """A decomposition as pure functions. Its options are a pytree with a field `tol`.

    Attributes:
        name: as users call it.
        score: the key in `State.scores` that progress reports show.
        passes: about how many MTTKRPs per mode a sweep costs.
        copies: about how many arrays of a factor's size an update holds.
        starts: pairs of a name for `init` and its `(schedule, rank, key words)` to a model.
        init: `(schedule, start, options)` to the first state; `start` has columns near length 1.
        step: `(schedule, state, options)` to the state one sweep later.
        answer: `(schedule, state)` to the model to return, with unit columns.
        result: `(model, state, histories, iterations, converged)` to the caller's result.
    """

    name: str
    score: str
    passes: int
    copies: int
    starts: tuple[tuple[str, Callable[[Schedule, int, Array], CPModel]], ...]
    init: Callable[[Schedule, CPModel, Any], State]
    step: Callable[[Schedule, State, Any], State]
    answer: Callable[[Schedule, State], CPModel]
    result: Callable[..., Any]
