"""Recognising the objects of libraries that may be absent, and importing one on demand."""

import importlib
import sys
from types import ModuleType

_hidden: set[str] = set()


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


class _Hider:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name in _hidden:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


def hide_until_required(module: str) -> None:
    """Make a library look absent to all but `require`. Only a process's owner may do this."""
    # A `None` in `sys.modules` would not do: code from Cython takes that for the module.
    _hidden.add(module)
    sys.meta_path.insert(0, _Hider())


def require(module: str, purpose: str, requirement: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    _hidden.discard(module)
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]} ({error}); "
            f"install it with: pip install '{requirement}'"
        ) from error
