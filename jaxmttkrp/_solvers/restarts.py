"""Several starts of one solver, since each may end in a different local optimum."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._solvers import listing_for
from jaxmttkrp._solvers.als import cp_als
from jaxmttkrp._solvers.degeneracy import DegeneracyWarning, warn_if_degenerate
from jaxmttkrp._solvers.starts import key_words
from jaxmttkrp._util.checks import checked_int
from jaxmttkrp._util.errors import Interrupted
from jaxmttkrp._util.libraries import is_tracer


@jax.transfer_guard("allow")  # as in the driver
def best_of(
    x: Any,
    rank: int,
    starts: int = 5,
    *,
    solver: Callable[..., Any] = cp_als,
    key: Any = 0,
    **options: Any,
) -> Any:
    """The best result of `solver(x, rank, **options)` from several keys, the first being `key`.

    The best has the highest fit or log-likelihood or the least loss, or the least validation error
    if there is one. With a `checkpoint`, later starts add `.2`, `.3`, … to that file's name.
    """
    best: Any = None
    try:
        for result in each_start(x, rank, starts, solver, key, options):
            best = _better(best, result)
    except KeyboardInterrupt as stop:
        if (best := _better(best, getattr(stop, "result", None))) is None:
            raise
        raise Interrupted(best) from None
    if not is_tracer(merit(best)):
        warn_if_degenerate(best.model, None, stacklevel=3)
    return best


def each_start(
    x: Any, rank: int, starts: int, solver: Callable[..., Any], key: Any, options: dict[str, Any]
) -> Iterator[Any]:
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DegeneracyWarning)
            result = solver(s, rank, key=words + number * stride, **own)
        yield result


def merit(result: Any) -> Any:
    """A number that is higher for a better result."""
    return result.merit if hasattr(result, "merit") else getattr(result, listing_for(result).score)


def _better(earlier: Any, later: Any) -> Any:
    if earlier is None or later is None:
        return later if earlier is None else earlier
    if is_tracer(gains := merit(later) > merit(earlier)):
        return jax.tree.map(lambda a, b: jax.numpy.where(gains, a, b), later, earlier)
    return later if gains else earlier
