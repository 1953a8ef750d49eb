"""What the driver, the methods and the families of models agree on."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxmttkrp._methods import listing_named
from jaxmttkrp._methods.listing import Listing
from jaxmttkrp._methods.results import Result
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._tensor.model import Model
from jaxmttkrp._util.arrays import Array

# The number of components, or a number for each mode.
Rank: TypeAlias = int | tuple[int, ...]
# A run's `jax.jit`, which on the host leaves a function as it is.
Jit: TypeAlias = Callable[..., Any]
# By name, each score after every sweep.
Histories: TypeAlias = Mapping[str, Array]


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

    model: Any  # the kind of `Model` that the method's family has
    scores: dict[str, Array]
    converged: Array
    extra: dict[str, Array]


class Family(abc.ABC):
    """All that the driver needs to know of a kind of model. It is static, so it must be hashable.

    The defaults take the caller's start and return the last state's model just as they are.
    """

    @abc.abstractmethod
    def checked_rank(self, s: Schedule, rank: object) -> Rank:
        """The caller's rank, in the form that the starts take."""

    @abc.abstractmethod
    def checked_start(self, s: Schedule, init: object) -> Model:
        """The caller's model, in arrays that fit the schedule."""

    def scaled_start(self, s: Schedule, start: Any) -> Model:
        """That model as `Method.init` expects it. This is traced."""
        return start

    def width(self, rank: Any) -> int:
        """About how many columns a pass over the tensor makes, to estimate time and memory by."""
        return rank

    def solver_bytes(self, shape: Sequence[int], rank: Any, itemsize: int) -> int | None:
        """About what a run holds, if a method's `kept` and `copies` do not tell that."""
        return None

    def answer(
        self, s: Schedule, state: State, sort: bool, jit: Jit
    ) -> tuple[Model, Warning | None]:
        """The model to return, and what to warn of. It may use up the state's model."""
        return self.traced_answer(s, state, sort), None

    def traced_answer(self, s: Schedule, state: State, sort: bool) -> Model:
        """The model to return under a JAX transformation."""
        return state.model

    def answer_programs(self, s: Schedule, state: State, jit: Jit) -> Iterator[Any]:
        """The programs of `answer`, traced for a state of these shapes, to be compiled ahead."""
        return iter(())


class Method(NamedTuple):
    """A decomposition as pure functions. Its options are a pytree derived from `SharedOptions`.

    Attributes:
        result: the class of its results, which names its entry in the table of methods.
        family: its kind of model.
        passes: about how many MTTKRPs per mode a sweep costs.
        copies: about how many more arrays of the longest factor's size an update holds.
        starts: pairs of a name for `init` and its `(schedule, rank, key words)` to a model.
        init: `(schedule, start, options)` to the first state.
        step: `(schedule, state, options)` to the state one sweep later.
        kept: about how many arrays of each factor's size a run holds. With `copies` it gives the
            estimate of memory that is made before a tensor is scheduled.
        scores: `(last state, histories)` to the result's fields between `model` and `iterations`,
            if those are not just the score and its history.
        upgrade: `(a checkpoint's arrays, the first state's)`, both by name, to the arrays to resume
            from. It is for files that were written when the state held something else.
        pads: its options to whether it may run with the spare columns of `padding`. Its starts
            then get the true rank as a fourth argument.
        loops_in_xla: its options to whether a sweep has heavy loops that are no kernel of ours.
    """

    result: type[Result]
    family: Family
    passes: int
    copies: int
    starts: tuple[tuple[str, Callable[..., Model]], ...]
    init: Callable[[Schedule, Any, Any], State]
    step: Callable[[Schedule, State, Any], State]
    kept: int = 2
    scores: Callable[[State, Histories], tuple[Array | None, ...]] | None = None
    upgrade: Callable[[dict[str, Any], dict[str, Any]], dict[str, Any]] = lambda stored, _: stored
    pads: Callable[[Any], bool] = lambda options: False
    loops_in_xla: Callable[[Any], bool] = lambda options: False

    @property
    def listing(self) -> Listing:
        """Its entry in the table of methods."""
        return listing_named(self.result.method)
