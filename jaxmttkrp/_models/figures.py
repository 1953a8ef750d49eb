"""Making and saving matplotlib figures, without pyplot and so without a display or any state."""

import functools
import io
import os
from typing import TYPE_CHECKING

from jaxmttkrp._io.atomic import StrPath, atomic_write, check_writable
from jaxmttkrp._util.libraries import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
_DPI = 130


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure of this size in inches."""
    module = require("matplotlib.figure", "plotting", "jaxmttkrp[plot]")
    figure = module.Figure((width, height), _DPI, facecolor="white", layout="none")
    # A notebook knows how to show a figure only once pyplot has been used in it.
    figure._repr_png_ = functools.partial(_png, figure)
    return figure


def check_plot_path(path: StrPath) -> None:
    """Raise now, before a long run, what plotting to `path` would raise after it."""
    _format(path)
    require("matplotlib", "plotting", "jaxmttkrp[plot]")
    check_writable(path)


def save_figure(figure: "Figure", path: StrPath) -> None:
    """Write the whole picture or nothing, in the format that the suffix names."""
    suffix = _format(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=suffix)


def _format(path: StrPath) -> str:
    suffix = os.path.splitext(path)[1][1:].lower()
    if suffix not in _FORMATS:
        raise ValueError(f"{os.fspath(path)}: a plot's name must end in .{', .'.join(_FORMATS)}")
    return suffix


def _png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
