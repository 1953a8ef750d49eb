"""Rows of a matrix as vectors that fill registers."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numpy.typing import DTypeLike

from jaxmttkrp._backends.llvm import language
from jaxmttkrp._backends.llvm.language import (
    Number,
    Value,
    Variable,
    builder,
    loop,
    select,
    shuffle,
    type_of,
)
from jaxmttkrp._backends.llvm.targets import target


class Columns(NamedTuple):
    """Some adjacent columns of a matrix, as the vectors that cover them.

    A last vector that would stick out starts earlier instead, and so repeats a few columns of the
    vector before. It never reaches into another tile, so a kernel may read a tile, change it and
    write it back. Only a sum across the columns must leave the repeats out.

    Attributes:
        first: the column that `spans` count from.
        spans: each vector's start, its width, and how many of its first lanes are repeats.
    """

    first: Number
    spans: tuple[tuple[int, int, int], ...]

    @property
    def end(self) -> Number:
        """The column after the last."""
        start, width, _ = self.spans[-1]
        return self.first + start + width


def column_tiles(width: int, dtype: DTypeLike, most: int, joined: int = 1) -> Iterator[Columns]:
    """A loop over the columns of a matrix, `most` vectors of `joined` registers at a time."""
    lanes = min(target().lanes(dtype) * joined, 1 << width.bit_length() - 1)
    whole, rest = divmod(width, lanes * most)
    full = tuple((i * lanes, lanes, 0) for i in range(most))
    for tile in loop(whole) if whole > 1 else range(whole):
        yield Columns(tile * (lanes * most), full)
    if rest:
        lanes = min(lanes, 1 << rest.bit_length() - 1)
        spans, ragged = tuple((i * lanes, lanes, 0) for i in range(rest // lanes)), rest % lanes
        last = 1 << (ragged - 1).bit_length()
        ending = ((rest - last, last, last - ragged),) if ragged else ()
        yield Columns(width - rest, spans + ending)


def all_columns(width: int, dtype: DTypeLike) -> Columns:
    """The one tile of a matrix's whole rows."""
    (columns,) = column_tiles(width, dtype, width + 1)
    return columns


class Row:
    """The vectors that hold some `Columns` of one row. Arithmetic is elementwise."""

    def __init__(self, vectors: Iterable[Any]) -> None:
        self.vectors = list(vectors)

    @classmethod
    def zeros(cls, columns: Columns, dtype: DTypeLike) -> "Row":
        """A row of variables, to add to with `+=`."""
        return cls(Variable(0, ir.VectorType(type_of(dtype), n)) for _, n, _ in columns.spans)

    def map(self, function: Callable[..., Value], *others: "Row | Number") -> "Row":
        """`function` of each vector, with that of each other row or with a scalar."""
        lists = [o.vectors if isinstance(o, Row) else [o] * len(self.vectors) for o in others]
        return Row(map(function, self.vectors, *lists))

    def __add__(self, other: "Row | Number") -> "Row":
        return self.map(operator.add, other)

    def __sub__(self, other: "Row | Number") -> "Row":
        return self.map(operator.sub, other)

    def __mul__(self, other: "Row | Number") -> "Row":
        return self.map(operator.mul, other)

    def __iadd__(self, other: "Row | Number") -> "Row":
        return self.map(operator.iadd, other)

    def to(self, dtype: DTypeLike) -> "Row":
        """The row in another precision."""
        return self.map(lambda vector: vector.to(dtype))

    def without_repeats(self, columns: Columns) -> "Row":
        """The row with zeros in its repeated lanes, as one side of `dot` must be."""

        def cleared(vector: Value, span: tuple[int, int, int]) -> Value:
            kept = [lane >= span[2] for lane in range(span[1])]
            flags = Value(ir.Constant(ir.VectorType(language.FLAG, len(kept)), kept))
            return select(flags, vector, 0) if span[2] else vector

        return Row(map(cleared, self.vectors, columns.spans))

    def dot(self, other: "Row") -> Value:
        """The inner product."""
        return language.lane(dots(self, [other]).vectors[0], 0)


def dots(row: Row, others: Sequence[Row]) -> Row:
    """A vector of the inner products of a row with each of 1, 2, 4 or 8 others."""

    def halved(vector: Value) -> Value:
        count = vector.type.count
        return shuffle(vector, range(count // 2)) + shuffle(vector, range(count // 2, count))

    def by_lane(other: Row) -> Value:
        total, *rest = (row * other).vectors
        for vector in rest:
            while total.type.count > vector.type.count:
                total = halved(total)
            total = total + vector
        while total.type.count > len(others):
            total = halved(total)
        return total

    # Each round joins two vectors and adds neighbouring lanes, until a lane is a whole product.
    sums = [by_lane(other) for other in others]
    lanes = sums[0].type.count
    while len(sums) > 1:
        count, pairs = 2 * sums[0].type.count, zip(sums[::2], sums[1::2], strict=True)
        if lanes == 1:
            sums = [shuffle(a, range(count), b) for a, b in pairs]
        else:
            sums = [
                shuffle(a, range(0, count, 2), b) + shuffle(a, range(1, count, 2), b)
                for a, b in pairs
            ]
            lanes //= 2
    return Row(sums)


def has_set_bit(rows: Sequence[Row]) -> Value:
    """Whether some rows hold anything but +0.0."""
    by_width: dict[int, Value] = {}
    for vector in (vector for row in rows for vector in row.vectors):
        width = vector.type.count * vector.dtype.itemsize * 8
        by_width[width] = vector.bits | by_width.get(width, 0)
    words = (Value(builder().bitcast(v.raw, ir.IntType(width))) for width, v in by_width.items())
    return functools.reduce(operator.or_, (~word.equals(0) for word in words))


def product(rows: Iterable[Row]) -> Row:
    """The elementwise product."""
    return functools.reduce(operator.mul, rows)
