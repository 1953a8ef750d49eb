"""Several starts of one solver, since each may end in a different local optimum."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np

from jaxmttkrp._methods import listing_named
from jaxmttkrp._methods.results import Result
from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._solvers.als import cp_als
from jaxmttkrp._solvers.degeneracy import degeneracy
from jaxmttkrp._solvers.starts import Key, key_words
from jaxmttkrp._solvers.state import Rank
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.checks import checked_int
from jaxmttkrp._util.errors import DegeneracyWarning, Interrupted, silenced, warn
from jaxmttkrp._util.libraries import is_tracer


@runtime_checkable
class _OwnResult(Protocol):
    model: object
    merit: object


def best_of(
    x: object,
    rank: Rank,
    starts: int = 5,
    *,
    solver: Callable[..., Result] = cp_als,
    key: Key = 0,
    **options: Any,
) -> Any:
    """The best result of `solver(x, rank, **options)` from several keys, the first being `key`.

    The best has the highest fit or log-likelihood or the least loss, or the least validation error
    if there is one. With a `checkpoint`, later starts add `.2`, `.3`, … to that file's name.
    A solver of your own may return any object with a `model` and a `merit`, which is maximised.
    """
    best: Result | None = None
    with jax.transfer_guard("allow"):  # as in the driver
        if checked_int("starts", starts, 1) == 1:  # the solver judges its model with no more work
            return _judgeable(solver(as_schedule(x), rank, key=key_words(key), **options))
        try:
            for result in each_start(x, rank, starts, solver, key, options):
                best = _better(best, result)
        except KeyboardInterrupt as stop:
            if isinstance(stop, Interrupted):
                best = _better(best, stop.result)
            if best is None:
                raise
            raise Interrupted(best) from None
        assert best is not None
        judged = isinstance(best.model, CPModel) and not is_tracer(best.merit)
        if judged and (warning := degeneracy(best.model)):
            warn(str(warning), DegeneracyWarning)
    return best


def each_start(
    x: object,
    rank: Rank,
    starts: int,
    solver: Callable[..., Result],
    key: Key,
    options: dict[str, Any],
) -> Iterator[Result]:
    """The result from each of `starts` keys, with no warning of degeneracy."""
    starts = checked_int("starts", starts, 1)
    if starts > 1 and not isinstance(options.get("init", ""), str):
        raise ValueError("every start from a given init is the same; name one, such as 'random'")
    s, words = as_schedule(x), key_words(key)
    # Seeds differ in the last word, so the starts of nearby seeds do not overlap.
    stride = np.eye(1, len(words), dtype=np.uint32)[0]
    for number in range(starts):
        own = dict(options)
        if number and own.get("checkpoint") is not None:
            own["checkpoint"] = f"{own['checkpoint']}.{number + 1}"
        with silenced(DegeneracyWarning):
            result = solver(s, rank, key=words + number * stride, **own)
        yield _judgeable(result)
        if isinstance(result, Result):
            # What the first run chose serves the others, and keeps their scores comparable.
            choices = listing_named(result.method).chooses
            chosen = [name for name in choices if options.get(name) is None]
            known = {name: result.options.get(name) for name in chosen}
            options = options | {name: v for name, v in known.items() if isinstance(v, float)}


def _judgeable(result: Any) -> Any:
    if not isinstance(result, Result | _OwnResult):
        raise TypeError(
            "the solver must return a solver's result, or an object with a model and a merit, "
            f"not {type(result).__name__}"
        )
    return result


def _better(earlier: Result | None, later: Result) -> Result:
    if earlier is None:
        return later
    if is_tracer(gains := later.merit > earlier.merit):
        return jax.tree.map(lambda a, b: jax.numpy.where(gains, a, b), later, earlier)
    return later if gains else earlier
