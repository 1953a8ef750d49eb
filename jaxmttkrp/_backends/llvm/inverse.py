"""A root of the pseudo-inverse of a small positive semidefinite matrix, inside a kernel."""

from collections.abc import Iterator

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import (
    FLAG,
    Number,
    Value,
    Variable,
    constant,
    intrinsic,
    loop,
    maximum,
    select,
    type_of,
    when,
    while_,
)
from jaxmttkrp._backends.llvm.rows import Columns, Row, column_tiles

_MOST_JACOBI_SWEEPS = 30


def inverse_root(
    root: Buffer, work: Buffer, normal: Buffer, scales: Buffer, damping: Number
) -> tuple[Value, Value]:
    """Make `root` a matrix W with WᵀW the pseudo-inverse of `normal`, scaled to a unit diagonal.

    `damping` is added to that diagonal first.

    Both `root` and `work` have rows of whole vectors. The results say whether W is lower
    triangular, and whether WᵀW may be formed, as a product with that loses more digits.
    """
    rank, eps = normal.shape[0], float(np.finfo(root.dtype).eps)
    _fill(work, normal, scales, damping)
    _eliminate(root, work, rank)
    trace = _number(root)
    for i in loop(rank):
        trace += _dot(root, i, i)
    # `trace` is that of the inverse, so all eigenvalues lie between 1 / trace and the rank. Only if
    # that range is very wide can one count as zero, and eigenvectors be needed.
    with when(~(definite := trace * (4 * eps * rank) < 1)):
        _fill(work, normal, scales, damping)
        _by_eigenvectors(root, work, rank, eps)
    return definite, trace < eps**-0.4


def _fill(work: Buffer, normal: Buffer, scales: Buffer, damping: Number) -> None:
    work.clear()
    for i in loop(normal.shape[0]):
        for columns in _tiles(normal):
            work[i, columns] = normal[i, columns] * scales[i] * scales[columns]
        work[i, i] += damping
        with when(normal[i, i].equals(0)):  # a spare column must not make the matrix singular
            work[i, i] = 1


def _eliminate(root: Buffer, work: Buffer, rank: int) -> None:
    """Gaussian elimination, applied to the identity too, gives the inverse of Cholesky's factor.

    Only the upper triangle of `work` and the lower one of `root` matter. Other tiles are skipped.
    """
    root.clear()
    for i in loop(rank):
        root[i, i], pivot = 1, Variable(work[i, i])
        for k in loop(i):
            pivot.set(pivot - work[k, i] * work[k, i])
        scale = 1 / intrinsic("sqrt", pivot)
        for columns in _tiles(root):
            for matrix, first, matters in (
                (root, columns.first, i >= columns.first),
                (work, 0, i < columns.end),
            ):
                with when(matters):
                    earlier = Row.zeros(columns, root.dtype)
                    for k in loop(first, i):
                        earlier += matrix[k, columns] * work[k, i]
                    matrix[i, columns] = (matrix[i, columns] - earlier) * scale


def _by_eigenvectors(root: Buffer, work: Buffer, rank: int, eps: float) -> None:
    """Jacobi's rotations make the rows orthogonal: each is then an eigenvector times its value."""
    sweeps, rotated = Variable(0), Variable(constant(1, FLAG))
    for _ in while_(lambda: rotated & (sweeps < _MOST_JACOBI_SWEEPS)):
        sweeps.set(sweeps + 1)
        rotated.set(0)
        for i in loop(rank):
            for j in loop(i):
                ii, jj, ij = _dot(work, i, i), _dot(work, j, j), _dot(work, i, j)
                with when((ij * ij > ii * jj * (16 * eps**2)) & (ii > eps**2) & (jj > eps**2)):
                    rotated.set(1)
                    _rotate(work, i, j, (jj - ii) / (ij * 2))
    largest = _number(root)
    for i in loop(rank):
        largest.set(maximum(_dot(work, i, i), largest))
    root.clear()
    for i in loop(rank):
        value = intrinsic("sqrt", square := _dot(work, i, i))
        with when(square > largest * (4 * eps) ** 2):
            for columns in _tiles(root):
                root[i, columns] = work[i, columns] * (1 / (value * intrinsic("sqrt", value)))


def _rotate(work: Buffer, i: Value, j: Value, cotangent: Value) -> None:
    """A Jacobi rotation of two rows, by the smallest angle θ with this cot 2θ."""
    tangent = 1 / (abs(cotangent) + intrinsic("sqrt", cotangent * cotangent + 1))
    cosine = 1 / intrinsic("sqrt", tangent * tangent + 1)
    sine = select(cotangent < 0, -tangent, tangent) * cosine
    for columns in _tiles(work):
        first, second = work[i, columns], work[j, columns]
        work[i, columns] = first * cosine - second * sine
        work[j, columns] = first * sine + second * cosine


def _dot(matrix: Buffer, i: Value, j: Value) -> Value:
    total = _number(matrix)
    for columns in _tiles(matrix):
        total += matrix[i, columns].dot(matrix[j, columns])
    return Value(total.raw)


def _number(like: Buffer) -> Variable:
    return Variable(0, type_of(like.dtype))


def _tiles(matrix: Buffer) -> Iterator[Columns]:
    return column_tiles(matrix.shape[1], matrix.dtype, 4)
