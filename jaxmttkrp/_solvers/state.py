"""What the driver and the methods agree on."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import METHODS, dense
from jaxmttkrp._solvers.listing import Listing
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array


def static(default: Any) -> Any:
    """An option that is compiled in, and so must be hashable."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclasses.dataclass(frozen=True, kw_only=True)
class SharedOptions:
    """The base of each method's options. The driver checks and sets these two.

    A checkpoint from before an option existed counts as having that field's default.
    """

    tol: Any = 0.0
    fixed_modes: tuple[int, ...] = static(())

    def free_modes(self, s: Schedule) -> list[int]:
        """The modes that a sweep updates, in their order."""
        return [mode for mode in range(len(s.shape)) if mode not in self.fixed_modes]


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


def _own_model(s: Schedule, state: State) -> CPModel:
    return dense.with_unit_columns(ops.namespace(s), state.model)


class Method(NamedTuple):
    """A decomposition as pure functions. Its options are a pytree derived from `SharedOptions`.

    Attributes:
        name: its key in the table of methods.
        passes: about how many MTTKRPs per mode a sweep costs.
        copies: about how many arrays of the longest factor's size an update holds.
        starts: pairs of a name for `init` and its `(schedule, rank, key words)` to a model.
        init: `(schedule, start, options)` to the first state; `start` has columns near length 1.
        step: `(schedule, state, options)` to the state one sweep later.
        result: `(model, state, histories, iterations, converged)` to the caller's result, a named
            tuple with the properties `score` and `history`. Of several starts the one with the
            highest score is kept, or with the highest `merit` if the result has that property.
        kept: about how many more copies of all the factors a run holds.
        answer: `(schedule, state)` to the model to return, with columns near length 1. By default
            that is the state's own.
        grams: a state to the Gram matrices of its model's factors, if it keeps them anyway. That
            model is then the answer, and its factors are gone from the state that `result` gets.
        upgrade: `(a checkpoint's arrays, the first state's)`, both by name, to the arrays to resume
            from. It is for files that were written when the state held something else.
    """

    name: str
    passes: int
    copies: int
    starts: tuple[tuple[str, Callable[[Schedule, int, Array], CPModel]], ...]
    init: Callable[[Schedule, CPModel, Any], State]
    step: Callable[[Schedule, State, Any], State]
    result: Callable[..., Any]
    kept: int = 2
    answer: Callable[[Schedule, State], CPModel] = _own_model
    grams: Callable[[State], Array] | None = None
    upgrade: Callable[[dict[str, Any], dict[str, Any]], dict[str, Any]] = lambda stored, _: stored

    @property
    def listing(self) -> Listing:
        """Its entry in the table of methods."""
        return METHODS[self.name]
