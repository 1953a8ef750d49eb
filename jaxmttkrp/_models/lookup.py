"""Finding the rows of any table or tensor among a model's labels."""

import contextlib
import dataclasses
import difflib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.assembly import assemble
from jaxmttkrp._io.table.distinct import recoded
from jaxmttkrp._io.table.labels import MISSING_LABEL, Coded, one_spelling
from jaxmttkrp._io.table.options import CYCLES, ModeSpec, ReadOptions, meanings
from jaxmttkrp._io.table.rows import RowReader, read_rows
from jaxmttkrp._io.table.spelling import TEXT, as_labels, find_labels
from jaxmttkrp._io.table.writing import label_field
from jaxmttkrp._models.labels import Mode
from jaxmttkrp._tensor.matching import WHOLE_FLOAT, mode_order
from jaxmttkrp._tensor.sparse import SparseTensor

UNSEEN = -1


class Found(NamedTuple):
    """A batch of rows."""

    indices: list[np.ndarray]  # for each mode that was asked for: the model's, or UNSEEN
    labels: list[Coded]  # the same as the rows have them
    values: np.ndarray | None
    frame: Callable[[], pa.Table]  # the rows as they came, if all columns were asked for


class Lookup:
    """A model's labels, and the recipe by which its table was read."""

    def __init__(
        self, modes: Sequence[Mode], shape: Sequence[int], recipe: dict[str, Any] | None
    ) -> None:
        self.modes = modes
        self.labels = [_all_labels(mode, length) for mode, length in zip(modes, shape, strict=True)]
        # A tensor file is a table too: indices and a value, with no header.
        self.recipe = recipe or {
            "modes": [{"name": m.name, "column": str(i + 1)} for i, m in enumerate(modes)],
            "value": str(len(modes) + 1),
            "options": {"header": False},
        }
        self.specs = [ModeSpec(**spec) for spec in self.recipe["modes"]]
        self._keys = list(map(one_spelling, self.labels))

    def open(
        self,
        source: object,
        modes: Sequence[int],
        reading: Mapping[str, Any],
        with_values: bool,
        all_columns: bool = False,
    ) -> AbstractContextManager[RowReader]:
        """Open a table as the model's was read, but for the keywords in `reading`."""
        given = dict(reading)
        columns, value = given.pop("modes", None), given.pop("value", self.recipe["value"])
        if unknown := given.keys() - {field.name for field in dataclasses.fields(ReadOptions)}:
            raise TypeError(f"{min(unknown)!r} is not an option for reading this table")
        stored = self.recipe["options"]
        if columns is None:
            choices = [
                [spec, ModeSpec(spec.name, spec.name, None if spec.unit in CYCLES else spec.unit)]
                for spec in self.specs
            ]
        elif isinstance(columns, str) or len(columns) != len(self.specs):
            raise ValueError(f"modes must name a column for each of the {len(self.specs)} modes")
        else:
            choices = [
                [
                    ModeSpec(spec.name, meant.column, meant.unit or spec.unit)
                    for meant in meanings(str(text))
                ]
                for spec, text in zip(self.specs, columns, strict=True)
            ]
            if not all(options[-1].column.isdigit() for options in choices):
                stored = stored | {"header": None}
        value = str(value) if with_values and value is not None else None
        options = ReadOptions(**stored | given)
        return read_rows(
            source, [choices[m] for m in modes], value, options, all_columns=all_columns
        )

    def tensor(self, source: object, reading: Mapping[str, Any]) -> SparseTensor:
        """A table with its rows combined as the model's were, and with labels of its own."""
        if isinstance(source, SparseTensor):
            return source
        with self.open(source, range(len(self.modes)), reading, with_values=True) as reader:
            return assemble(reader)

    def rows(
        self,
        source: object,
        modes: Sequence[int],
        reading: Mapping[str, Any],
        with_values: bool = False,
        all_columns: bool = False,
    ) -> Iterator[Found]:
        """The rows of a table, or the entries of a tensor, in their order."""
        if isinstance(source, SparseTensor):
            yield self._entries(source, modes)
            return
        with self.open(source, modes, reading, with_values, all_columns) as reader:
            for rows in reader:
                labels = [Coded(m.codes, reader.labels(rows, i)) for i, m in enumerate(rows.modes)]
                frame = functools.partial(_as_frame, reader, rows.batch.cells, labels)
                yield Found(list(map(self._indices, modes, labels)), labels, rows.values, frame)

    def index(self, mode: int, label: object) -> int:
        """The index of one label, or of a display name, or of the period that a time is in."""
        about = self.modes[mode]
        text = one_spelling(pa.array([str(label)], TEXT))[0].as_py()
        named = [key for key, name in about.display_names.items() if name == text]
        spellings = [text]
        # A table's cell of this type may have had another spelling, as 1e+16 and True have.
        with contextlib.suppress(pa.ArrowException, OverflowError):
            spellings += as_labels(pa.array([label])).drop_null().to_pylist()
        if isinstance(label, float | np.floating) and float(label).is_integer():
            spellings.append(str(int(label)))
        places = self._places(mode, pa.array(spellings, TEXT))
        if (index := next((int(i) for i in places if i != UNSEEN), UNSEEN)) < 0 and len(named) > 1:
            raise ValueError(
                f"{text!r} is the name of several in {about.name!r}: {', '.join(named)}"
            )
        if index < 0 and named:
            index = pc.index(self._keys[mode], named[0]).as_py()
        elif index < 0 and self.specs[mode].unit:
            row = {self.specs[mode].column: [text]}
            with contextlib.suppress(ValueError):
                (found,) = self.rows(row, [mode], {"header": True})
                index = int(found.indices[0][0])
        if index < 0:
            known = [*self.labels[mode][:100_000].to_pylist(), *about.display_names.values()]
            close = [] if text.isdigit() else difflib.get_close_matches(text, known, 1)
            first, last = self.labels[mode][0], self.labels[mode][-1]
            hint = f"did you mean {close[0]!r}?" if close else f"it has {first} to {last}"
            raise ValueError(f"the model has no {text!r} in {about.name!r}; {hint}")
        return index

    def indices(self, mode: int, labels: Iterable[object], strict: bool) -> np.ndarray:
        """The `index` of many labels. Unless `strict`, one that the model lacks gets UNSEEN."""
        listed = labels.to_pylist() if isinstance(labels, pa.Array | pa.ChunkedArray) else [*labels]
        places = self._places(mode, one_spelling(pa.array(map(str, listed), TEXT))).copy()
        names = set(self.modes[mode].display_names.values())
        for i in np.flatnonzero(places == UNSEEN):
            # `index` is slow, so it is asked only where it may find more, or must explain.
            if strict or str(listed[i]) in names:
                places[i] = self.index(mode, listed[i])
            elif self.specs[mode].unit or isinstance(listed[i], float | np.floating | bool):
                with contextlib.suppress(ValueError):
                    places[i] = self.index(mode, listed[i])
        return places

    def _indices(self, mode: int, labels: Coded) -> np.ndarray:
        missing = pc.index(self._keys[mode], MISSING_LABEL).as_py()
        return recoded(labels.codes, self._places(mode, labels.keys), missing)

    def _places(self, mode: int, keys: pa.Array) -> np.ndarray:
        """The index of each label, or UNSEEN. Without an exact match, 1.0 and 1 find each other."""
        places = find_labels(keys, self._keys[mode])
        if places.null_count:
            whole = (_without_zero_fraction(text) for text in (keys, self._keys[mode]))
            places = pc.coalesce(places, pc.index_in(*whole))
        return places.fill_null(UNSEEN).to_numpy()

    def _entries(self, x: SparseTensor, modes: Sequence[int]) -> Found:
        names = [mode.name for mode in self.modes]
        if x.ndim != len(names):
            raise ValueError(f"the model has {len(names)} modes, but the tensor has {x.ndim}")
        places, labels = mode_order(x.mode_names, tuple(names), x.ndim), []
        for mode in modes:
            place, about = places[mode], self.modes[mode]
            if x.labels[place] is None and about.labels is not None:
                raise ValueError(f"the tensor has no labels to find in the model's {about.name!r}")
            keys = _all_labels(about._replace(labels=x.labels[place]), x.shape[place])
            labels.append(Coded(x.coords[:, place], one_spelling(keys)))

        def frame() -> pa.Table:
            fields = [label_field(names[mode]) for mode in modes]
            columns = [mode.cells() for mode in labels]
            return pa.table(columns, schema=pa.schema(fields)).append_column(
                "total", pa.array(x.values)
            )

        return Found(list(map(self._indices, modes, labels)), labels, x.values, frame)


