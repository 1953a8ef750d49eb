"""The table of back ends. Reading it imports none of them, and no JAX."""

import functools
import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxmttkrp._backends.protocol import Backend

# Where each `Backend` is, in the order that `auto` tries them.
BACKENDS = {
    "llvm": "jaxmttkrp._backends.llvm:BACKEND",
    "pallas": "jaxmttkrp._backends.pallas:COMPILED",
    "xla": "jaxmttkrp._backends.xla:BACKEND",
    "pallas-interpret": "jaxmttkrp._backends.pallas:INTERPRETED",
    "numpy": "jaxmttkrp._backends.host:BACKEND",
}


def backend_names() -> tuple[str, ...]:
    """What a caller may ask for."""
    return ("auto", *BACKENDS)


def backend_named(name: str) -> "Backend":
    """The back end that the table lists under this name."""
    return _imported(BACKENDS[name])


_imported = functools.cache(pkgutil.resolve_name)
