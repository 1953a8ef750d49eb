"""Dense steps that are written once, and run by NumPy, by JAX or as one generated kernel.

XLA compiles each fused group of operations apart, which takes about 20 ms apiece on a CPU, and a
solver's dense half has hundreds. A function of an `Algebra` is instead one kernel, and JAX never
traces its operations.

Such a function is called as `function(xp, *rows, *shared, **options)`.

- `rows` are matrices of one height, such as factors. The function treats each row on its own.
- `shared` are numbers, vectors, small matrices and lists of those. A vector counts as one row.
- It returns the matrices that it makes of `rows`, and then everything else. A sum over `rows` is
  complete only at the end, so it can be returned but not computed with.

A function without `rows` returns just its results. All arrays are floats of one type, and an
array of flags leaves as 0 and 1. Arrays have `+ - * /`, `< > <= >=`, `& | ~`, `abs` and `shape`.
"""

import functools
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._dense import algebra, sums
from jaxmttkrp._plumbing.opaque import alike, varying_like

# An array of NumPy or JAX, or its stand-in while a kernel is written. They share no base class.
Matrix: TypeAlias = Any
Carry = TypeVar("Carry")


class Step(NamedTuple):
    """A function of an `Algebra`, with all that is static in a call of it.

    Attributes:
        overwrite: how many of the first new matrices take the memory of the first `rows`.
    """

    function: Callable[..., Any]
    options: tuple[tuple[str, Hashable], ...]
    overwrite: int = 0

    def __call__(self, xp: "Algebra", rows: tuple, shared: tuple) -> tuple[tuple, Any]:
        results = self.function(xp, *rows, *shared, **dict(self.options))
        return results if rows else ((), results)


class Algebra:
    """What a function may do besides arithmetic. This one does it with NumPy or `jax.numpy`."""

    def __init__(self, library: ModuleType, dtype: np.dtype) -> None:
        self._xp, self.dtype = library, np.dtype(dtype)
        self.eps, self.tiny = float(np.finfo(dtype).eps), float(np.finfo(dtype).tiny)

    def elementwise(self, name: str, *arrays: Matrix) -> Matrix:
        """One of the next six functions."""
        return getattr(self._xp, name)(*arrays)

    where = functools.partialmethod(elementwise, "where")
    sqrt = functools.partialmethod(elementwise, "sqrt")
    exp = functools.partialmethod(elementwise, "exp")
    log = functools.partialmethod(elementwise, "log")
    # These two propagate a NaN in their first argument, but maybe not one in their second.
    maximum = functools.partialmethod(elementwise, "maximum")
    minimum = functools.partialmethod(elementwise, "minimum")
    abs = staticmethod(abs)

    def ratio(self, top: Matrix, bottom: Matrix) -> Matrix:
        """`top / bottom` where `bottom` is positive, and 0 elsewhere."""
        return algebra.ratio(self._xp, top, bottom)

    def full_like(self, array: Matrix, number: float) -> Matrix:
        """An array of the same shape that holds one number."""
        return self._xp.full(array.shape, number, self.dtype)

    def arange(self, length: int) -> Matrix:
        """The vector 0, 1, 2, … in floats."""
        return self._xp.arange(length, dtype=self.dtype)

    def row_sums(self, array: Matrix) -> Matrix:
        """A matrix's sums as a column, or a vector's sum."""
        if array.ndim == 1 or self._xp is np:
            return array.sum(axis=-1, keepdims=array.ndim > 1)
        return sums.row_sums(array)[:, None]

    def row_maxima(self, array: Matrix) -> Matrix:
        """The same for the largest entries."""
        return array.max(axis=-1, keepdims=array.ndim > 1)

    def column_sums(self, matrix: Matrix) -> Matrix:
        """The sum of a matrix's rows, as a vector."""
        return sums.column_sums(matrix)

    def column_maxima(self, matrix: Matrix) -> Matrix:
        """The largest entry in each column of a shared matrix."""
        return matrix.max(axis=0)

    def total(self, matrix: Matrix) -> Matrix:
        """The sum of a shared matrix's entries."""
        return self.row_sums(self.column_sums(matrix))

    def column_products(self, left: Matrix, right: Matrix) -> Matrix:
        """`left.T @ right`."""
        return sums.column_products(left, right)

    def matmul(self, left: Matrix, right: Matrix) -> Matrix:
        """`left @ right`, for a shared `right`."""
        return sums.matmul(left, right)

    def transposed(self, array: Matrix) -> Matrix:
        """The transpose of a shared matrix, or a vector as a column."""
        return array.T if array.ndim > 1 else array[:, None]

    def block(self, matrix: Matrix, number: Matrix, height: int) -> Matrix:
        """One of the blocks of rows that a shared matrix is stacked from. `repeat` numbers them."""
        return matrix.reshape(-1, height, matrix.shape[1])[number]

    def on_diagonal(self, length: int) -> Matrix:
        """The identity matrix as flags."""
        return (index := self.arange(length)) == self.transposed(index)

    def diagonal(self, matrix: Matrix) -> Matrix:
        """The diagonal of a shared matrix, as a vector."""
        return self._xp.diagonal(matrix)

    def inverse(self, matrix: Matrix) -> Matrix:
        """The inverse of a positive definite matrix."""
        return algebra.definite_inverse(self._xp, matrix)

    def eigh(self, matrix: Matrix) -> tuple[Matrix, Matrix]:
        """The eigenvalues of a positive semidefinite matrix in any order, and its eigenvectors."""
        return self._xp.linalg.eigh(matrix)

    def solve(self, rhs: Matrix, normal: Matrix) -> Matrix:
        """The least-norm A with `A @ normal = rhs`, for a positive semidefinite `normal`."""
        return algebra.solve(self._xp, rhs, normal, self._xp.ones((), self.dtype))

    def repeat(self, count: int, body: Callable[[Matrix, Carry], Carry], carry: Carry) -> Carry:
        """`carry = body(i, carry)` for each i below `count`. The carry is shared arrays."""
        return repeat(self._xp, count, body, carry)


