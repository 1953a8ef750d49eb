"""Arrays in the generated code."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from jaxmttkrp._backends.llvm import language
from jaxmttkrp._backends.llvm.language import (
    BYTE,
    INT,
    INT32,
    VOID,
    Number,
    Value,
    as_type,
    builder,
    call,
    constant,
    once,
    select,
    type_of,
    when,
)
from jaxmttkrp._backends.llvm.rows import Columns, Row
from jaxmttkrp._backends.llvm.targets import target

CACHE_LINE = 64
_HUGE_PAGE, _MADV_HUGEPAGE, _MADV_COLLAPSE = 2 << 20, 14, 25
# A range may be freed and mapped anew, so it counts as new again after this many seconds.
_REMEMBERED_SECONDS, _REMEMBERED_RANGES = 16, 61


class Buffer:
    """A row-major array. `buffer[i, j]` is an element, and `buffer[i, columns]` a `Row`.

    Args:
        locate: writes the code that gives its address and its shape, as known integers where they
            are known. That code goes into each function that uses the buffer.
    """

    def __init__(self, dtype: DTypeLike, locate: Callable[[], tuple[Value, Sequence[Any]]]) -> None:
        self.dtype: np.dtype = np.dtype(dtype)
        self._locate = locate

    @classmethod
    def on_stack(cls, dtype: DTypeLike, *shape: int) -> "Buffer":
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

    def row(self, *index: Number) -> "Buffer":
        """The elements along the last axis. Its address is worked out here, and not at each use."""
        place = self.address(self._offset([*index, 0]), self.shape[-1]), self.shape[-1:]
        return Buffer(self.dtype, lambda: place)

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
        """Ask Linux to back a large array with huge pages, for fewer page faults and TLB misses.

        MADV_HUGEPAGE covers untouched memory. MADV_COLLAPSE (Linux 6.1) moves memory that is in
        use, and may stall while it compacts, so a kernel does not repeat it for a recent range.
        """
        if target().huge_pages:
            start = Value(builder().ptrtoint(self.address(0).raw, INT))
            end = start + self.size * self.dtype.itemsize
            first, last = (start + _HUGE_PAGE - 1) & -_HUGE_PAGE, end & -_HUGE_PAGE
            with when(last - first > 2 * _HUGE_PAGE):
                call("madvise", INT32, first, last - first, constant(_MADV_HUGEPAGE, INT32))
                with when(_is_new_range(first, last)):
                    call("madvise", INT32, first, last - first, constant(_MADV_COLLAPSE, INT32))

    def prefetch(self, offset: Number, level: int = 1) -> None:
        """Prefetch an element into a level of the cache. The index may be out of bounds."""
        read, keep, data = (constant(flag, INT32) for flag in (0, 4 - level, 1))
        call("llvm.prefetch.p0", VOID, self.address(offset), read, keep, data)

    def prefetch_row(self, row: Value, columns: Columns, level: int = 1) -> None:
        """Ask for all the cache lines of a row."""
        start, (skip, width, _) = self._offset([row, columns.first]), columns.spans[-1]
        per_line, end = CACHE_LINE // self.dtype.itemsize, skip + width
        straddles = self.shape[-1] % per_line and per_line % self.shape[-1]
        for offset in [*range(0, end, per_line), *([end - 1] if straddles else [])]:
            self.prefetch(start + offset, level)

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


def _is_new_range(first: Value, last: Value) -> Value:
    """Whether a hash table of this kernel's recent ranges of huge pages lacks this one. Add it."""
    table = builder().module.words(_REMEMBERED_RANGES)
    recent = Buffer(np.int64, lambda: (table, [_REMEMBERED_RANGES]))
    pages = first + (last - first) // _HUGE_PAGE  # the length fits in the address's zero bits
    slot, period = pages % _REMEMBERED_RANGES, call("time", INT, 0) // _REMEMBERED_SECONDS
    stamp = pages + period * (1 << 48)  # above the bits of an address
    is_new = ~recent[slot].equals(stamp)
    recent[slot] = stamp
    return is_new
