"""Entries as a file holds them, and the rule that turns their indices into zero-based ones."""

import itertools
import operator
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmttkrp._tensor.columns import ColumnBuilder, index_type
from jaxmttkrp._tensor.origin import Origin
from jaxmttkrp._tensor.sparse import MAX_ORDER
from jaxmttkrp._util.threads import map_chunks

MAX_INDEX = 2**63 - 2
FilePart = tuple[int, int]  # (i, n): the i-th of n consecutive ranges of a file
IndexBase = int | Sequence[int] | None


@dataclass(frozen=True)
class Header:
    """What a file says about the whole tensor. `None` stands for what it leaves unsaid."""

    path: str
    format: str
    order: int
    shape: tuple[int, ...] | None = None
    nnz: int | None = None
    base: int | None = None
    labels: tuple[np.ndarray | None, ...] | None = None
    mode_names: tuple[str, ...] | None = None
    origin: Origin | None = None
    # The words on the line above the entries, if there is one for each column.
    column_names: tuple[str, ...] | None = None


class Indices(NamedTuple):
    """A column of indices or a piece of one, with the least and the greatest of them."""

    numbers: np.ndarray
    low: int = MAX_INDEX
    high: int = -1

    @classmethod
    def narrowed(cls, numbers: np.ndarray) -> "Indices":
        """A copy in 16 or 32 bits, or in 64 if some are negative or raw ids."""
        if not len(numbers):
            return cls(np.empty(0, np.uint16))
        low, high = int(numbers.min()), int(numbers.max())
        fits = low >= 0 and high < 2**32
        return cls(numbers.astype(index_type(high + 1) if fits else np.int64), low, high)


class IndicesBuilder:
    """A `ColumnBuilder` for `Indices`."""

    def __init__(self, capacity: int) -> None:
        self._column, self._low, self._high = ColumnBuilder(capacity, np.uint16), MAX_INDEX, -1

    def append(self, piece: Indices) -> None:
        """Copy `piece` to the end."""
        self._column.append(piece.numbers)
        self._low, self._high = min(self._low, piece.low), max(self._high, piece.high)

    def finish(self) -> Indices:
        """The column. Nothing may be appended afterwards."""
        return Indices(self._column.finish(), self._low, self._high)


@dataclass(frozen=True)
class RawEntries:
    """Entries in the order and the numbering of a file, with duplicates and finite values."""

    header: Header
    columns: Sequence[Indices]
    values: np.ndarray  # in the narrowest type that loses nothing
    value_type: np.dtype  # the type of the tensor's `values`
    where: Callable[[int], str]  # an entry's place in the file, for a message

    def bounds(self) -> tuple[list[int], list[int]]:
        """Each mode's least and greatest index. With no entries, `MAX_INDEX` and -1."""
        return [column.low for column in self.columns], [column.high for column in self.columns]


def share(count: int, part: FilePart) -> range:
    """The i-th of n nearly equal consecutive ranges of `count` things."""
    index, total = part
    return range(count * index // total, count * (index + 1) // total)


def check_order(order: int, place: str) -> None:
    """Refuse an order that no tensor here may have, before anything is sized by it."""
    if not 2 <= order <= MAX_ORDER:
        raise ValueError(f"{place}: the order must be from 2 to {MAX_ORDER}, not {order}")


def check_count(header: Header, count: int) -> None:
    """Refuse a file that has no entries, or another `count` of them than its header declares."""
    if header.nnz is not None and header.nnz != count:
        raise ValueError(
            f"{header.path}: the header declares {header.nnz} nonzeros, but the file holds {count}"
        )
    if count == 0:
        raise ValueError(f"{header.path}: the tensor has no nonzeros")


def resolve_base(
    header: Header,
    lows: Sequence[int],
    highs: Sequence[int],
    *,
    index_base: IndexBase = None,
    shape: Sequence[int] | None = None,
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Each mode's index base and length, from its least and greatest index in the whole file."""
    declared = header.shape if shape is None else _per_mode(shape, "shape", header)
    stated = header.base if index_base is None else index_base
    if stated is None:
        stated = _guess_base(header, lows, highs)
    given = np.repeat(stated, header.order).tolist() if np.ndim(stated) == 0 else stated
    bases = _per_mode(given, "index_base", header)  # type: ignore[arg-type]
    if not set(bases) <= {0, 1}:
        raise ValueError(f"the index base must be 0 or 1, not {index_base}")
    ends = tuple(int(high) - base + 1 for high, base in zip(highs, bases, strict=True))
    return bases, declared or ends


def zero_based(entries: RawEntries, bases: Sequence[int], shape: Sequence[int]) -> list[np.ndarray]:
    """The columns of indices, checked against the shape and then shifted in place to start at 0."""
    lows, highs = entries.bounds()
    columns = [column.numbers for column in entries.columns]
    # A negative index is reported first. It leaves the base unknown, so other indices may only seem
    # to be out of range.
    for mode in sorted(range(len(lows)), key=lambda mode: lows[mode] >= 0):
        column, base = columns[mode], bases[mode]
        last = base + shape[mode] - 1
        if lows[mode] < base:
            entry = int(np.argmin(column))
            cause = "is negative" if lows[mode] < 0 else "is below the index base, 1"
        elif highs[mode] > last:
            entry = int(np.argmax(column > last))
            cause = f"is outside the shape, which allows {base} to {last}"
        else:
            continue
        raise ValueError(
            f"{entries.where(entry)}: index {column[entry]} in column {mode + 1} {cause}"
        )

    def shift(part: slice) -> None:
        for column in itertools.compress(columns, bases):
            column[part] -= 1

    if any(bases):
        map_chunks(shift, len(entries.values))
    return columns


def _guess_base(header: Header, lows: Sequence[int], highs: Sequence[int]) -> int:
    advice = "give index_base (--index-base) to say which is meant"
    zeros = [str(mode + 1) for mode, low in enumerate(lows) if low == 0]
    if min(lows) < 0:
        return 0
    if 0 < len(zeros) < header.order:
        warnings.warn(
            f"{header.path}: index 0 occurs only in column {', '.join(zeros)}; every mode is read "
            f"as zero-based, though the others may be one-based; {advice}",
            stacklevel=2,
        )
    elif (
        not zeros
        and header.format == "sptensor"
        and all(map(operator.lt, highs, header.shape or ()))
    ):
        warnings.warn(
            f"{header.path}: no index is 0 or at the end of its mode; the file is read as "
            f"one-based (Tensor Toolbox), though it may be zero-based (GenTen); {advice}",
            stacklevel=2,
        )
    return 0 if zeros else 1


def _per_mode(given: Sequence[int], name: str, header: Header) -> tuple[int, ...]:
    try:
        numbers = tuple(map(operator.index, given))
    except TypeError:
        raise TypeError(f"{name} must hold an integer for each mode, not {given!r}") from None
    if len(numbers) != header.order:
        raise ValueError(f"{header.path} has {header.order} modes, but {name} has {len(numbers)}")
    return numbers
