"""Matching one set of labels with another."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmttkrp._tensor.model import CPModel, ModelT, TuckerModel
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.errors import warn

WHOLE_FLOAT = re.compile(r"^(-?\d+)\.0+$")
# Such a name tells a mode's place in a model or a file, and not what the mode is.
_NUMBERED_MODE = re.compile(r"(mode )?\d+")


class Axes(NamedTuple):
    """What a tensor or a model calls its modes and their indices, where it has names for them."""

    names: Sequence[str] | None
    labels: Sequence[np.ndarray | None]

    @classmethod
    def of(cls, x: SparseTensor) -> "Axes":
        """Those of a tensor."""
        return cls(x.mode_names, x.labels)


def places_among(labels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Where each label is in `known`, or -1. Without an exact match, 1.0 and 1 find each other."""

    def places(wanted: list[str], given: list[str]) -> np.ndarray:
        index = {label: place for place, label in enumerate(given)}
        return np.array([index.get(label, -1) for label in wanted], np.intp)

    def as_whole(texts: np.ndarray) -> list[str]:
        return [WHOLE_FLOAT.sub(r"\1", text) if "." in text else text for text in texts.tolist()]

    found = places(labels.tolist(), known.tolist())
    if (is_missing := found < 0).any():
        found[is_missing] = places(as_whole(labels[is_missing]), as_whole(known))
    return found


def mode_order(old: Sequence[str] | None, new: Sequence[str] | None, order: int) -> list[int]:
    """For each new mode, the old one of that name, or else of that number."""
    if old and new and tuple(old) != tuple(new) and sorted(old) == sorted(new):
        return [old.index(name) for name in new]
    for place, name in enumerate(new or ()):
        if old and name in old and old[place] != name and not _NUMBERED_MODE.fullmatch(name):
            raise ValueError(
                f"the modes {tuple(new or ())} cannot be matched with {tuple(old)}: {name!r} has "
                "another place, and the other names differ"
            )
    return list(range(order))


def rearranged(model: ModelT, old: Axes, new: Axes) -> ModelT:
    """The model with its rows rearranged for other labels. A new label gets the mean row."""
    if len(old.labels) != len(new.labels):
        return model
    moves, factors = _moves(old, new), []
    for mode, places in moves:
        factor = model.factors[mode]
        if places is not None:
            if places.max() < 0:
                warn(f"the model has none of the labels of mode {mode}, so all get its mean row")
            factor = np.vstack([factor, factor.mean(axis=0)])[places]
        factors.append(factor)
    if isinstance(model, TuckerModel):
        return TuckerModel(model.core.transpose([mode for mode, _ in moves]), factors)
    return CPModel(model.weights, factors)


def is_aligned(old: Axes, new: Axes) -> bool:
    """Whether `rearranged` would leave every row in its place."""
    return len(old.labels) != len(new.labels) or all(
        mode == number and (places is None or np.array_equal(places, range(len(places))))
        for number, (mode, places) in enumerate(_moves(old, new))
    )


def reindexed(held_out: SparseTensor, name: str, axes: Axes, shape: Sequence[int]) -> np.ndarray:
    """Held-out coordinates as another tensor numbers them, with -1 for a label that it lacks."""
    columns, misfit = [], f"{name} has shape {held_out.shape}, which does not fit in {shape}"
    if held_out.ndim != len(shape):
        raise ValueError(misfit)
    order = mode_order(held_out.mode_names, axes.names, len(shape))
    for mode, known, length in zip(order, axes.labels, shape, strict=True):
        column, labels = held_out.coords[:, mode], held_out.labels[mode]
        if labels is not None and known is not None:
            column = places_among(labels, known)[column]
        elif held_out.shape[mode] > length:
            raise ValueError(misfit)
        elif labels is not None and len(labels) < length:
            warn(
                f"only {name} has labels in mode {mode}, so its indices are taken as they are; "
                "they are wrong if its empty slices were dropped, or it has a table of its own"
            )
        columns.append(column)
    return np.stack(columns, axis=1, dtype=np.int32)


def _moves(old: Axes, new: Axes) -> list[tuple[int, np.ndarray | None]]:
    """For each new mode: the old mode, and each label's place there, or `None` to keep the indices.

    A mode with as many labels as before, and none in common, is taken to have been renamed.
    """

    def places(labels: np.ndarray | None, known: np.ndarray | None) -> np.ndarray | None:
        if labels is None or known is None:
            return None
        found = places_among(labels, known)
        return found if found.max() >= 0 or len(labels) != len(known) else None

    order = mode_order(old.names, new.names, len(old.labels))
    return [(m, places(labels, old.labels[m])) for m, labels in zip(order, new.labels, strict=True)]
