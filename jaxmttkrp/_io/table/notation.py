"""Settling which notation a column is in, such as its decimal mark, batch after batch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmttkrp._io.table.columns import Column


class Reading(NamedTuple):
    """A batch of cells under one notation. Its values count only if no cell is a misfit."""

    values: np.ndarray
    misfits: np.ndarray = np.empty(0, np.intp)  # rows


# The keys are names of notations. A notation that has no key here cannot apply to these cells.
Readings = dict[str, Reading]


class Notation:
    """The notations that fit every cell of a column so far.

    `misfit` completes a message about a cell and a notation, and `doubt` one about a cell that
    two notations read differently.
    """

    def __init__(self, candidates: Sequence[str], misfit: dict[str, str], doubt: str) -> None:
        self.left = list(candidates)
        self._misfit, self._doubt = misfit, doubt

    def narrow(self, readings: Readings, column: Column) -> None:
        """Drop the notations that these cells contradict, and refuse the cells if none is left."""
        # Earlier batches may have ruled out every notation that could apply to these cells.
        tried = [name for name in self.left if name in readings]
        self.left = [name for name in tried if not len(readings[name].misfits)]
        if not tried:
            raise ValueError(f"{column.quote(0)} is written in another way than the cells above it")
        if not self.left:
            best = min(tried, key=lambda name: len(readings[name].misfits))
            raise ValueError(f"{column.quote(int(readings[best].misfits[0]))} {self._misfit[best]}")

    def disputed(self, readings: Readings) -> int | None:
        """The first row on which the notations that are left disagree, if there is one."""
        first, *others = (readings[name].values for name in self.left)
        for other in others:
            if other is not first and (differs := (first != other) & (first == first)).any():
                return int(differs.argmax())
        return None

    def values(self, readings: Readings, column: Column) -> np.ndarray:
        """The values. The notations that are left must agree on them."""
        if (row := self.disputed(readings)) is not None:
            choices = " or ".join(map(repr, self.left))
            raise ValueError(f"{column.quote(row)} {self._doubt.format(choices)}")
        return readings[self.left[0]].values

    @property
    def settled(self) -> str | None:
        """The notation, if only one is left."""
        return self.left[0] if len(self.left) == 1 else None
