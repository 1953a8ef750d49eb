"""Arrays in the generated code, and their rows as vectors that fill registers."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from jaxmttkrp._backends.llvm import language
from jaxmttkrp._backends.llvm.language import (
    BYTE,
    INT,
    INT32,
    VOID,
    Number,
    Value,
    Variable,
    as_type,
    builder,
    call,
    constant,
    loop,
    once,
    select,
    shuffle,
    type_of,
    when,
)

CACHE_LINE = 64
_HUGE_PAGE, _MADV_HUGEPAGE = 2 << 20, 14


@dataclasses.dataclass(frozen=True)
class Target:
    """A processor to write code for. `checked` code tests every read and write, for the tests."""

    triple: str
    cpu: str
    features: str
    vector_bytes: int
    registers: int
    checked: bool = False


class Module(ir.Module):
    """The code of one kernel. A checked one has a flag that a stray access raises."""

    def __init__(self, target: Target) -> None:
        super().__init__()
        self.target = target
        self._strayed = self._global("strayed", BYTE(0))

    def text(self, text: str) -> Value:
        """The address of a C string."""
        data = bytearray(text.encode() + b"\0")
        return self._global("text", ir.ArrayType(BYTE, len(data))(data))

    def stray(self) -> None:
        """Write what a checked kernel does in place of an access out of bounds."""
        builder().store(BYTE(1), self._strayed.raw)
        builder().ret_void()

    def if_strayed(self) -> Iterator[None]:
        """A block for `for _ in …` that runs once after a stray access. Unchecked code has none."""
        if self.target.checked:
            with when(Value(builder().load(self._strayed.raw)) > 0):
                builder().store(BYTE(0), self._strayed.raw)
                yield

    def _global(self, name: str, first: ir.Constant) -> Value:
        variable = ir.GlobalVariable(self, first.type, name)
        variable.initializer, variable.linkage = first, "internal"
        return Value(variable)


def target() -> Target:
    """What the present kernel is for."""
    return builder().module.target


class Columns(NamedTuple):
    """Some adjacent columns of a matrix, as the vectors that cover them.

    A last vector that would stick out starts earlier instead. It then repeats a few columns, which
    does no harm to anything but a sum across them.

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


