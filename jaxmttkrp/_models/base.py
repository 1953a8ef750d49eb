"""What a labelled model knows. The files that answer its questions, and the plots, read this."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmttkrp._interop import as_tensor
from jaxmttkrp._io.model_files import Described
from jaxmttkrp._methods import listing_named
from jaxmttkrp._methods.likelihoods import GAUSSIAN, Likelihood
from jaxmttkrp._methods.options import NotKept
from jaxmttkrp._methods.results import Result
from jaxmttkrp._models.labels import Mode, describe_modes
from jaxmttkrp._tensor.matching import Axes, is_aligned
from jaxmttkrp._tensor.model import Model

if TYPE_CHECKING:
    from jaxmttkrp._models.lookup import Lookup


class Labelled(Described):
    """The data of a `LabelledModel`."""

    UNSEEN_CHOICES = ("error", "blank", "typical")

    model: Model
    method: str
    options: dict[str, Any]
    dispersion: float
    _modes: list[Mode]
    _recipe: dict[str, Any] | None  # how its table was read
    _of_totals: bool  # whether a row is only a part of an entry, as one event is of a count

    @property
    def mode_names(self) -> tuple[str, ...]:
        """The name of each mode."""
        return tuple(mode.name for mode in self._modes)

    @property
    def labels(self) -> tuple[np.ndarray | None, ...]:
        """For each mode, the label of each row of its factor, or `None` if it has only indices."""
        return tuple(mode.labels for mode in self._modes)

    @property
    def _axes(self) -> Axes:
        return Axes(self.mode_names, self.labels)

    @property
    def _likelihood(self) -> Likelihood:
        return listing_named(self.method).likelihood(self.options)

    @functools.cached_property
    def _lookup(self) -> "Lookup":
        from jaxmttkrp._models.lookup import Lookup  # it imports Arrow

        return Lookup(self._modes, self.model.shape, self._recipe)


def modes_of(model: object, x: object, base: int) -> list[Mode]:
    """The modes of a model in any form: as the tensor `x` has them, or a labelled model does.

    A labelled model keeps its own if `x` has the labels in another order.
    """
    if isinstance(model, Labelled) and (
        x is None or not is_aligned(model._axes, Axes.of(as_tensor(x)))
    ):
        return model._modes
    return describe_modes(model, x, base)


def likelihood_of(model: object) -> Likelihood:
    """The likelihood of a labelled model or a result. A bare model gets that of least squares."""
    if not isinstance(model, Labelled | Result):
        return GAUSSIAN
    known = {name: value for name, value in model.options.items() if not isinstance(value, NotKept)}
    return listing_named(model.method).likelihood(known)
