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
from jaxmttkrp._backends.llvm.rows import Columns, column_tiles

_MOST_JACOBI_SWEEPS = 30


def inverse_root(
    root: Buffer, work: Buffer, normal: Buffer, scales: Buffer, damping: Number
) -> Value:
    """Make `root` a matrix W with WᵀW the pseudo-inverse of `normal`, scaled to a unit diagonal.

    `damping` is added to that diagonal first.

    Both `root` and `work` have rows of whole vectors. The result says whether WᵀW is small enough
    to be formed, since the error of multiplying by it grows with the condition number.
    """
    rank, eps = normal.shape[0], float(np.finfo(root.dtype).eps)
    _fill(work, normal, scales, damping)
    _eliminate(root, work, rank)
    trace = _number(root)
    for i in loop(rank):
        trace += _dot(root, i, i)
    # No eigenvalue is below 1 / trace or above the rank, so otherwise none counts as zero.
    with when(~(trace * (4 * eps * rank) < 1)):
        _fill(work, normal, scales, damping)
        _by_eigenvectors(root, work, rank, eps)
    return trace < eps**-0.4


def _fill(work: Buffer, normal: Buffer, scales: Buffer, damping: Number) -> None:
    work.clear()
    for i in loop(normal.shape[0]):
        for j in loop(normal.shape[0]):
            work[i, j] = normal[i, j] * scales[i] * scales[j]
        work[i, i] += damping


def _eliminate(root: Buffer, work: Buffer, rank: int) -> None:
    """Gaussian elimination, applied to the identity too, gives the inverse of Cholesky's factor."""
    root.clear()
    for k in loop(rank):
        root[k, k] = 1
        reciprocal = 1 / work[k, k]
        for i in loop(k + 1, rank):
            multiple = work[i, k] * reciprocal
            for columns in _tiles(root):
                work[i, columns] -= work[k, columns] * multiple
                root[i, columns] -= root[k, columns] * multiple
        for columns in _tiles(root):
            root[k, columns] *= intrinsic("sqrt", reciprocal)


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
    """Turn two rows by the least angle whose double has this cotangent."""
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
