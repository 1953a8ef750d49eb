"""What to call a model's modes and indices, and which indices stand out in a component."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxmttkrp._interop import as_tensor
from jaxmttkrp._models.canonical import check_same_shape
from jaxmttkrp._tensor.model import CPModel


class Mode(NamedTuple):
    """A mode's name and labels. Without labels, indices are shown counting from `base`."""

    name: str
    labels: np.ndarray | None
    base: int

    def label(self, index: int) -> str:
        return str(index + self.base if self.labels is None else self.labels[index])


def describe_modes(model: CPModel, x: Any, base: int) -> list[Mode]:
    """The model's modes, with the names and labels of the tensor `x` if there is one."""
    names = tuple(f"mode {mode + base}" for mode in range(len(model.factors)))
    if x is None:
        return [Mode(name, None, base) for name in names]
    x = as_tensor(x)
    check_same_shape(model, x.shape)
    return [Mode(*pair, base) for pair in zip(x.mode_names or names, x.labels, strict=True)]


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


def format_weight(weight: float) -> str:
    """About four digits, with an exponent only for extremes."""
    return f"{weight:,.0f}" if 1e3 <= weight < 1e9 else f"{weight:.4g}"
