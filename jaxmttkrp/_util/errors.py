"""The errors that a caller may want to tell from a plain `ValueError` or `TypeError`."""

from typing import Any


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
