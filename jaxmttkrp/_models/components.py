"""The labels that weigh most in each component, as text, as data and as a CSV file."""

import csv
import io
import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmttkrp._fitting.compare import event_shares
from jaxmttkrp._interop import as_model, to_host
from jaxmttkrp._interop.canonical import canonical_scales
from jaxmttkrp._interop.tucker import is_tucker
from jaxmttkrp._io.atomic import atomic_write
from jaxmttkrp._io.compression import compressing
from jaxmttkrp._io.spreadsheet import keep_as_text
from jaxmttkrp._models.base import likelihood_of, modes_of
from jaxmttkrp._models.labels import (
    format_weight,
    pad,
    shorten,
    strongest,
    text_width,
)
from jaxmttkrp._models.tucker_views import core_norms, unit_core
from jaxmttkrp._util.columns import largest_sizes, row_chunks, summarise

_FIELDS = ("component", "weight", "mode", "index", "label", "loading")
_TEXT_FIELDS = ("mode", "label", "name")
_LABEL_WIDTH = 32


def top_components(model: object, x: object = None, *, count: int = 5) -> "ComponentTable":
    """The labels with the largest loadings, for each component and mode.

    Columns are scaled to unit length, and their signs are flipped in pairs so that loadings are
    positive where they can be. Neither changes the tensor that the model stands for.
    For a Tucker model it lists each factor's columns, and then the largest entries of the core.

    Args:
        model: a model, a labelled one or a solver's result.
        x: the tensor, for its labels and mode names. Without them, indices are shown.
        count: the most labels to show per component and mode.

    >>> top_components([[[0], [-3], [-4]], [[-2], [0]]])
    component 0, weight 10
      mode 0   mode 1
      2  0.80  0  1.00
      1  0.60
    """
    return component_table(model, x, count, base=0)


def component_table(model: object, x: object, count: int, base: int) -> "ComponentTable":
    """`top_components`, with components, unnamed modes and indices counted from `base`."""
    return (TuckerTable if is_tucker(model) else ComponentTable)(model, x, count, base)


class ComponentTable:
    """What `top_components` returns. It prints as aligned text.

    Components, unnamed modes and indices are counted from `base`.
    """

    def __init__(self, model: object, x: object, count: int, base: int) -> None:
        self._modes = modes_of(model, x, base)
        self._shares = event_shares(model).tolist() if likelihood_of(model).of_counts else None
        factors = list(map(to_host, as_model(model).factors))
        summaries = list(map(summarise, factors))
        weights, divisors = canonical_scales(model, summaries)
        self._base = base
        self._has_names = any(mode.display_names for mode in self._modes)
        self._weights: list[float] = weights.tolist()
        # For each component and mode: pairs of an index and its loading.
        tops = (
            _top_loadings(factor, summary.largest, by, count)
            for factor, summary, by in zip(factors, summaries, divisors, strict=True)
        )
        self._tops = list(zip(*tops, strict=True))

    def to_dicts(self) -> list[dict[str, Any]]:
        """A row for each label, ready for JSON or a data frame.

        The keys are `component`, `weight`, `mode`, `index`, `label` and `loading`, with `name`
        if any mode has display names, and `share`, of the events, for a model of counts.
        """
        rows = []
        for r, tops in enumerate(self._tops):
            for mode, top in zip(self._modes, tops, strict=True):
                for i, loading in top:
                    cells = (r + self._base, self._weights[r], mode.name, i + self._base)
                    row = dict(zip(_FIELDS, (*cells, mode.label(i), loading), strict=True))
                    row |= {"name": mode.shown(i)} if self._has_names else {}
                    rows.append(row | ({"share": self._shares[r]} if self._shares else {}))
        return rows

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows of `to_dicts` for a spreadsheet.

        A label that it would turn into a number, a date or a formula is written as `="007"`.
        """
        text = io.StringIO()
        rows = self.to_dicts()
        writer = csv.DictWriter(text, [*rows[0]] if rows else _FIELDS, quoting=csv.QUOTE_NONNUMERIC)
        writer.writeheader()
        for row in rows:
            writer.writerow(row | {k: keep_as_text(row[k]) for k in _TEXT_FIELDS if k in row})
        with atomic_write(path) as file, compressing(file, path) as stream:
            # Without a byte-order mark, Excel reads the file in the local code page.
            stream.write(text.getvalue().encode("utf-8-sig"))

    def __repr__(self) -> str:
        columns = [self._column(mode) for mode in range(len(self._modes))]
        blocks = []
        for r, cells in enumerate(zip(*columns, strict=True)):
            title = f"component {r + self._base}, weight {format_weight(self._weights[r])}"
            if self._shares:
                title += f", {self._shares[r]:.1%} of the events"
            lines = ["  ".join(["", *row]).rstrip() for row in zip(*cells, strict=True)]
            blocks.append("\n".join([title, *filter(None, lines)]))
        return "\n\n".join(blocks)

    def _column(self, number: int) -> list[list[str]]:
        """One mode's lines for each component, all of one width and as many as any mode has."""
        mode = self._modes[number]
        tops = [
            [(shorten(mode.shown(i), _LABEL_WIDTH), loading) for i, loading in component[number]]
            for component in self._tops
        ]
        label_width = max((text_width(label) for top in tops for label, _ in top), default=0)
        name = shorten(mode.name, _LABEL_WIDTH)
        blocks = [
            [name, *(f"{pad(label, label_width)} {loading: .2f}" for label, loading in top)]
            for top in tops
        ]
        width = max(map(text_width, itertools.chain(*blocks)))
        height = 1 + max(map(len, itertools.chain(*self._tops)))
        return [[pad(line, width) for line in b + [""] * (height - len(b))] for b in blocks]


