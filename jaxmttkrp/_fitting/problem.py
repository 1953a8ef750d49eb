"""A tensor made ready for one method, to be solved at any rank and judged by held-out data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxmttkrp._building.build import build_schedule
from jaxmttkrp._fitting.holdout import Holdout, set_aside, split
from jaxmttkrp._fitting.ranking import RankedHoldout
from jaxmttkrp._fitting.restarts import best_of, each_start
from jaxmttkrp._methods import METHODS
from jaxmttkrp._methods.likelihoods import Likelihood
from jaxmttkrp._methods.listing import Keywords, Listing
from jaxmttkrp._methods.results import Result
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers.starts import Key
from jaxmttkrp._solvers.state import Rank
from jaxmttkrp._tensor.origin import warn_of_summed_repeats
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import checked_mode
from jaxmttkrp._util.errors import Interrupted


class Problem(NamedTuple):
    """A schedule, a method with its solver's keywords, and any data that was set aside."""

    listing: Listing
    likelihood: Likelihood
    schedule: Schedule
    key: Key
    options: Keywords
    held_out: Holdout | RankedHoldout | None

    def best(self, rank: Rank, starts: int, **given: Any) -> Result:
        """The best start's result, on the host. An `Interrupted` also holds its result there."""
        solver, options = self.listing.solver(), {**self.options, **given}
        try:
            result = best_of(self.schedule, rank, starts, solver=solver, key=self.key, **options)
        except Interrupted as stop:
            raise Interrupted(jax.device_get(stop.result)) from None
        return jax.device_get(result)

    def ranked(self, rank: int, starts: int, **given: Any) -> list[Result]:
        """Each thorough start's result, on the host, with the best first."""
        options = {**self.listing.thorough, **self.options, **given}
        runs = each_start(self.schedule, rank, starts, self.listing.solver(), self.key, options)
        return sorted(map(jax.device_get, runs), key=lambda result: -float(result.merit))

    def for_all_data(self, result: Result) -> Result:
        """A result whose rates are those of all events, where it was fitted to a share of them."""
        if not isinstance(self.held_out, Holdout) or not self.held_out.is_of_events:
            return result
        weights = result.model.weights / (1 - self.held_out.share)
        return result._replace(model=result.model._replace(weights=weights))


def pose(
    x: SparseTensor,
    listing: Listing,
    options: Keywords,
    holdout: float | None,
    key: Key,
    **scheduling: Any,
) -> Problem:
    """Set a share of the data aside if `holdout` says so, and schedule the rest.

    With the option `items`, which any method may then have, that share judges a ranking.
    """
    likelihood = likelihood_under(listing, options)
    held_out: Holdout | RankedHoldout | None = None
    items = options.get("items", listing.defaults.get("items"))
    if items is not None and "items" not in listing.defaults:
        if holdout is None:
            raise ValueError(f"{listing.function_name} takes items (--items) only with a holdout")
        options = {name: value for name, value in options.items() if name != "items"}
    if not likelihood.absent_are_zeros:
        warn_of_summed_repeats(x)
    if holdout is not None and items is not None:
        x, aside = split(x, holdout, key)
        held_out = RankedHoldout(x, aside, checked_mode("items", items, x.ndim, x.mode_names))
    elif holdout is not None:
        if likelihood.absent_are_zeros and not likelihood.of_counts:
            raise ValueError(
                f"{listing.function_name} would take the held-out entries for zeros; a holdout "
                "needs a Poisson model, or one that takes absent entries as unknown, or a mode "
                "whose ranking is to be judged (items=, --items)"
            )
        x, held_out = set_aside(x, likelihood, holdout, key)
        if listing.validates:
            options = {**options, "validation": held_out.aside}
    return Problem(listing, likelihood, build_schedule(x, **scheduling), key, options, held_out)


def likelihood_under(listing: Listing, options: Keywords) -> Likelihood:
    """A method's view of the data. Under a loss that is a function, its score tells no deviance."""
    if not (functions := {name for name in listing.defaults if callable(options.get(name))}):
        return listing.likelihood(options)
    named = {name: value for name, value in options.items() if name not in functions}
    return listing.likelihood(named)._replace(deviance_of_score=None)


def listing_of(solver: Callable[..., Result]) -> tuple[Listing, Keywords]:
    """A solver's entry in the table of methods, and the keywords that `partial` has bound."""
    bound: Keywords = {}
    if isinstance(solver, functools.partial) and not solver.args:
        bound, solver = solver.keywords, solver.func
    for listing in METHODS.values():
        if listing.solver() is solver:
            return listing, bound
    names = ", ".join(listing.function_name for listing in METHODS.values())
    raise TypeError(f"solver must be one of {names}, not {solver!r}")
