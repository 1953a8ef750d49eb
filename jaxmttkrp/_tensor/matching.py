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
    order: Sequence[int] = range(len(old.labels))
    if old.names and new.names and sorted(old.names) == sorted(new.names):
        order = [old.names.index(name) for name in new.names]
    factors = []
    for mode, labels in zip(order, new.labels, strict=True):
        factor, known = model.factors[mode], old.labels[mode]
        if labels is not None and known is not None:
            places = places_among(labels, known)
            if places.max() >= 0 or len(labels) != len(known):
                factor = np.vstack([factor, factor.mean(axis=0)])[places]
        factors.append(factor)
    if isinstance(model, TuckerModel):
        return TuckerModel(model.core.transpose(order), factors)
    return CPModel(model.weights, factors)
