"""What the table of methods says about each, without importing it."""

import importlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from jaxmttkrp._solvers.likelihoods import GAUSSIAN, Likelihood

if TYPE_CHECKING:
    from jaxmttkrp._solvers.state import Method


class Flag(NamedTuple):
    """A command-line option that only some methods take.

    Attributes:
        name: without the leading dashes.
        kind: what follows it: nothing (`switch`), a number of zero or more (`amount`), one between
            0 and 1 (`share`), a whole number from 1 (`count`), modes by number or name (`modes`),
            one amount or an amount per mode (`amounts`), or one of a tuple of words.
        help: its line in `--help`.
        keyword: the solver's argument, if that is not `name` with underscores. A solver without
            that argument accepts the flag as something that holds anyway.
        default: for a flag that decides what the model's values mean, what the commands pass if it
            is not given. A labelled model must be told such an option, as no result remembers it.
    """

    name: str
    kind: Literal["switch", "amount", "share", "count", "modes", "amounts"] | tuple[str, ...]
    help: str
    keyword: str | None = None
    default: str | None = None

    @property
    def dest(self) -> str:
        """Its name among the parsed arguments."""
        return self.name.replace("-", "_")


class Listing(NamedTuple):
    """A method's entry in the table.

    Attributes:
        path: `module:function` of the solver. That module's `METHOD` is what the driver runs.
        about: a few words for `--help`.
        score: the key in `State.scores` that runs are followed by, and the result's field for it.
        history: the result's field for that score after each sweep.
        max_iters, tol: the solver's defaults, for `--help`.
        flags: its options on the command line, besides those that every solver takes.
        thorough: keyword arguments with which a start seldom misses the best model. `ranks` takes
            them as its defaults.
        likelihood: the solver's keyword arguments, as JSON holds them, to its view of the data.
    """

    path: str
    about: str
    score: str = "fit"
    history: str = "fits"
    max_iters: int = 100
    tol: float = 1e-5
    flags: tuple[Flag, ...] = ()
    thorough: Mapping[str, Any] = {}
    likelihood: Callable[[Mapping[str, Any]], Likelihood] = lambda options: GAUSSIAN

    @property
    def function_name(self) -> str:
        """What users call the solver, such as `cp_als`."""
        return self.path.partition(":")[2]

    @property
    def score_title(self) -> str:
        """What text and plots call the score."""
        return self.score.replace("_", "-")

    def solver(self) -> Callable[..., Any]:
        """The public function. This imports JAX."""
        return self._imported(self.function_name)

    def method(self) -> "Method":
        """The pure functions behind it. This imports JAX."""
        return self._imported("METHOD")

    def _imported(self, name: str) -> Any:
        return getattr(importlib.import_module(self.path.partition(":")[0]), name)
