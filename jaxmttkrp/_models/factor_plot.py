"""A picture of a model: a row for each component and a column for each mode."""

import contextlib
import operator
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmttkrp._interop.canonical import canonical
from jaxmttkrp._interop.tucker import is_tucker
from jaxmttkrp._io.table.periods import numbers_of_labels
from jaxmttkrp._models.base import modes_of
from jaxmttkrp._models.figures import new_figure
from jaxmttkrp._models.labels import Mode, format_weight, shorten, strongest
from jaxmttkrp._models.tucker_views import CORE_HEIGHT, core_norms, draw_core, with_unit_columns
from jaxmttkrp._tensor.model import TuckerModel
from jaxmttkrp._util.checks import checked_modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_COMPONENTS = 32
_LINE_LENGTHS = range(4, 1001)
_LABEL_WIDTH = 28
_COLORS = ("#2a6fb0", "#d9701a", "#2f8f5b", "#b8404f", "#7a5bb0", "#1c8f9c", "#94703a", "#c0579b")
_INK, _FAINT, _RULE = "#222222", "#666666", "#d0d0d0"
# Labels are data: neither `$` nor TeX's special characters may be interpreted.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_FONT_SIZE = 8.5
# In inches. A layout engine would spend seconds on finding these for a grid of this size.
_LEFT, _TOP, _BOTTOM = 1.2, 0.5, 0.1
_BAR_HEIGHT, _BAR_WIDTH, _LINE_WIDTH = 0.17, 1.2, 1.9
_ROW_GAP, _COLUMN_GAP, _SCALE_ROOM = 0.36, 0.3, 0.3


def plot_factors(
    model: object,
    x: object = None,
    *,
    count: int = 5,
    components: Sequence[int] | None = None,
    lines: Sequence[int | str] | None = None,
) -> "Figure":
    """A matplotlib figure of the loadings, scaled and signed as in `top_components`.

    A Tucker model has its core below them.

    Args:
        model: a model, a labelled one or a solver's result.
        x: the tensor, for its labels and mode names. Without them, indices are shown.
        count: the number of bars, for the labels with the largest loadings.
        components: the components to draw. By default the first 32.
        lines: the modes, by number or name, to draw whole as lines; the others get bars. By
            default those with dates as labels, or with 4 to 1,000 roughly evenly spaced numbers.
    """
    return factor_figure(model, x, count=count, components=components, lines=lines, base=0)