def repeat(xp: ModuleType, count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`carry = body(i, carry)` for each i below `count`, with `body` compiled once."""
    if xp is np:
        return functools.reduce(lambda carry, i: body(i, carry), range(count), carry)
    # Inside a caller's `shard_map`, a carry must vary over the same axes from start to end.
    carry = alike(carry)
    return jax.lax.fori_loop(0, count, lambda i, now: varying_like(body(i, now), now), carry)


def run(rows: tuple, shared: tuple, *, step: Step, xp: ModuleType = jnp) -> tuple[tuple, Any]:
    """A step in plain NumPy or JAX."""
    dtype = jax.tree.leaves((rows, shared))[0].dtype
    if xp is not np:
        rows, shared = alike(jax.tree.map(jnp.asarray, (rows, shared)))
    with jax.numpy_rank_promotion("allow"):
        results = step(Algebra(xp, dtype), rows, shared)
    return jax.tree.map(lambda array: xp.asarray(array, dtype), results)


def result_shapes(step: Step, rows: tuple, shared: tuple) -> tuple[tuple, Any]:
    """The shapes and types of a step's results, without the cost of tracing it."""
    leaves, tree = jax.tree.flatten((rows, shared))
    shapes = tuple((1, a.shape[1]) if i < len(rows) else a.shape for i, a in enumerate(leaves))
    made, others = _results_for_one_row(step, tree, shapes, dtype := leaves[0].dtype)
    return tuple(jax.ShapeDtypeStruct((len(rows[0]), m.shape[1]), dtype) for m in made), others


@functools.lru_cache(maxsize=1024)
def _results_for_one_row(
    step: Step, tree: jax.tree_util.PyTreeDef, shapes: tuple[tuple[int, ...], ...], dtype: np.dtype
) -> tuple[tuple, Any]:
    rows, shared = jax.tree.unflatten(tree, [np.ones(shape, dtype) for shape in shapes])
    with np.errstate(all="ignore"):
        results = step(_Rehearsal(np, dtype), rows, shared)
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(np.shape(array), dtype), results)


class _Rehearsal(Algebra):
    """It gives arrays of the right shapes, and skips whatever is slow or could fail."""

    def column_sums(self, matrix: Matrix) -> Matrix:
        return matrix[0]

    def inverse(self, matrix: Matrix) -> Matrix:
        return matrix

    def eigh(self, matrix: Matrix) -> tuple[Matrix, Matrix]:
        return matrix[0], matrix

    def solve(self, rhs: Matrix, normal: Matrix) -> Matrix:
        return rhs

    def repeat(self, count: int, body: Callable[[Matrix, Carry], Carry], carry: Carry) -> Carry:
        return carry
