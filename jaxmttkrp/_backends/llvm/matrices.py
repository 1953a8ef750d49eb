"""The `Algebra` of `_dense/rowwise.py` as code inside a kernel.

A row is one LLVM vector, which LLVM cuts into registers. Its length is the matrix's width rounded
up to a power of two, since LLVM would take any other apart into scalars between two blocks of code.
The spare lanes are undefined, and cost nothing.

Elementwise operations are lazy: their code is written where a loop asks for a row, so they fuse.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from llvmlite import ir

from jaxmttkrp._backends.llvm import elementary, language
from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import (
    FLAG,
    POINTER,
    VOID,
    Number,
    Value,
    Variable,
    call,
    constant,
    in_groups,
    intrinsic,
    loop,
    once,
    select,
    shuffle,
    type_of,
    when,
    while_,
)
from jaxmttkrp._backends.llvm.rows import Columns
from jaxmttkrp._dense.rowwise import Algebra, Carry

_MOST_JACOBI_SWEEPS = 30
# A larger temporary goes on the heap, since a thread's stack may be as small as 512 KiB.
_STACK_BYTES = 1 << 13
_ELEMENTWISE: dict[str, Callable[..., Value]] = {
    "where": select,
    "sqrt": functools.partial(intrinsic, "sqrt"),
    "exp": elementary.exp,
    "log": elementary.log,
    "maximum": lambda a, b: language.maximum(b, a),
    "minimum": lambda a, b: language.minimum(b, a),
}


def load(buffer: Buffer, index: tuple[Number, ...], width: int, first: Number = 0) -> Value:
    """A row's `width` numbers from its column `first`. A single number is no vector."""
    if width == 1:
        return buffer[*index, first]
    return _resized(buffer[*index, Columns(first, ((0, width, 0),))].vectors[0], _lanes(width))


def store(
    buffer: Buffer, index: tuple[Number, ...], width: int, row: Value, first: Number = 0
) -> None:
    """The reverse of `load`. Flags become 0 and 1."""
    place = first if width == 1 else Columns(first, ((0, width, 0),))
    buffer[*index, place] = _resized(row if row.is_float else row.to(buffer.dtype), width)


def zeros(width: int, dtype: Any) -> Variable:
    """A row to add to."""
    kind = type_of(dtype)
    return Variable(0, kind if width == 1 else ir.VectorType(kind, _lanes(width)))


def _lanes(width: int) -> int:
    return 1 << (width - 1).bit_length()


def _resized(row: Value, length: int) -> Value:
    """A vector that is cut short, or lengthened with undefined lanes. A scalar stays."""
    if (count := getattr(row.type, "count", length)) == length:
        return row
    undefined = Value(ir.Constant(row.type, ir.Undefined))
    return shuffle(row, [min(i, count) for i in range(length)], undefined)


def combination(
    weight: Callable[[Number], Value], rows: Buffer, count: Value | int, width: int
) -> Value:
    """The sum of the first `count` rows, each times its weight."""
    # Two sums, so that a multiply-add need not wait for the one before.
    halves = [zeros(width, rows.dtype) for _ in range(2)]
    for group in in_groups(0, count, 2) if isinstance(count, Value) else _pairs(count):
        for half, k in zip(halves, group, strict=False):
            half += load(rows, (k,), width) * weight(k)
    return halves[0] + halves[1]


def _pairs(count: int) -> Iterator[list[Number]]:
    """As `in_groups`, with no code for a rest that does not exist."""
    for first in loop(0, count - 1, 2):
        yield [first, first + 1]
    if count % 2:
        yield [count - 1]


def _across(
    combine: Callable[[Value, Value], Value], neutral: float, row: Value, width: int
) -> Value:
    """A row's entries combined into one number, by halves."""
    if (count := _lanes(width)) == 1:
        return row
    row = shuffle(
        row, [i if i < width else count for i in range(count)], constant(neutral, row.type)
    )
    while count := count // 2:
        row = combine(shuffle(row, range(count)), shuffle(row, range(count, 2 * count)))
    return language.lane(row, 0)