def factor_figure(
    model: object,
    x: object = None,
    *,
    count: int = 5,
    components: Sequence[int] | None = None,
    lines: Sequence[int | str] | None = None,
    base: int,
) -> "Figure":
    """`plot_factors`, showing components, unnamed modes and indices as counted from `base`."""
    modes = modes_of(model, x, base)
    model = with_unit_columns(model) if is_tucker(model) else canonical(model)
    ranks = [factor.shape[1] for factor in model.factors]
    shown = _checked_components(components, rank := max(ranks))
    # A Tucker factor may have fewer columns than another, and then has no axes in the last rows.
    factors = [np.pad(f, ((0, 0), (0, rank - f.shape[1])))[:, shown] for f in model.factors]
    tops = [[strongest(column, count) for column in factor.T] for factor in factors]
    places = _line_places(modes, model.shape, lines)
    row_height = _BAR_HEIGHT * max(min(count, max(model.shape)), 4)
    height = _TOP + len(shown) * (row_height + _ROW_GAP) + _BOTTOM
    height += CORE_HEIGHT if isinstance(model, TuckerModel) else 0
    figure = new_figure(1, height)

    # Per mode: where its column starts, where its axes start, and their width.
    spans, width = [], _LEFT
    for mode, top, place in zip(modes, tops, places, strict=True):
        indent = _label_room(mode, top) if place is None else _SCALE_ROOM
        size = _BAR_WIDTH if place is None else _LINE_WIDTH
        spans.append((width, width + indent, size))
        width += indent + size + _COLUMN_GAP
    figure.set_figwidth(width)

    def write(left: float, down: float, text: str, **style: Any) -> None:
        figure.text(left / width, 1 - down / height, text, va="center", **_LITERAL, **style)

    for mode, (start, left, size) in zip(modes, spans, strict=True):
        name = shorten(mode.name, int((left + size - start) * 10))
        write((start + left + size) / 2, _TOP / 2, name, ha="center", size=11, weight="bold")
    if components is None and len(shown) < rank:
        write(0.12, _TOP / 2, f"first {len(shown)} of {rank}", size=_FONT_SIZE, color=_FAINT)
    for row, component in enumerate(shown):
        color = _COLORS[component % len(_COLORS)]
        down = _TOP + row * (row_height + _ROW_GAP)
        title = f"component {component + base}"
        write(0.12, down + 0.09, title, size=_FONT_SIZE, weight="bold", color=color)
        if not isinstance(model, TuckerModel):
            weight = f"weight {format_weight(model.weights[component])}"
            write(0.12, down + 0.27, weight, size=_FONT_SIZE - 0.5, color=_FAINT)
        for m, (_, left, size) in enumerate(spans):
            if component >= ranks[m]:
                continue
            if isinstance(model, TuckerModel):
                weight = f"weight {format_weight(core_norms(model.core, m)[component])}"
                write(left + size, down - 0.06, weight, ha="right", size=7, color=_FAINT)
            box = (
                left / width,
                1 - (down + row_height) / height,
                size / width,
                row_height / height,
            )
            axes = figure.add_axes(box, frameon=False, yticks=[])
            if (place := places[m]) is None:
                slots = round(row_height / _BAR_HEIGHT)
                _draw_bars(axes, factors[m], row, tops[m][row], modes[m], slots, color)
            else:
                _draw_line(axes, factors[m], row, place, modes[m], color)
    if isinstance(model, TuckerModel):
        draw_core(figure, model.core, modes, base)
    return figure


def _checked_components(components: Sequence[int] | None, rank: int) -> list[int]:
    if components is None:
        return list(range(min(rank, _DEFAULT_COMPONENTS)))
    if not np.iterable(components):
        raise TypeError(f"components must be a list of component numbers, not {components!r}")
    shown = [operator.index(component) for component in components]
    if not shown or not all(0 <= component < rank for component in shown):
        raise ValueError(f"components must be some of 0 to {rank - 1}, not {shown}")
    return shown


def _line_places(
    modes: list[Mode], shape: tuple[int, ...], lines: Sequence[int | str] | None
) -> list[np.ndarray | None]:
    """Per mode, where its indices lie along a line, or `None` if it gets bars."""
    if lines is not None and (isinstance(lines, str) or not np.iterable(lines)):
        raise TypeError(f"lines must be a list of modes, not {lines!r}")
    names = [mode.name for mode in modes]
    chosen = checked_modes("lines", () if lines is None else lines, len(modes), names)
    places: list[np.ndarray | None] = []
    for number, (mode, length) in enumerate(zip(modes, shape, strict=True)):
        indices = np.arange(length)
        scale = indices if mode.labels is None else _scale(mode.labels)
        if lines is not None:
            wanted = number in chosen
        elif scale is None or length < _LINE_LENGTHS.start:
            wanted = False
        else:
            # Identifiers such as postcodes are numbers too, but they leave wide gaps.
            even = np.ptp(scale) <= 4 * length * np.diff(scale).min()
            wanted = scale.dtype.kind in "Mm" or (even and length in _LINE_LENGTHS)
        places.append((indices if scale is None else scale) if wanted else None)
    return places


def _scale(labels: np.ndarray) -> np.ndarray | None:
    """The labels as increasing numbers, periods or ISO times, if that is what they are."""
    if (periods := numbers_of_labels(labels.tolist())) and periods[1] != "year":
        numbers = periods[0]  # of any unit: the type only marks them as times
        return numbers.view("m8[D]") if (np.diff(numbers) > 0).all() else None
    dates = re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", labels[0])
    with contextlib.suppress(ValueError):
        scale = np.array(labels.tolist(), dtype="datetime64" if dates else float)
        if np.isfinite(scale).all() and (scale[1:] > scale[:-1]).all():
            return scale
    return None