class UnseenCount:
    """The rows with labels that a model lacks, and those labels by mode."""

    def __init__(self, names: Sequence[str], what: str = "rows") -> None:
        self._what = what
        self.rows = self.total = 0
        self._labels: dict[str, set[str]] = {name: set() for name in names}

    def add(self, found: Found) -> np.ndarray:
        """Count a batch, and mark its rows that have an unseen label."""
        marks = [indices == UNSEEN for indices in found.indices]
        for seen, unseen, labels in zip(self._labels.values(), marks, found.labels, strict=True):
            text = Coded(np.unique(labels.codes[unseen]), labels.keys).cells()
            seen.update(text.fill_null("").to_pylist())
        rows = np.logical_or.reduce(marks)
        self.rows += int(np.count_nonzero(rows))
        self.total += len(rows)
        return rows

    def __str__(self) -> str:
        modes = "; ".join(
            f"{len(labels):,} in {name!r}, such as {min(labels)!r}"
            for name, labels in self._labels.items()
            if labels
        )
        return f"{self.rows:,} of {self.total:,} {self._what} have unseen labels ({modes})"


def _without_zero_fraction(labels: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(labels, WHOLE_FLOAT.pattern, r"\1")


def _all_labels(mode: Mode, length: int) -> pa.Array:
    if mode.labels is None:
        return pa.array(np.arange(length) + mode.base).cast(TEXT)
    return pa.array(mode.labels.tolist(), TEXT)


def _as_frame(
    reader: RowReader, cells: dict[int, pa.ChunkedArray], labels: list[Coded]
) -> pa.Table:
    """The columns as they came, but for those of labels, which are as the model spells them."""
    fields = {place: pa.field(reader.table.header[place], cells[place].type) for place in cells}
    cells = dict(cells)
    for place, spec, mode in zip(reader.places, reader.modes, labels, strict=True):
        if spec.unit is None:
            fields[place] = label_field(spec.name if spec.column.isdigit() else fields[place].name)
            cells[place] = mode.cells()
    return pa.table(list(cells.values()), schema=pa.schema(fields.values()))
