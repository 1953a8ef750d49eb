"""What to call a model's modes and indices, and which indices stand out in a component."""

import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmttkrp._interop import as_model, as_tensor
from jaxmttkrp._interop.canonical import check_same_shape


class Mode(NamedTuple):
    """A mode's name and labels. Without labels, indices are shown counting from `base`."""

    name: str
    labels: np.ndarray | None
    base: int
    display_names: Mapping[str, str] = {}  # by label; never changed in place
    empty_periods: Sequence[int] = ()  # the indices of those that had no rows

    def label(self, index: int) -> str:
        return str(index + self.base if self.labels is None else self.labels[index])

    def shown(self, index: int) -> str:
        """The display name, or else the label."""
        return self.display_names.get(label := self.label(index), label)

    def to_json(self) -> dict[str, Any]:
        labels = None if self.labels is None else self.labels.tolist()
        return self._asdict() | {"labels": labels}

    @classmethod
    def from_json(cls, stored: dict[str, Any], length: int) -> "Mode":
        mode = cls(**stored)
        if mode.labels is None:
            return mode
        return mode._replace(labels=np.array(mode.labels, np.dtypes.StringDType()).reshape(length))


def describe_modes(model: object, x: object, base: int) -> list[Mode]:
    """The modes of a model in any form, as the tensor `x` has them if there is one."""
    model = as_model(model)
    names = tuple(f"mode {mode + base}" for mode in range(len(model.factors)))
    if x is None:
        return [Mode(name, None, base) for name in names]
    x = as_tensor(x)
    check_same_shape(model, x.shape)
    _, recipe, display_names = x.origin
    modes = []
    for number, name in enumerate(x.mode_names or names):
        empty = []
        if recipe and recipe["modes"][number]["unit"]:
            counts = np.bincount(x.coords[:, number], minlength=x.shape[number])
            empty = np.flatnonzero(counts == 0).tolist()
        modes.append(Mode(name, x.labels[number], base, (display_names or {}).get(name, {}), empty))
    return modes


def strongest(column: np.ndarray, count: int) -> list[int]:
    """The indices of up to `count` nonzero loadings, by falling magnitude and then by index."""
    if not isinstance(count, numbers.Integral):
        raise TypeError(f"count must be an integer, not {count!r}")
    if count < 1:
        raise ValueError(f"count must be at least 1, not {count}")
    sizes = np.abs(column)
    cut = max(len(sizes) - count, 0)
    found = np.flatnonzero((sizes >= np.partition(sizes, cut)[cut]) & (sizes > 0))
    return found[np.argsort(-sizes[found], kind="stable")[:count]].tolist()


def shorten(label: str, width: int) -> str:
    """`label` on one line of at most `width` characters, none of them a control character."""
    text = "".join(char if char.isprintable() else " " for char in label[: width + 1])
    return text if len(text) <= width else text[: width - 3] + "..."


def text_width(text: str) -> int:
    """The columns that `text` takes on a terminal."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def pad(text: str, width: int) -> str:
    """`ljust`, by the columns of a terminal."""
    return text + " " * (width - text_width(text))


def format_weight(weight: float) -> str:
    """About four digits, with an exponent only for extremes."""
    return f"{weight:,.0f}" if 1e3 <= weight < 1e9 else f"{weight:.4g}"
