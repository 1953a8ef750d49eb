"""Warnings, and the errors that a caller may want to tell from a plain `ValueError`."""

import inspect
import warnings
from typing import Any


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line outside this package, however deep in it the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxmttkrp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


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
