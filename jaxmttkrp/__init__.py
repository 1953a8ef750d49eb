"""Sparse MTTKRP and CP decomposition for JAX."""

import lazy_loader

# It notes the time of this import, and watches for forks from now on.
from jaxmttkrp._util import process as _process  # noqa: F401

__version__ = "0.3.0"

# `__init__.pyi` lists the public names. Each is imported on first use, as JAX takes a second.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
