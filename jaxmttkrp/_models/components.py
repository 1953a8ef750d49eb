"""The labels that weigh most in each component, as text, as data and as a CSV file."""

import csv
import io
import itertools
import os
import re
import unicodedata
from typing import Any

from jaxmttkrp._io.atomic import atomic_write
from jaxmttkrp._io.compression import compressing
from jaxmttkrp._models.canonical import canonical
from jaxmttkrp._models.labels import describe_modes, format_weight, shorten, strongest

_FIELDS = ("component", "weight", "mode", "index", "label", "loading")
_LABEL_WIDTH = 32
# Words without digits, and whole numbers that a spreadsheet shows as they are written.
_SAFE_IN_SPREADSHEET = re.compile(r"(?!(true|false)\s*$)[^\W\d_]\D*|0|[1-9][0-9]{0,10}", re.I)
# Excel allows 255 UTF-16 units in a formula's string, and a character takes up to two.
_FORMULA_PIECE = 120


def top_components(model: Any, x: Any = None, *, count: int = 5) -> "ComponentTable":
    """The labels with the largest loadings, for each component and mode.

    Columns are scaled to unit length, and their signs are flipped in pairs so that loadings are
    positive where they can be. Neither changes the tensor that the model stands for.

    Args:
        model: a model or a solver's result.
        x: the tensor, for its labels and mode names. Without them, indices are shown.
        count: the most labels to show per component and mode.

    >>> top_components([[[0], [-3], [-4]], [[-2], [0]]])
    component 0, weight 10
      mode 0   mode 1
      2  0.80  0  1.00
      1  0.60
    """
    return ComponentTable(model, x, count, base=0)


class ComponentTable:
    """What `top_components` returns. It prints as aligned text.

    Components, unnamed modes and indices are counted from `base`.
    """

    def __init__(self, model: Any, x: Any, count: int, base: int) -> None:
        model = canonical(model)
        self._modes = describe_modes(model, x, base)
        self._base = base
        self._weights: list[float] = model.weights.tolist()
        # For each component and mode: pairs of an index and its loading.
        self._tops = [
            [[(i, float(f[i, r])) for i in strongest(f[:, r], count)] for f in model.factors]
            for r in range(model.rank)
        ]

    def to_dicts(self) -> list[dict[str, Any]]:
        """A row for each label, ready for JSON or a data frame.

        The keys are `component`, `weight`, `mode`, `index`, `label` and `loading`.
        """
        rows = (
            (r + self._base, self._weights[r], mode.name, i + self._base, mode.label(i), loading)
            for r, tops in enumerate(self._tops)
            for mode, top in zip(self._modes, tops, strict=True)
            for i, loading in top
        )
        return [dict(zip(_FIELDS, row, strict=True)) for row in rows]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows of `to_dicts` for a spreadsheet.

        A label that it would turn into a number, a date or a formula is written as `="007"`.
        """
        text = io.StringIO()
        writer = csv.DictWriter(text, _FIELDS, quoting=csv.QUOTE_NONNUMERIC)
        writer.writeheader()
        for row in self.to_dicts():
            writer.writerow(row | {key: _keep_as_text(row[key]) for key in ("mode", "label")})
        with atomic_write(path) as file, compressing(file, path) as stream:
            # Without a byte-order mark, Excel reads the file in the local code page.
            stream.write(text.getvalue().encode("utf-8-sig"))

    def __repr__(self) -> str:
        columns = [self._column(mode) for mode in range(len(self._modes))]
        blocks = []
        for r, cells in enumerate(zip(*columns, strict=True)):
            title = f"component {r + self._base}, weight {format_weight(self._weights[r])}"
            lines = ["  ".join(["", *row]).rstrip() for row in zip(*cells, strict=True)]
            blocks.append("\n".join([title, *filter(None, lines)]))
        return "\n\n".join(blocks)

    def _column(self, number: int) -> list[list[str]]:
        """One mode's lines for each component, all of one width and as many as any mode has."""
        mode = self._modes[number]
        tops = [
            [(shorten(mode.label(i), _LABEL_WIDTH), loading) for i, loading in component[number]]
            for component in self._tops
        ]
        label_width = max((_width(label) for top in tops for label, _ in top), default=0)
        name = shorten(mode.name, _LABEL_WIDTH)
        blocks = [
            [name, *(f"{_pad(label, label_width)} {loading: .2f}" for label, loading in top)]
            for top in tops
        ]
        width = max(map(_width, itertools.chain(*blocks)))
        height = 1 + max(map(len, itertools.chain(*self._tops)))
        return [[_pad(line, width) for line in b + [""] * (height - len(b))] for b in blocks]


def _width(text: str) -> int:
    """The columns that `text` takes on a terminal."""
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def _pad(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _keep_as_text(label: str) -> str:
    if not label or _SAFE_IN_SPREADSHEET.fullmatch(label) or re.fullmatch(r"mode \d+", label):
        return label
    pieces = (label[i : i + _FORMULA_PIECE] for i in range(0, len(label), _FORMULA_PIECE))
    return "=" + "&".join('"' + piece.replace('"', '""') + '"' for piece in pieces)