class TuckerTable(ComponentTable):
    """The table of a Tucker model, where a component is a column of one factor.

    Its weight is the norm of its slice of the core.
    """

    def __init__(self, model: object, x: object, count: int, base: int) -> None:
        self._modes, self._base, self._count = modes_of(model, x, base), base, count
        self._core, factors, lengths = unit_core(model)
        # For each column of each factor: its mode, its number, its weight and its top loadings.
        self._columns = [
            (mode, r, float(core_norms(self._core, number)[r]), dict(top))
            for number, (mode, factor) in enumerate(zip(self._modes, factors, strict=True))
            for r, top in enumerate(
                _top_loadings(factor, largest_sizes(factor), lengths[number], count)
            )
        ]

    def to_dicts(self) -> list[dict[str, Any]]:
        rows, has_names = [], any(mode.display_names for mode in self._modes)
        for mode, r, weight, top in self._columns:
            for i, loading in top.items():
                cells = r + self._base, weight, mode.name, i + self._base, mode.label(i), loading
                name = {"name": mode.shown(i)} if has_names else {}
                rows.append(dict(zip(_FIELDS, cells, strict=True)) | name)
        return rows

    def __repr__(self) -> str:
        lines = []
        for mode, r, weight, top in self._columns:
            if r == 0:
                lines += ["", shorten(mode.name, _LABEL_WIDTH)]
            labels = (f"{shorten(mode.shown(i), _LABEL_WIDTH)} {v:.2f}" for i, v in top.items())
            title = f"{r + self._base:3}, weight {format_weight(weight)}:"
            lines.append(f"{title:20} {', '.join(labels)}".rstrip())
        lines += ["", "largest entries of the core"]
        for place in strongest(self._core.ravel(), self._count):
            index = np.unravel_index(place, self._core.shape)
            columns = ", ".join(str(r + self._base) for r in index)
            lines.append(f"  ({columns})  {self._core[index]:.4g}")
        return "\n".join(lines[1:])


def _top_loadings(
    factor: np.ndarray, largest: np.ndarray, divisors: np.ndarray, count: int
) -> Iterator[list[tuple[int, float]]]:
    """For each column, its `strongest` indices with their loadings after division.

    `largest` is the factor's `largest_sizes`.
    """
    chunks = row_chunks(factor)
    for column, sizes, divisor in zip(factor.T, largest.T, divisors, strict=True):
        # The strongest entries lie in the chunks whose largest entries are strongest.
        best = [chunks[number] for number in sorted(strongest(sizes, count))] or chunks[:1]
        rows = np.r_[tuple(best)]
        yield [(int(i), float(column[i] / divisor)) for i in rows[strongest(column[rows], count)]]
