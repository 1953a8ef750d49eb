"""Dense products and long sums that keep their precision, for JAX and NumPy arrays.

On a CPU, XLA adds along a long axis with one running sum in some shapes, and in float32 that drifts
by 1e-3 over 200,000 equal terms. So sums there run over short panels, whose results are then
added. On a GPU its sums are trees already, and each step of a loop would be a launch.

They also round alike on any number of threads, which XLA's own long sums do not.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmttkrp._plumbing import workarounds
from jaxmttkrp._util.arrays import Array

EXACT = lax.Precision.HIGHEST  # a GPU would otherwise multiply float32 matrices in TF32
_PANEL = 256
# The numbers in a block that stays in the cache.
_BLOCK = 1 << 16
# XLA itself sums a matrix of at least _WIDE columns in blocks, which is accurate enough up to
# _FEW_ROWS rows.
_WIDE, _FEW_ROWS = 4, 1 << 16
# XLA uses one thread for a sum of up to _FEW_TERMS terms, and for a product of matrices with up to
# _FEW_ENTRIES entries.
_FEW_TERMS, _FEW_ENTRIES = 1 << 14, 1 << 12


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision=EXACT)


def times_in_blocks(factor: Array, square: Array) -> Array:
    """`factor @ square`. A large product goes block by block, and so can take `factor`'s memory."""
    size = max(_BLOCK // len(square), 1)
    if isinstance(factor, np.ndarray) or len(factor) < 64 * size:
        return matmul(factor, square)

    def rewrite(factor: Array, start: int | Array, rows: int) -> Array:
        block = matmul(lax.dynamic_slice_in_dim(factor, start, rows), square)
        return lax.dynamic_update_slice_in_dim(factor, block, start, 0)

    blocks, rest = divmod(len(factor), size)
    factor = lax.fori_loop(0, blocks, lambda number, now: rewrite(now, number * size, size), factor)
    return rewrite(factor, blocks * size, rest)


def column_products(left: Array, right: Array) -> Array:
    """`left.T @ right`."""
    if isinstance(left, np.ndarray) or left.size <= _FEW_ENTRIES:
        return matmul(left.T, right)
    return lax.platform_dependent(
        left, right, cpu=_column_products_on_cpu, default=lambda a, b: matmul(a.T, b)
    )


def gram(factor: Array, repeatable: bool = True) -> Array:
    """The inner products of a matrix's columns.

    `repeatable=False` saves a copy, but the rounding may then depend on the number of threads.
    """
    if isinstance(factor, np.ndarray):
        return factor.T @ factor
    product = _repeatable_gram if repeatable else lambda rows: matmul(rows.T, rows)
    if factor.dtype == np.float64 or len(factor) <= _PANEL:
        return product(factor)
    on_cpu = functools.partial(_gram_on_cpu, product)
    return lax.platform_dependent(factor, cpu=on_cpu, default=gram_by_batch)


def gram_by_batch(factor: Array) -> Array:
    """`gram` as one batch of products."""
    return _products(_batch(factor, factor.shape[1])).sum(0)


def summed(terms: Array) -> Array:
    """The sum over axis 0, without panels: for few terms, or where accuracy matters little."""
    if isinstance(terms, np.ndarray) or terms.size <= _FEW_TERMS:
        return terms.sum(axis=0)
    return workarounds.repeatable_sum(terms)


def column_sums(matrix: Array) -> Array:
    """The sum over a matrix's rows."""
    if _is_short(matrix):
        return summed(matrix)
    return lax.platform_dependent(
        matrix, cpu=lambda m: pairwise_sum(_panels(m).sum(axis=1)), default=lambda m: m.sum(axis=0)
    )


def row_sums(terms: Array) -> Array:
    """The sum over the last axis, in a form that XLA fuses with what makes the terms."""
    return workarounds.fused_row_sums(jnp.asarray(terms))


def total(matrix: Array) -> Array:
    """The sum of a matrix's entries, in a form that lets XLA avoid storing a long matrix."""
    return column_sums(matrix if _is_short(matrix) else row_sums(matrix)[:, None]).sum()


def pairwise_sum(terms: Array) -> Array:
    """The sum over axis 0. XLA would fuse a `sum` into a matmul before it, on one core."""
    half = len(terms) // 2
    if half == 0:
        return terms[0]
    paired = pairwise_sum(terms[:half] + terms[half : 2 * half])
    return paired + terms[-1] if len(terms) % 2 else paired


@jax.custom_jvp
def _repeatable_gram(rows: Array) -> Array:
    return column_products(rows, rows)


@_repeatable_gram.defjvp
def _gram_derivative(args: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # In this form the gradient is a single product, and needs no stored transpose.
    half = matmul(args[0].T, tangents[0])
    return _repeatable_gram(*args), half + half.T


def _column_products_on_cpu(left: Array, right: Array) -> Array:
    # By panels, since a product with a stored transpose has running sums of thousands of rows.
    rank = left.shape[1]
    columns = workarounds.repeatable_transpose(_batch(left, rank))
    return workarounds.repeatable_sum(matmul(columns, _batch(right, rank)))


def _gram_on_cpu(product: Callable[[Array], Array], factor: Array) -> Array:
    if _is_short(factor):
        return product(factor)
    if factor.shape[1] < _WIDE:
        return pairwise_sum(_products(_panels(factor)))
    # One long panel at a time, since a batch of wide products takes twice as long.
    size = _FEW_ROWS // 4
    starts = jnp.arange(0, len(factor) - size + 1, size)
    products = lax.map(lambda i: product(lax.dynamic_slice_in_dim(factor, i, size)), starts)
    return pairwise_sum(products) + product(factor[len(starts) * size :])


def _products(panels: Array) -> Array:
    return jnp.einsum("pir,pis->prs", panels, panels, precision=EXACT)


def _is_short(matrix: Array) -> bool:
    rows, width = matrix.shape
    return matrix.dtype == np.float64 or rows <= (_FEW_ROWS if width >= _WIDE else _PANEL)


def _panels(matrix: Array) -> Array:
    """The rows in equal panels, of a size that needs no padded copy if there is one."""
    divisors = (size for size in range(_PANEL // 4, _PANEL) if len(matrix) % size == 0)
    return _cut(matrix, next(divisors, _PANEL))


def _batch(matrix: Array, rank: int) -> jax.Array:
    """The rows in panels so long that their products take at most a quarter of their memory."""
    return _cut(matrix, max(_PANEL, 4 * rank))


def _cut(matrix: Array, size: int) -> jax.Array:
    rows, width = matrix.shape
    return jnp.pad(matrix, ((0, -rows % size), (0, 0))).reshape(-1, size, width)
