"""Checks of simple arguments, with errors that name them."""

import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def checked_int(name: str, value: Any, low: int) -> int:
    """`value` as an int of at least `low`."""
    try:
        if isinstance(value, bool | np.bool_):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be an integer (a static argument under jit), not {value!r}"
        ) from None
    if number < low:
        raise ValueError(f"{name} must be at least {low}, not {number}")
    return number


def checked_switch(name: str, value: object) -> bool:
    """`value` as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False (static under jit), not {value!r}")
    return bool(value)


def checked_mode(
    name: str, value: object, order: int, names: Sequence[str] | None = None, base: int = 0
) -> int:
    """`value`, one of `names` or a number that counts from `base`, as a mode counted from 0."""
    if isinstance(value, str) and names is not None:
        if list(names).count(value) != 1:
            known = ", ".join(map(repr, names))
            raise ValueError(f"{name} {value!r} does not name one mode: the modes are {known}")
        return list(names).index(value)
    if isinstance(value, str):
        raise TypeError(f"{name} must be an integer, not {value!r}: the modes have no names")
    mode = checked_int(name, value, base)
    if mode >= order + base:
        known = f"{base} to {order - 1 + base}" + (f" ({', '.join(names)})" if names else "")
        raise ValueError(f"{name} {mode} is out of range: the modes are {known}")
    return mode - base


def checked_modes(
    name: str, values: object, order: int, names: Sequence[str] | None = None, or_all: bool = False
) -> tuple[int, ...]:
    """`values`, or a single name, as a sorted tuple of distinct modes. `or_all` allows a bool."""
    if or_all and isinstance(values, bool | np.bool_):
        return tuple(range(order if values else 0))
    if not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of modes, not {values!r}")
    given = [values] if isinstance(values, str) else values
    return tuple(sorted({checked_mode(f"{name}: mode", value, order, names) for value in given}))


def checked_amount(name: str, value: Any) -> float:
    """`value` as a finite float of zero or more."""
    if isinstance(value, str | bytes) or not hasattr(value, "__float__") or np.ndim(value):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def check_norm(norm: float, dtype: np.dtype) -> None:
    """Refuse a tensor whose values leave no room to compute in `dtype`."""
    if math.isnan(norm):
        raise ValueError("some values are not finite")
    limits = np.finfo(dtype)
    # Products with factor entries must not underflow, and sums must not overflow.
    if norm and not float(limits.tiny) * 2**20 < norm < float(limits.max) / 2**4:
        way_out = " or use float64" if dtype == np.float32 else ""
        raise ValueError(
            f"the tensor's norm, {norm:.3g}, is out of range for {dtype}; "
            f"rescale its values{way_out}"
        )


def checked_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """`value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