def column_tiles(width: int, dtype: Any, most: int) -> Iterator[Columns]:
    """A loop over the columns of a matrix, at most `most` vectors at a time."""
    lanes = min(target().vector_bytes // np.dtype(dtype).itemsize, 1 << width.bit_length() - 1)
    whole, rest = divmod(width, lanes * most)
    full = tuple((i * lanes, lanes, 0) for i in range(most))
    for tile in loop(whole) if whole > 1 else range(whole):
        yield Columns(tile * (lanes * most), full)
    if rest:
        spans, ragged = full[: rest // lanes], rest % lanes
        last = 1 << (ragged - 1).bit_length()
        ending = ((rest - last, last, last - ragged),) if ragged else ()
        yield Columns(width - rest, spans + ending)


def all_columns(matrix: "Buffer") -> Columns:
    """The one tile of a matrix's whole rows."""
    (columns,) = column_tiles(matrix.shape[1], matrix.dtype, matrix.shape[1] + 1)
    return columns


class Row:
    """The vectors that hold some `Columns` of one row. Arithmetic is elementwise."""

    def __init__(self, vectors: Iterable[Any]) -> None:
        self.vectors = list(vectors)

    @classmethod
    def zeros(cls, columns: Columns, dtype: Any) -> "Row":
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

    def to(self, dtype: Any) -> "Row":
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


def product(rows: Iterable[Row]) -> Row:
    """The elementwise product."""
    return functools.reduce(operator.mul, rows)


class Buffer:
    """A row-major array. `buffer[i, j]` is an element, and `buffer[i, columns]` a `Row`.

    Args:
        locate: writes the code that gives its address and its shape, as known integers where they
            are known. That code goes into each function that uses the buffer.
    """

    def __init__(self, dtype: Any, locate: Callable[[], tuple[Value, Sequence[Any]]]) -> None:
        self.dtype, self._locate = np.dtype(dtype), locate

    @classmethod
    def on_stack(cls, dtype: Any, *shape: int) -> "Buffer":
        """A temporary, of which each thread has its own."""

        def allocate() -> tuple[Value, Sequence[Any]]:
            return language.allocate(
                ir.ArrayType(type_of(dtype), math.prod(shape)), CACHE_LINE
            ), shape

        return cls(dtype, allocate)

    @property
    def shape(self) -> Sequence[Any]:
        """The length of each axis."""
        return once(self, self._locate)[1]

    @property
    def size(self) -> Any:
        """The number of elements."""
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> Any:
        *outer, last = index = index if type(index) is tuple else (index,)
        if isinstance(last, Columns):
            start = self._offset([*outer, last.first])
            return Row(self._load(start + skip, width) for skip, width, _ in last.spans)
        loaded = self._load(self._offset(index))
        if self.dtype.kind == "f":
            return loaded
        return Value(
            (builder().sext if self.dtype.kind == "i" else builder().zext)(loaded.raw, INT)
        )

    def __setitem__(self, index: Any, value: Any) -> None:
        *outer, last = index = index if type(index) is tuple else (index,)
        if not isinstance(last, Columns):
            self._store(self._offset(index), value)
            return
        start = self._offset([*outer, last.first])
        vectors = value.vectors if isinstance(value, Row) else [value] * len(last.spans)
        for vector, (skip, width, _) in zip(vectors, last.spans, strict=True):
            self._store(start + skip, vector, width)

    def unless(self, flag: Value, other: "Buffer") -> "Buffer":
        """This buffer, or `other` where `flag` holds. It serves only the code that follows."""
        (own, shape), (others, lengths) = once(self, self._locate), once(other, other._locate)
        place = select(flag, others, own), [select(flag, lengths[0], shape[0]), *shape[1:]]
        return Buffer(self.dtype, lambda: place)

    def clear(self, start: Number = 0, stop: "Number | None" = None) -> None:
        """Fill a range of the first axis with zeros."""
        per_row = math.prod(self.shape[1:])
        count = ((self.shape[0] if stop is None else stop) - start) * per_row
        with when(Value(as_type(count, INT)) > 0):
            address = self.address(start * per_row, count)
            zero, volatile = constant(0, BYTE), constant(0, language.FLAG)
            call("llvm.memset.p0.i64", VOID, address, zero, count * self.dtype.itemsize, volatile)

    def ask_for_huge_pages(self) -> None:
        """On Linux, have a large array's untouched memory come in fewer faults. It is a hint."""
        if "linux" in target().triple:
            start = Value(builder().ptrtoint(self.address(0).raw, INT))
            end = start + self.size * self.dtype.itemsize
            first, last = (start + _HUGE_PAGE - 1) & -_HUGE_PAGE, end & -_HUGE_PAGE
            with when(last - first > 2 * _HUGE_PAGE):
                call("madvise", INT32, first, last - first, constant(_MADV_HUGEPAGE, INT32))

    def prefetch(self, offset: Number) -> None:
        """Ask for an element's cache line. It is only a hint, so it may miss the array."""
        read, keep, data = (constant(flag, INT32) for flag in (0, 3, 1))
        call("llvm.prefetch.p0", VOID, self.address(offset), read, keep, data)

    def prefetch_row(self, row: Value, columns: Columns) -> None:
        """Ask for all the cache lines of a row."""
        start, (skip, width, _) = self._offset([row, columns.first]), columns.spans[-1]
        per_line, end = CACHE_LINE // self.dtype.itemsize, skip + width
        straddles = self.shape[-1] % per_line and per_line % self.shape[-1]
        for offset in [*range(0, end, per_line), *([end - 1] if straddles else [])]:
            self.prefetch(start + offset)

    def address(self, offset: Number, count: "Number | None" = None) -> Value:
        """The address of an element, from which `count` elements will be read or written."""
        base, place = once(self, self._locate)[0].raw, Value(as_type(offset, INT))
        if count is not None and target().checked:
            with when((place < 0) | (place + count > self.size)):
                builder().module.stray()
        return Value(builder().gep(base, [place.raw], source_etype=type_of(self.dtype)))

    def _offset(self, index: Sequence[Number]) -> Any:
        offset: Any = index[0]
        for length, place in zip(self.shape[1:], index[1:], strict=True):
            offset = offset * length + place
        return offset

    def _type(self, width: int | None) -> ir.Type:
        return ir.VectorType(type_of(self.dtype), width) if width else type_of(self.dtype)

    def _load(self, offset: Number, width: int | None = None) -> Value:
        address = self.address(offset, width or 1).raw
        return Value(builder().load(address, typ=self._type(width), align=self.dtype.itemsize))

    def _store(self, offset: Number, value: Number, width: int | None = None) -> None:
        address = self.address(offset, width or 1).raw
        if isinstance(value, Value) and self.dtype.kind != "f":
            value = Value(builder().trunc(value.raw, self._type(width)))
        builder().store(as_type(value, self._type(width)), address, align=self.dtype.itemsize)
