"""What the table of methods says about each, without importing its solver."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from jaxmttkrp._methods.likelihoods import GAUSSIAN, Likelihood

# A solver's keyword arguments.
Keywords = Mapping[str, Any]


class Flag(NamedTuple):
    """A command-line option that only some methods take.

    Attributes:
        name: without the leading dashes.
        kind: what follows it: nothing (`switch`), a number of zero or more (`amount`), one between
            0 and 1 (`share`), a whole number from 1 (`count`), a `mode` or `modes` by number or
            name, one amount or an amount per mode (`amounts`), or one of a tuple of words.
        help: its line in `--help`.
        sets: the solver's keyword, if that is not `name` with underscores.
    """

    name: str
    kind: (
        Literal["switch", "amount", "share", "count", "mode", "modes", "amounts"] | tuple[str, ...]
    )
    help: str
    sets: str | None = None

    @property
    def dest(self) -> str:
        """Its name among the parsed arguments."""
        return self.name.replace("-", "_")

    @property
    def keyword(self) -> str:
        """The name of its option in Python."""
        return self.sets or self.dest


class Listing(NamedTuple):
    """A method's entry in the table.

    Attributes:
        path: `module:function` of the solver. That module's `METHOD` is what the driver runs.
        about: a few words for `--help`.
        score: the key in `State.scores` of the score that a run reports.
        max_iters, tol: the solver's defaults, for `--help`.
        defaults: the solver's own keywords that define its model, with their defaults. Its
            `Options` has a field for each, and its result remembers them.
        flags: its options on the command line, besides those that every solver takes. Only those
            that are among `defaults` reach the solver.
        required: the keywords without which a bare model's values have no meaning.
        chooses: the keywords that the solver chooses from the data if they are left out.
        implied: a function from its options to the further options that they force, whatever the
            caller gave for those.
        least_squares: whether the score is a fit: 1 minus the relative error.
        validates: whether the solver takes held-out entries as `validation`.
        thorough: keywords with which a start seldom misses the best model, for comparing ranks.
        likelihood: a function from its options to its `Likelihood`.
    """

    path: str
    about: str
    score: str = "fit"
    max_iters: int = 100
    tol: float = 1e-5
    defaults: Mapping[str, Any] = {}
    flags: tuple[Flag, ...] = ()
    required: tuple[str, ...] = ()
    chooses: tuple[str, ...] = ()
    implied: Callable[[Keywords], Keywords] = lambda options: {}
    least_squares: bool = False
    validates: bool = False
    thorough: Mapping[str, Any] = {}
    likelihood: Callable[[Keywords], Likelihood] = lambda options: GAUSSIAN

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
        return pkgutil.resolve_name(self.path)

    def method(self) -> Any:
        """The `Method` with the pure functions behind it. This imports JAX."""
        return pkgutil.resolve_name(f"{self.path.partition(':')[0]}:METHOD")
