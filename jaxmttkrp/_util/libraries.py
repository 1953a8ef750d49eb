"""Recognising the objects of libraries that may be absent, and importing one on demand."""

import importlib
import sys
from types import ModuleType


def is_instance(obj: object, qualified_name: str) -> bool:
    """`isinstance` for a class given by name. It imports nothing: no import, no instances."""
    module, _, name = qualified_name.rpartition(".")
    cls = getattr(sys.modules.get(module), name, None)
    return isinstance(cls, type) and isinstance(obj, cls)


def is_jax(obj: object) -> bool:
    """Whether `obj` is a JAX array, concrete or traced."""
    return is_instance(obj, "jax.Array")


def is_tracer(obj: object) -> bool:
    """Whether `obj` stands for an array inside `jit`, `grad` or `vmap`."""
    return is_instance(obj, "jax.core.Tracer")


def require(module: str, purpose: str, requirement: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]} ({error}); "
            f"install it with: pip install '{requirement}'"
        ) from error
