"""What the solvers return: named tuples that also know their method and its options."""

import collections
import dataclasses
import functools
import inspect
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

from jaxmttkrp._methods import listing_named
from jaxmttkrp._methods.listing import Keywords
from jaxmttkrp._tensor.model import CPModel, TuckerModel
from jaxmttkrp._util.arrays import Array


@dataclasses.dataclass(frozen=True)
class _Options:
    """A result's static data: its options that are not at their defaults.

    JAX compares it between trees. A result built by hand matches one with the default options.
    """

    changed: tuple[tuple[str, Any], ...] = ()
    known: bool = dataclasses.field(default=False, compare=False)


@dataclass_transform()
class Result(tuple[Any, ...]):
    """The base of all results. A subclass names its method, and annotates its fields.

    It then acts as a named tuple of those fields, which begin with the model, its score and that
    score's history. A real named tuple could not carry the options past `jit` or `device_get`.
    """

    method: ClassVar[str]
    _fields: ClassVar[tuple[str, ...]]
    _named_tuple: ClassVar[Any]
    _options = _Options()

    model: Any  # each subclass says which kind
    iterations: Array
    converged: Array

    def __init_subclass__(cls, method: str | None = None) -> None:
        if method is not None:
            names = list(inspect.get_annotations(cls))
            cls.method = method
            cls._named_tuple = collections.namedtuple(cls.__name__, names)  # type: ignore[misc]
            for name in (*names, "_fields", "_field_defaults", "__match_args__", "_asdict"):
                setattr(cls, name, getattr(cls._named_tuple, name))

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        _register(cls)
        return super().__new__(cls, cls._named_tuple(*fields, **named))

    @property
    def options(self) -> dict[str, Any]:
        """The solver's own keywords that define the model. A result built by hand has none."""
        defaults = listing_named(self.method).defaults if self._options.known else {}
        return {**defaults, **dict(self._options.changed)}

    @property
    def score(self) -> Array:
        """The fit, log-likelihood or loss, under the name that every result has."""
        return self[1]

    @property
    def history(self) -> Array:
        """The score after each sweep, in `[:iterations]`."""
        return self[2]

    @property
    def merit(self) -> Array:
        """What `best_of` maximises."""
        return self.score

    @classmethod
    def _make(cls, iterable: Iterable[Any], options: _Options = _options) -> Self:
        result = cls(*iterable)
        result._options = options
        return result

    def _replace(self, /, **changes: Any) -> Self:
        return self._make(self._named_tuple(*self)._replace(**changes), self._options)

    __replace__ = _replace

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...], dict[str, Any]]:
        return type(self), tuple(self), vars(self)

    def __repr__(self) -> str:
        return repr(self._named_tuple(*self))


def with_options(result: Result, options: Keywords) -> Result:
    """The result, remembering that it was fitted with these plain options."""
    defaults = listing_named(result.method).defaults
    changed = tuple((name, value) for name, value in options.items() if value != defaults[name])
    return result._make(result, _Options(changed, known=True))


def checked_result(result: object) -> Result:
    """`result`, which must be a solver's."""
    if not isinstance(result, Result):
        raise TypeError(f"expected a solver's result, not {type(result).__name__}")
    return result


@functools.cache
def _register(cls: type[Result]) -> None:
    """Make a class a pytree when its first result is made, so that importing it needs no JAX."""
    from jax import tree_util

    keys = [tree_util.GetAttrKey(name) for name in cls._fields]
    tree_util.register_pytree_with_keys(
        cls,
        lambda result: (list(zip(keys, result, strict=True)), result._options),
        lambda options, fields: cls._make(fields, options),
    )


class CPResult(Result, method="als"):
    """What `cp_als` returns. The fit is 1 − ‖X − M‖ / ‖X‖; `fits[:iterations]` is its history."""

    model: CPModel
    fit: Array
    fits: Array
    iterations: Array
    converged: Array


class TuckerResult(Result, method="tucker"):
    """What `tucker_als` returns, with the fields of a `CPResult`. The factors are orthonormal."""

    model: TuckerModel
    fit: Array
    fits: Array
    iterations: Array
    converged: Array


class PoissonResult(Result, method="apr"):
    """What `cp_apr` returns. The log-likelihood is Σ x log m − Σ m, without the term in x!."""

    model: CPModel
    log_likelihood: Array
    log_likelihoods: Array
    iterations: Array
    converged: Array


class CompletionResult(Result, method="complete"):
    """What `cp_complete` returns, with histories in `[:iterations]`.

    Attributes:
        fit: 1 − ‖X − M‖ / ‖X‖ over the stored entries.
        objectives: what the run lowers: the squared error with its penalty, over ‖X‖².
        validation_errors: the root mean square error of the held-out entries, or `None`.
    """

    model: CPModel
    fit: Array
    fits: Array
    objectives: Array
    validation_errors: Array | None
    iterations: Array
    converged: Array

    @property
    def merit(self) -> Array:
        """What `best_of` maximises: minus the least held-out error, or else the fit."""
        return self.fit if self.validation_errors is None else -self.validation_errors.min()


class GCPResult(Result, method="gcp"):
    """What `cp_gcp` returns. The loss is a sum over entries; `losses[:iterations]` is its history.

    It is an estimate if the absent entries were sampled.
    """

    model: CPModel
    loss: Array
    losses: Array
    iterations: Array
    converged: Array

    @property
    def merit(self) -> Array:
        """What `best_of` maximises: minus the loss."""
        return -self.loss


class ImplicitResult(Result, method="implicit"):
    """What `cp_implicit` returns. `options` has the `weight` and `reg` that were given or chosen.

    The loss is the weighted squared error with its penalty; `losses[:iterations]` is its history.
    """

    model: CPModel
    loss: Array
    losses: Array
    iterations: Array
    converged: Array

    @property
    def merit(self) -> Array:
        """What `best_of` maximises: minus the loss."""
        return -self.loss