def _label_room(mode: Mode, tops: list[list[int]]) -> float:
    """The inches that the widest label beside a bar takes."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=_FONT_SIZE)
    labels = {shorten(mode.shown(i), _LABEL_WIDTH) for top in tops for i in top}
    points = (text_to_path.get_text_width_height_descent(text, font, False)[0] for text in labels)
    return max(points, default=0) / 72 + 0.1


def _draw_bars(
    axes: "Axes", factor: np.ndarray, row: int, top: list[int], mode: Mode, slots: int, color: str
) -> None:
    # Bars show magnitudes, so that a few negative loadings don't halve the room for all.
    reach = np.abs(factor).max() or 1
    axes.set(xlim=(0, 1.4 * reach), ylim=(slots - 0.5, -0.5), xticks=[])
    loadings = factor[top, row]
    fills = [color if loading > 0 else "white" for loading in loadings]
    axes.barh(range(len(top)), np.abs(loadings), 0.68, color=fills, ec=color, lw=0.7, clip_on=False)
    style: dict[str, Any] = {"va": "center_baseline", **_LITERAL}
    for slot, (index, loading) in enumerate(zip(top, loadings, strict=True)):
        label = shorten(mode.shown(index), _LABEL_WIDTH)
        axes.text(-0.06 * reach, slot, label, ha="right", size=_FONT_SIZE, color=_INK, **style)
        number = f"{loading:.2f}".replace("-", "−")
        axes.text(abs(loading) + 0.04 * reach, slot, number, size=7, color=_FAINT, **style)


def _draw_line(
    axes: "Axes", factor: np.ndarray, row: int, places: np.ndarray, mode: Mode, color: str
) -> None:
    along, loadings = (places - places[0]).astype(float), factor[:, row].copy()
    loadings[list(mode.empty_periods)] = np.nan
    # The line is broken at a time without data, where it would suggest a value.
    steps = np.diff(along)
    gaps = np.flatnonzero(steps > 1.5 * (np.median(steps) if len(steps) else 0)) + 1
    xs, ys = np.insert(along, gaps, np.nan), np.insert(loadings, gaps, np.nan)
    absent = np.pad(np.isnan(ys), 1, constant_values=True)
    short = len(along) <= 40
    dots = ~absent[1:-1] & (short | (absent[:-2] & absent[2:]))
    axes.axhline(0, color=_RULE, linewidth=0.8)
    axes.fill_between(xs, ys, color=color, alpha=0.16, linewidth=0)
    style: dict[str, Any] = {"marker": "o", "markevery": dots, "markersize": 2.5 if short else 1.2}
    axes.plot(xs, ys, color=color, lw=1.4 if short else 0.7, **style)
    # One scale down a column lets components be compared.
    low, high = min(factor.min(), 0), max(factor.max(), 0)
    margin = 0.05 * (high - low) or 1
    axes.set_ylim(low - margin, high + margin)
    marks = [0, *(end for end in (low, high) if abs(end) > 0.2 * (high - low))]
    axes.set_yticks(marks, [f"{mark:.2g}".replace("-", "−") for mark in marks])
    longest = max(len(shorten(mode.shown(i), 13)) for i in (0, len(along) // 2, len(along) - 1))
    ticks = _even_ticks(along, max(28 // (longest + 2), 2))
    axes.set_xticks(along[ticks], [shorten(mode.shown(i), 13) for i in ticks], **_LITERAL)
    axes.tick_params(labelsize=7.5, length=2, pad=2, color=_RULE, labelcolor=_FAINT)


def _even_ticks(along: np.ndarray, most: int) -> list[int]:
    """At most `most` indices, from the first, that lie far enough apart for their labels."""
    ticks = [0]
    spacing = along[-1] / (most - 0.5)
    while spacing and (tick := int(np.searchsorted(along, along[ticks[-1]] + spacing))) < len(
        along
    ):
        ticks.append(tick)
    return ticks
