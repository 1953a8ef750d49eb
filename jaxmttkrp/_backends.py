"""Which back end runs a schedule."""

from typing import Any

from jaxmttkrp._checks import checked_choice

BACKENDS = ("auto", "xla", "pallas", "pallas-interpret", "numpy")


def resolve_backend(backend: str, device: Any) -> str:
    """The back end that `backend` means on `device`, which is `None` for the host."""
    checked_choice("backend", backend, BACKENDS)
    return "xla" if backend == "auto" else backend
