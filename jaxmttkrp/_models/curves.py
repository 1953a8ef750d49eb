"""Plots of a score against the sweep or against the rank."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmttkrp._interop import to_host
from jaxmttkrp._methods import listing_named
from jaxmttkrp._methods.results import Result, checked_result
from jaxmttkrp._models.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_convergence(result: Result) -> "Figure":
    """A solver's score after each sweep, and its change on a log scale."""
    name = listing_named(checked_result(result).method).score_title
    history = to_host(result.history).astype(np.float64)
    if history.ndim != 1:
        raise ValueError(f"expected one run, but {result._fields[2]} has shape {history.shape}")
    history = history[: int(result.iterations)]
    change = np.abs(np.diff(history, prepend=np.nan))
    # A log scale has no place for a sweep that changed nothing.
    change[change == 0] = np.nan
    curves = {name: history, f"change in {name}": change}
    figure = _panels("sweep", np.arange(1, len(history) + 1), curves)
    if np.isfinite(change).any():
        figure.axes[1].set_yscale("log")
    return figure


def plot_ranks(
    ranks: Sequence[int],
    scores: Sequence[float],
    stabilities: Sequence[float | None],
    consistencies: Sequence[float | None] | None,
    score_name: str,
    recommended: int | None = None,
) -> "Figure":
    """Each rank's score, stability and core consistency. `None` or NaN leaves a gap."""
    order = np.argsort(ranks)
    given = {score_name: scores, "stability (match score)": stabilities}
    curves = {name: np.array(values, dtype=float)[order] for name, values in given.items()}
    if consistencies is not None:
        # Overfitted ranks reach millions below zero, which would flatten the part that matters.
        percent = np.array(consistencies, dtype=float)[order].clip(min=0)
        curves["core consistency (%, 0 if negative)"] = percent
    figure = _panels("rank", np.asarray(ranks)[order], curves)
    for axes, top in zip(figure.axes[1:], (1, 100), strict=False):
        axes.set_ylim(-0.04 * top, 1.04 * top)
    if recommended is not None:
        for axes in figure.axes:
            line = axes.axvline(recommended, color="0.5", linestyle=":", label="recommended")
        figure.axes[0].legend(handles=[line], frameon=False)
    return figure


def _panels(x_name: str, x: np.ndarray, curves: dict[str, np.ndarray]) -> "Figure":
    figure = new_figure(3.8 * len(curves), 3.0)
    figure.set_layout_engine("constrained")
    panels: Sequence[Axes] = figure.subplots(1, len(curves), sharex=True)
    for axes, (name, y) in zip(panels, curves.items(), strict=True):
        axes.plot(x, y, marker="o", markersize=4 if len(x) <= 60 else 1)
        axes.set_title(name, fontsize=11)
        axes.set_xlabel(x_name)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    return figure
