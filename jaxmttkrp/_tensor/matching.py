"""Matching one set of labels with another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmttkrp._tensor.model import CPModel, ModelT, TuckerModel


class Axes(NamedTuple):
    """What a tensor or a model calls its modes and their indices, where it has names for them."""

    names: Sequence[str] | None
    labels: Sequence[np.ndarray | None]


def places_among(labels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Where each label is in `known`, or -1."""
    index = {label: place for place, label in enumerate(known.tolist())}
    return np.array([index.get(label, -1) for label in labels.tolist()], np.intp)


def rearranged(model: ModelT, old: Axes, new: Axes) -> ModelT:
    """The model with its rows rearranged for other labels. A new label gets the mean row.

    A mode with as many labels as before, and none in common, is taken to have been renamed.
    """
    if len(old.labels) != len(new.labels):
        return model
    order, factors = _mode_order(old, new), []
    for mode, labels in zip(order, new.labels, strict=True):
        factor, places = model.factors[mode], _places(labels, old.labels[mode])
        factors.append(
            factor if places is None else np.vstack([factor, factor.mean(axis=0)])[places]
        )
    if isinstance(model, TuckerModel):
        return TuckerModel(model.core.transpose(order), factors)
    return CPModel(model.weights, factors)


def reindexed(coords: np.ndarray, old: Axes, new: Axes) -> np.ndarray:
    """Coordinates under other labels, matched as in `rearranged`, with -1 for a missing label."""
    columns = []
    for mode, known in zip(_mode_order(old, new), new.labels, strict=True):
        places = _places(old.labels[mode], known)
        columns.append(coords[:, mode] if places is None else places[coords[:, mode]])
    return np.stack(columns, axis=1, dtype=np.int32)


def _mode_order(old: Axes, new: Axes) -> Sequence[int]:
    """For each new mode, the old one of that name, or else of that number."""
    if old.names and new.names and sorted(old.names) == sorted(new.names):
        return [old.names.index(name) for name in new.names]
    return range(len(old.labels))


def _places(labels: np.ndarray | None, known: np.ndarray | None) -> np.ndarray | None:
    """`places_among`, or `None` if the indices are to stay."""
    if labels is None or known is None:
        return None
    places = places_among(labels, known)
    return places if places.max() >= 0 or len(labels) != len(known) else None
