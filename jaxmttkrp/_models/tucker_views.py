"""What is shown of a Tucker model: the weight of each factor's columns, and its core."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmttkrp._io.model_files import checked_model
from jaxmttkrp._models.labels import Mode, shorten
from jaxmttkrp._tensor.model import TuckerModel
from jaxmttkrp._tensor.sampling import times_mode
from jaxmttkrp._util.columns import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In inches: the band at the foot of a picture, and the most that a square in it takes.
CORE_HEIGHT, _SIDE = 2.7, 1.7


def unit_core(model: object) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """The core that goes with columns of length 1, the factors, and their columns' lengths."""
    core, factors = checked_model(model)
    lengths = []
    for mode, factor in enumerate(factors):
        norms = summarise(factor).norms
        lengths.append(np.where(norms > 0, norms, 1))
        core = times_mode(core, np.diag(norms), mode)
    return core, factors, lengths


def with_unit_columns(model: object) -> TuckerModel:
    """The same tensor, with the lengths of the factors' columns moved into the core."""
    core, factors, lengths = unit_core(model)
    return TuckerModel(core, [factor / by for factor, by in zip(factors, lengths, strict=True)])


def core_norms(core: np.ndarray, *kept: int) -> np.ndarray:
    """The core's norm over all modes but some. For one mode, these are its columns' weights."""
    return np.sqrt(np.square(core).sum(axis=tuple(set(range(core.ndim)) - set(kept))))


def draw_core(figure: "Figure", core: np.ndarray, modes: Sequence[Mode], base: int) -> None:
    """Fill the foot of a figure with the core's norms for pairs of modes, on one scale."""
    from matplotlib.colors import PowerNorm

    order, (width, height) = core.ndim, figure.get_size_inches()
    every, neighbours = itertools.combinations(range(order), 2), itertools.pairwise(range(order))
    pairs = list(every if order <= 3 else neighbours)
    images = [core_norms(core, *pair) for pair in pairs]
    # The first entry is often far above the rest, which a linear scale would hide.
    scale = PowerNorm(0.5, 0, max(image.max() for image in images) or 1)
    step = min((width - 1.2) / len(pairs), _SIDE + 0.8)
    side = step - 0.8
    title = "core: its norm over the other modes" if order > 2 else "core: the size of its entries"
    figure.text(0.12 / width, (CORE_HEIGHT - 0.25) / height, title, size=11, weight="bold")

    def box(left: float, breadth: float) -> tuple[float, float, float, float]:
        return left / width, 0.55 / height, breadth / width, side / height

    for number, (pair, image) in enumerate(zip(pairs, images, strict=True)):
        axes, (rows, columns) = figure.add_axes(box(0.8 + number * step, side)), image.shape
        edges = np.array([0, columns, rows, 0]) + base - 0.5
        drawn = axes.imshow(image, "Blues", scale, aspect="auto", extent=tuple(edges))
        for axis, mode in zip((axes.yaxis, axes.xaxis), pair, strict=True):
            axis.set_label_text(shorten(modes[mode].name, 24), size=8.5, parse_math=False)
        axes.locator_params(integer=True, nbins=5, min_n_ticks=1)
        axes.tick_params(labelsize=7.5, length=2)
    bar = figure.add_axes(box(len(pairs) * step + 0.2, 0.1))
    figure.colorbar(drawn, bar).ax.tick_params(labelsize=7.5, length=2)
