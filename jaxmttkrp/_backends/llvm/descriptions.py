"""A kernel's description as text that is the same in every process, to find its code on disk."""

import dataclasses
import enum
import sys
import types

import jax
import numpy as np
from jax.extend.core import Primitive


class NoDescriptionError(Exception):
    """Something in a kernel may differ between processes in a way that its text would not show."""


def described(item: object) -> str:
    """Text that two items share only if they lead to the same code, given the package's source."""
    if item is None or isinstance(item, bool | int | float | str | bytes | np.generic | enum.Enum):
        return repr(item)
    if isinstance(item, np.dtype):
        return f"dtype({item.name})"
    if isinstance(item, Primitive):
        return f"primitive({item.name})"
    if isinstance(item, type | types.FunctionType):
        return _name(item)
    if isinstance(item, jax.tree_util.PyTreeDef):
        return f"tree{described((item.node_data(), item.children()))}"
    if isinstance(item, tuple | list):
        return f"{_name(type(item))}({','.join(map(described, item))})"
    if dataclasses.is_dataclass(item):
        return described((type(item), [getattr(item, f.name) for f in dataclasses.fields(item)]))
    raise NoDescriptionError(type(item))


def _name(item: type | types.FunctionType) -> str:
    """The name of a function or class of this package.

    A closure is refused, since its name does not tell what it has captured.
    """
    module, name = item.__module__, item.__qualname__
    is_ours = module.startswith("jaxmttkrp.") and getattr(sys.modules[module], name, None) is item
    if not is_ours and module != "builtins":
        raise NoDescriptionError(name)
    return f"{module}.{name}"
