"""A method's options as plain values, which results and files keep and which can be compared."""

import enum
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmttkrp._methods.listing import Keywords, Listing
from jaxmttkrp._util.checks import checked_mode, checked_modes
from jaxmttkrp._util.libraries import is_tracer


class NotKept(enum.Enum):
    """A placeholder for an option that cannot be static data. Its value ends an error message."""

    TRACED = "was traced, so the result does not remember it"
    FUNCTION = "was a function, and a function does not say what its model predicts"


def plain_options(
    listing: Listing, options: Keywords, order: int, names: Sequence[str] | None = None
) -> dict[str, Any]:
    """Options as Python's numbers, words and tuples, with modes by number, in one form each."""
    kinds = {flag.keyword: flag.kind for flag in listing.flags}
    return {key: _plain(key, kinds.get(key), value, order, names) for key, value in options.items()}


def amounts_by_mode(name: str, value: Any, order: int, names: Sequence[str] | None) -> list[Any]:
    """One amount for all modes, a list of them or `{mode: amount}`, as an amount per mode."""
    if isinstance(value, Mapping):
        given = {checked_mode(f"{name}: mode", mode, order, names): value[mode] for mode in value}
        return [given.get(mode, 0.0) for mode in range(order)]
    if not isinstance(value, list | tuple) and not np.ndim(value):
        return [value] * order
    if len(value) != order:
        raise ValueError(f"{name} must be one number or one per mode, {order}, not {len(value)}")
    return list(value)


def merged_options(listing: Listing, fitted: Keywords, given: Keywords, order: int) -> Keywords:
    """A model's plain options: those that its result remembers, and those that the caller gives.

    A given option may repeat the result's or stand for one that was not kept, but not differ.
    """
    known = list(dict.fromkeys([*(flag.keyword for flag in listing.flags), *listing.defaults]))
    if unknown := given.keys() - known:
        raise TypeError(f"{min(unknown)!r} is none of {listing.function_name}'s options: {known}")
    options = {**fitted, **given}
    for name, value in options.items():
        if isinstance(value, NotKept):
            raise TypeError(
                f"{name} {value.value}; give {name}= as a number or a name, or use "
                "jaxmttkrp.predict for the model's own values"
            )
    if lacking := [name for name in listing.required if name not in options]:
        raise TypeError(
            f"what a model of {listing.function_name} predicts depends on its {lacking[0]}; give "
            f"{lacking[0]}=, and any others of {known}, as the solver had them"
        )
    effective = options | plain_options(listing, listing.implied(options), order)
    for name, value in fitted.items():
        if not isinstance(value, NotKept) and not _same(effective[name], value):
            raise ValueError(
                f"{name}={effective[name]!r} contradicts the result, which was fitted with "
                f"{name}={value!r}; a result remembers its options, so they can be left out"
            )
    asked = {*given, *listing.required}
    return {k: v for k, v in options.items() if k in asked or v != listing.defaults[k]}


def _plain(name: str, kind: object, value: Any, order: int, names: Sequence[str] | None) -> Any:
    if kind == "mode":
        return checked_mode(name, value, order, names)
    if kind == "modes":
        return checked_modes(name, value, order, names, or_all=True)
    if kind == "amounts":
        amounts = amounts_by_mode(name, 0.0 if value is None else value, order, names)
        each = tuple(_plain(name, "amount", amount, order, names) for amount in amounts)
        return (
            NotKept.TRACED if NotKept.TRACED in each else each[0] if len(set(each)) == 1 else each
        )
    if is_tracer(value) or callable(value):
        return NotKept.TRACED if is_tracer(value) else NotKept.FUNCTION
    if value is None or isinstance(value, str):
        return value
    if (array := np.asarray(value)).ndim or array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number or a word, not {value!r}")
    # Its shortest text gives back the 0.1 that the caller wrote, in either precision.
    return float(str(array)) if array.dtype.kind == "f" else array.item()


def _same(a: Any, b: Any) -> bool:
    """Whether two plain options are equal, but for the rounding of a run in single precision."""
    if a is None or b is None or isinstance(a, str) or isinstance(b, str):
        return a == b
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=0)