_row_sum = functools.partial(_across, operator.add, 0)


def _operator(function: Callable[..., Value], swap: bool = False) -> Callable[..., "Lazy"]:
    return lambda *args: _mapped(function, *(args[::-1] if swap else args))


class Lazy:
    """A matrix as a function from a row's number to that row.

    Attributes:
        height: `None` for the `rows` of a step. A matrix of one row is computed at once, which
            keeps it out of the loops that use it.
        buffer: the memory that holds it, if any does.
    """

    __array_ufunc__ = None  # NumPy's scalars then leave arithmetic to it

    def __init__(
        self,
        height: int | None,
        width: int,
        dtype: np.dtype,
        row: Callable[[Value], Value],
        buffer: Buffer | None = None,
    ) -> None:
        self.height, self.width, self.dtype, self.buffer = height, width, dtype, buffer
        self._row = row
        self._last = (None, row(constant(0))) if height == 1 else None

    @classmethod
    def of(cls, buffer: Buffer) -> "Lazy":
        """The number, the vector or the matrix in a buffer."""
        height, width = (1, 1, *buffer.shape)[-2:]
        if len(buffer.shape) < 2:
            return cls(1, width, buffer.dtype, lambda _: load(buffer, (), width))
        height = height if isinstance(height, int) else None
        return cls(height, width, buffer.dtype, lambda i: load(buffer, (i,), width), buffer)

    @property
    def shape(self) -> tuple[int | None, int]:
        """Its height and width."""
        return self.height, self.width

    def __getitem__(self, index: Value) -> Value:
        """A row. Its code is written once in each loop."""
        if self._last is None or (self.height != 1 and self._last[0] is not index):
            self._last = index, self._row(index)  # type: ignore[assignment]
        return self._last[1]  # type: ignore[index]

    def write_to(self, buffer: Buffer) -> None:
        """Store a shared matrix, a vector or a number."""
        for i in [constant(0)] if self.height == 1 else loop(self.height or 0):
            store(buffer, (i,) if len(buffer.shape) == 2 else (), self.width, self[i])

    __add__, __radd__ = _operator(operator.add), _operator(operator.add, swap=True)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, swap=True)
    __mul__, __rmul__ = _operator(operator.mul), _operator(operator.mul, swap=True)
    __truediv__, __rtruediv__ = _operator(operator.truediv), _operator(operator.truediv, swap=True)
    __lt__, __le__ = _operator(operator.lt), _operator(operator.le)
    __gt__, __ge__ = _operator(operator.gt), _operator(operator.ge)
    __and__, __or__ = _operator(operator.and_), _operator(operator.or_)
    __invert__, __neg__ = _operator(operator.invert), _operator(operator.neg)
    __abs__ = _operator(abs)


def _mapped(function: Callable[..., Value], *args: Lazy | float) -> Lazy:
    """An elementwise function of what broadcasts together."""
    matrices = [arg for arg in args if isinstance(arg, Lazy)]
    height = next((m.height for m in matrices if m.height != 1), 1)
    dtype = matrices[0].dtype

    def row(i: Value) -> Value:
        return function(
            *(a[i] if isinstance(a, Lazy) else constant(a, type_of(dtype)) for a in args)
        )

    return Lazy(height, max(m.width for m in matrices), dtype, row)


class Sum(NamedTuple):
    """`left.T @ right` over the `rows` of a step, or without `left` the column sums of `right`."""

    left: Lazy | None
    right: Lazy


