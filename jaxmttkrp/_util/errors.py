"""Warnings, and the errors that a caller may want to tell from a plain `ValueError`."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

_silenced = contextvars.ContextVar[tuple[type[Warning], ...]]("silenced", default=())


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line outside this package, however deep in it the cause was found."""
    if issubclass(category, _silenced.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxmttkrp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def silenced(category: type[Warning]) -> Iterator[None]:
    """A block in which `warn` drops a category. Python's filters would reach other threads."""
    token = _silenced.set((*_silenced.get(), category))
    try:
        yield
    finally:
        _silenced.reset(token)


class HeaderWarning(UserWarning):
    """A table's first line looks like a header, but is read as a row."""


class DegeneracyWarning(UserWarning):
    """A fitted model has components that cancel each other."""


class TooLargeError(ValueError, MemoryError):
    """The arguments ask for more memory than there is."""


class DisagreementError(RuntimeError):
    """A back end ran, and its answer was wrong."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `result` is that of its last whole sweep."""

    def __init__(self, result: Any) -> None:
        super().__init__(result)  # pickle calls the class with these arguments
        self.result = result

    def __str__(self) -> str:
        return f"stopped after {int(self.result.iterations)} sweeps"