class KernelAlgebra(Algebra):
    """It writes the code of each operation. Call `release` after the last use of any result."""

    def __init__(self, dtype: np.dtype) -> None:
        super().__init__(np, dtype)
        self._heap: list[Value] = []

    def temporary(self, height: int, width: int) -> Buffer:
        """Room for a matrix."""
        if (size := height * width * self.dtype.itemsize) <= _STACK_BYTES:
            return Buffer.on_stack(self.dtype, height, width)
        self._heap.append(address := once(object(), lambda: call("malloc", POINTER, size)))
        return Buffer(self.dtype, lambda: (address, (height, width)))

    def release(self) -> None:
        """Free the temporaries."""
        for address in self._heap:
            call("free", VOID, address)

    def elementwise(self, name: str, *arrays: Lazy | float) -> Lazy:
        return _mapped(_ELEMENTWISE[name], *arrays)

    where, sqrt, exp, log, maximum, minimum = map(
        functools.partial(functools.partialmethod, elementwise), _ELEMENTWISE
    )

    def ratio(self, top: Lazy | float, bottom: Lazy) -> Lazy:
        return _mapped(lambda a, b: select(b > 0, a / b, 0), top, bottom)

    def full_like(self, array: Lazy, number: float) -> Lazy:
        row = constant(number, zeros(array.width, self.dtype).type)
        return Lazy(array.height, array.width, self.dtype, lambda _: row)

    def arange(self, length: int) -> Lazy:
        kind, numbers = zeros(length, self.dtype).type, list(map(float, range(_lanes(length))))
        row = Value(ir.Constant(kind, numbers if length > 1 else 0.0))
        return Lazy(1, length, self.dtype, lambda _: row)

    def row_sums(self, array: Lazy) -> Lazy:
        return Lazy(array.height, 1, self.dtype, lambda i: _row_sum(array[i], array.width))

    def row_maxima(self, array: Lazy) -> Lazy:
        largest = functools.partial(_across, language.maximum, -np.inf)
        return Lazy(array.height, 1, self.dtype, lambda i: largest(array[i], array.width))

    def column_sums(self, matrix: Lazy) -> Lazy | Sum:
        if matrix.height is None:
            return Sum(None, matrix)
        total = zeros(matrix.width, np.float64)
        for i in loop(matrix.height):
            total += matrix[i].to(np.float64)
        return Lazy(1, matrix.width, self.dtype, lambda _: total.to(self.dtype))

    def column_maxima(self, matrix: Lazy) -> Lazy:
        largest = zeros(matrix.width, self.dtype).set(-np.inf)
        for i in loop(matrix.height or 0):
            largest.set(language.maximum(matrix[i], largest))
        return Lazy(1, matrix.width, self.dtype, lambda _: Value(largest.raw))

    def column_products(self, left: Lazy, right: Lazy) -> Lazy | Sum:
        if left.height is None:
            return Sum(left, right)
        return self.matmul(self.transposed(left), right)

    def matmul(self, left: Lazy, right: Lazy) -> Lazy:
        rows, weights = self._held(right), Buffer.on_stack(self.dtype, left.width)

        def row(i: Value) -> Value:
            store(weights, (), left.width, left[i])
            return combination(weights.__getitem__, rows, left.width, right.width)

        product = Lazy(left.height, right.width, self.dtype, row)
        return product if left.height in (None, 1) else Lazy.of(self._copy(product))

    def transposed(self, array: Lazy) -> Lazy:
        source = self._held(array)
        out = self.temporary(*source.shape[::-1])
        for i in loop(source.shape[0]):
            for j in loop(source.shape[1]):
                out[j, i] = source[i, j]
        return Lazy.of(out)

    def block(self, matrix: Lazy, number: Value, height: int) -> Lazy:
        return Lazy(height, matrix.width, self.dtype, lambda i: matrix[number * height + i])

    def on_diagonal(self, length: int) -> Lazy:
        columns = self.arange(length)
        return Lazy(length, length, self.dtype, lambda i: columns[i].equals(i.to(self.dtype)))

    def diagonal(self, matrix: Lazy) -> Lazy | Sum:
        return self.column_sums(self.where(self.on_diagonal(matrix.width), matrix, 0))

    def inverse(self, matrix: Lazy) -> Lazy:
        # Gauss-Jordan elimination, in place.
        work, size, pivots = self._copy(matrix), matrix.width, self.on_diagonal(matrix.width)
        for k in loop(size):
            row = select(is_pivot := pivots[k], 1, load(work, (k,), size)) * (1 / work[k, k])
            for i in loop(size):
                rest = select(is_pivot, 0, load(work, (i,), size))
                store(work, (i,), size, rest - row * work[i, k])
            store(work, (k,), size, row)
        return Lazy.of(work)

    def eigh(self, matrix: Lazy) -> tuple[Lazy, Lazy]:
        # One-sided Jacobi: the rotations that make the rows orthogonal are the eigenvectors.
        size, trace = matrix.width, self.row_sums(self.diagonal(matrix))  # type: ignore[arg-type]
        work, vectors = self._copy(self.ratio(matrix, trace)), self._copy(self.on_diagonal(size))
        sweeps, rotated, least = Variable(0), Variable(constant(1, FLAG)), self.eps**2
        for _ in while_(lambda: rotated & (sweeps < _MOST_JACOBI_SWEEPS)):
            sweeps.set(sweeps + 1)
            rotated.set(0)
            for i in loop(size):
                for j in loop(i):
                    a, b = load(work, (i,), size), load(work, (j,), size)
                    aa, bb, ab = (_row_sum(terms, size) for terms in (a * a, b * b, a * b))
                    with when((ab * ab > aa * bb * (16 * least)) & (aa > least) & (bb > least)):
                        rotated.set(1)
                        _rotate((work, vectors), i, j, (bb - aa) / (ab * 2))
        lengths = self.sqrt(self.row_sums(Lazy.of(work) * Lazy.of(work)))
        return self.transposed(lengths) * trace, self.transposed(Lazy.of(vectors))

    def solve(self, rhs: Lazy, normal: Lazy) -> Lazy:
        # As in `algebra.solve`, the inverse serves where the matrix is well conditioned.
        out, inverse = self.temporary(rhs.height or 0, rhs.width), self.inverse(normal)
        rhs, normal = Lazy.of(self._held(rhs)), Lazy.of(self._held(normal))
        condition = self.total(abs(inverse * self.diagonal(normal))) / normal.width
        with when(is_benign := condition[constant(0)] < self.eps**-0.4):
            self.matmul(rhs, inverse).write_to(out)
        with when(~is_benign):
            values, vectors = self.eigh(normal)
            kept = self.where(values > 4 * self.eps * self.row_maxima(values), values, 0)
            scaled = self.ratio(self.matmul(rhs, vectors), kept)
            self.matmul(scaled, self.transposed(vectors)).write_to(out)
        return Lazy.of(out)

    def repeat(self, count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
        leaves, tree = jax.tree.flatten(carry)
        homes = list(map(self._copy, leaves))
        for number in loop(count):
            news = jax.tree.leaves(body(number, jax.tree.unflatten(tree, map(Lazy.of, homes))))
            # A lazy result may read any part of the old carry, so all are computed first.
            for new, home in zip(list(map(self._copy, news)), homes, strict=True):
                size = home.size * self.dtype.itemsize
                call("memcpy", POINTER, home.address(0), new.address(0), size)
        return jax.tree.unflatten(tree, map(Lazy.of, homes))

    def _copy(self, matrix: Lazy) -> Buffer:
        assert matrix.height is not None, "the rows of a step cannot be held all at once"
        matrix.write_to(buffer := self.temporary(matrix.height, matrix.width))
        return buffer

    def _held(self, matrix: Lazy) -> Buffer:
        return matrix.buffer or self._copy(matrix)


def _rotate(matrices: tuple[Buffer, ...], i: Value, j: Value, cotangent: Value) -> None:
    """A Jacobi rotation of two rows of each matrix, by the smallest angle θ with this cot 2θ."""
    tangent = 1 / (abs(cotangent) + intrinsic("sqrt", cotangent * cotangent + 1))
    cosine = 1 / intrinsic("sqrt", tangent * tangent + 1)
    sine = select(cotangent < 0, -tangent, tangent) * cosine
    for matrix in matrices:
        width = matrix.shape[1]
        first, second = load(matrix, (i,), width), load(matrix, (j,), width)
        store(matrix, (i,), width, first * cosine - second * sine)
        store(matrix, (j,), width, first * sine + second * cosine)
