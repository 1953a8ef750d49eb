"""The generated kernels as functions of JAX arrays."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxmttkrp._backends import portable
from jaxmttkrp._backends.llvm import (
    compiler,
    elementwise,
    formulas,
    long_factors,
    matmul,
    nonnegative,
    slice_fits,
    sparse,
    update,
)
from jaxmttkrp._backends.llvm.bands import Bands
from jaxmttkrp._backends.llvm.calls import Sized, call
from jaxmttkrp._backends.llvm.layout import Memo
from jaxmttkrp._backends.llvm.traversal import Output
from jaxmttkrp._dense import algebra
from jaxmttkrp._dense.hals import hals as portable_hals
from jaxmttkrp._dense.sums import column_sums
from jaxmttkrp._plumbing.formula import Formula
from jaxmttkrp._schedule.layout import Core, Dense, Keys, Pass
from jaxmttkrp._schedule.packing import PIECE
from jaxmttkrp._util.arrays import Factors, is_padding

# The rows of a factor that is larger than this are prefetched.
_NEAR_BYTES = 1 << 20
# Beyond this they come from main memory, and are prefetched into the L2 cache, which can have more
# misses outstanding than L1.
_CACHED_BYTES = 1 << 25


def mttkrp(core: Core, factors: Factors, formula: Formula | None, mode: int) -> Array:
    """The MTTKRP, with `formula(value, model)` in place of each value if one is given."""
    one, other = core.passes[mode], factors[mode - 1]
    if formula is not None and not _fuses(formula, one, other):
        one, formula = _reweighted(core, factors, formula, mode), None
    first, out = one.parts[0], _like(other, core.shape[mode])
    if isinstance(first, Keys):
        return call(sparse.expand_keys, [out], [first.indices, dict(enumerate(factors[:mode]))])[0]
    if isinstance(first, Dense):
        return _multiply_dense(first.values, other, factors, formula, mode)
    bands = None
    if formula is None or not formula.reads_model:
        factors = [None if m == mode else factor for m, factor in enumerate(factors)]
        if len(factors) == 2:
            bands = Bands.plan(first, other, compiler.host().cache_bytes)
    results = [_output(out, one), None, bands]
    return _visit(sparse.mttkrp, results, one, factors, mode, formula)[0].rows


def mttkrp_with_memo(
    core: Core, factors: Factors, memo: Memo | None, mode: int
) -> tuple[Array, Memo]:
    """The MTTKRP, which reads its segments' sums from a memo, or else makes one."""
    one, other = core.passes[mode], factors[mode - 1]
    memo = memo or Memo(_like(other, len(one.parts[-1].numbers)), jnp.zeros((), other.dtype))
    results = [_output(_like(other, core.shape[mode]), one), memo, None]
    out, memo, _ = _visit(sparse.mttkrp, results, one, factors, mode, None)
    return out.rows, memo._replace(known=jnp.ones_like(memo.known))


def entry_sum(core: Core, factors: Factors, formula: Formula) -> Array:
    """The sum of `formula(value, model)` over the stored entries."""
    one, dtype = core.passes[0], factors[0].dtype
    if not _fuses(formula, one, factors[0]):
        return portable.sum_of_values(
            lax.optimization_barrier(_reweighted(core, factors, formula, 0))
        )
    if isinstance(first := one.parts[0], Dense):
        sums = _dense_row_sums(first.values, factors, formula, 0)
    else:
        per_task = ShapeDtypeStruct((len(first.tasks),), dtype)
        sums = _visit(sparse.entry_sums, [per_task], one, factors, 0, formula)[0]
    return column_sums(sums.reshape(-1, 1))[0]


def slice_moments(
    core: Core, means: Factors, variances: Factors, scale: Array, mode: int
) -> tuple[Array, ...]:
    """See `slice_sums.slice_moments`."""
    one, given = core.passes[mode], {m: v for m, v in enumerate(variances) if v is not None}
    outs = (_output(_like(means[mode], core.shape[mode]), one),) * 3
    (outs,) = _visit(slice_fits.slice_moments, [outs], one, means, mode, given, scale)
    return tuple(out.rows for out in outs)


def slice_squares(core: Core, factors: Factors, mode: int) -> Array:
    """See `slice_sums.slice_squares`."""
    one, column = core.passes[mode], ShapeDtypeStruct((core.shape[mode], 1), factors[mode].dtype)
    if isinstance(first := one.parts[0], Dense):
        square = Formula.of(lambda _, model: model * model, column.dtype)
        return _dense_row_sums(first.values, factors, square, mode)
    return _visit(slice_fits.slice_squares, [_output(column, one)], one, factors, mode)[0].rows


def least_squares(
    rhs: Array, normal: Array, weights: Array, unit: Array, overshoot: algebra.Overshoot | None
) -> algebra.Solution:
    """See `algebra.least_squares`."""
    rows, rank = rhs.shape
    if rank > update.LARGEST_RANK:
        return algebra.least_squares(rhs, normal, weights, unit, overshoot)
    width = rank + -rank % max(compiler.host().lanes(rhs.dtype), 8)
    # Each task has sums of its own, so it must have enough rows to repay adding those up.
    tasks = int(np.clip(rows // max(256, 4 * width, 2**18 // width**2), 1, 64))

    def empty(*shape: int, dtype: Any = rhs.dtype, open_axes: int = 0) -> Any:
        return Sized(ShapeDtypeStruct(shape, dtype), open_axes)

    # The factor is written over an array that the caller has no more use for.
    reused, beyond = (
        (rhs, None) if overshoot is None else (overshoot.columns, (rhs, overshoot.beta))
    )
    solution = algebra.Solution(empty(rank), reused, empty(rank, rank), empty())
    scratch = update.Scratch(
        root=empty(width, width),
        work=empty(width, width),
        stages=empty(2, width, update.stride(width)),
        stage_count=empty(dtype=np.int32),
        triangular=empty(dtype=np.int32),
        scales=empty(width),
        offsets=empty(width),
        kept=empty(width),
        pulled=empty(width),
        sums=empty(tasks, width + 1, width, dtype=np.float64, open_axes=1),
    )
    return call(
        update.least_squares, [solution, scratch], [Sized(normal, 0), weights, unit, beyond]
    )[0]


def map_columns(arrays: Sequence[Array], formula: Formula) -> tuple[Array, Array]:
    """See `Backend.map_columns`."""
    (rows, rank), dtype = arrays[0].shape, arrays[0].dtype
    if not formulas.is_compilable(formula, dtype):
        return portable.map_columns(arrays, formula)
    shapes = (rows, rank), (rank,), (-(-rows // elementwise.ROWS_PER_TASK), rank)
    results = [ShapeDtypeStruct(shape, dtype) for shape in shapes]
    out, sums, _ = call(elementwise.map_columns, results, [list(arrays), formula])
    return out, sums


def hals(guess: Array, rhs: Array, normal: Array, passes: int) -> Array:
    """See `hals.hals`."""
    if len(normal) > update.LARGEST_RANK:
        return jnp.asarray(portable_hals(guess, rhs, normal, passes))
    return call(nonnegative.hals, [guess], [rhs, Sized(normal, 0), np.int32(passes)])[0]


def uniform(rows: int, seed: Array, column_words: Array, scale: Array) -> Array:
    """See `hashing.uniform`."""
    out = ShapeDtypeStruct((rows, len(column_words)), scale.dtype)
    return call(long_factors.uniform, [out], [seed, column_words, scale])[0]


def times(factor: Array, square: Array) -> Array:
    """`factor @ square`, in the memory of `factor`."""
    return call(long_factors.times, [factor], [square])[0]


def _like(matrix: Any, rows: int) -> ShapeDtypeStruct:
    return ShapeDtypeStruct((rows, matrix.shape[1]), matrix.dtype)


def _output(rows: ShapeDtypeStruct, one: Pass) -> Output:
    return Output(rows, _like(rows, len(one.piece_bundles)))


def _multiply_dense(
    matrix: Array, right: Array, factors: Factors, formula: Formula | None, mode: int
) -> Array:
    """The matrix, reweighted by the formula under the model of `factors`, times `right`."""
    out, entrywise = ShapeDtypeStruct((matrix.shape[1], right.shape[1]), right.dtype), None
    if formula is not None:
        panels = portable.in_panels(factors[1 - mode], matrix).swapaxes(1, 2)
        transposed = jnp.pad(panels, ((0, 0), (0, 0), (0, PIECE - matrix.shape[2])))
        entrywise = matmul.Entrywise(formula, factors[mode], transposed)
    partial = Sized(ShapeDtypeStruct((len(matrix), *out.shape), out.dtype), 2)
    return call(matmul.multiply_dense, [out, partial], [Sized(matrix, 3), right, entrywise])[0]


def _dense_row_sums(matrix: Array, factors: Factors, formula: Formula, mode: int) -> Array:
    """A column with each row's sum of `formula(value, model)`."""
    ones = jnp.ones_like(factors[1 - mode], shape=(len(factors[1 - mode]), 1))
    return _multiply_dense(matrix, ones, factors, formula, mode)


def _fuses(formula: Formula, one: Pass, factor: Array) -> bool:
    """Whether one visit can sample the model and sum. A sparse pass needs a row in registers."""
    host = compiler.host()
    fits = factor.shape[1] * factor.dtype.itemsize <= host.vector_bytes * host.registers // 2
    fits = fits or isinstance(one.parts[0], Dense) or not formula.reads_model
    return fits and formulas.is_compilable(formula, factor.dtype)


def _reweighted(core: Core, factors: Factors, formula: Formula, mode: int) -> Pass:
    """As `portable.reweighted`: a kernel samples the model, and XLA applies the formula."""
    one = core.passes[mode].in_floats(factors[mode - 1].dtype)
    if isinstance(one.parts[0], Dense):
        return portable.reweighted(core, factors, mode, formula)
    zeros = tuple(jnp.zeros_like(part.values) for part in one.parts)
    (models,) = _visit(sparse.sample, [zeros], one, factors, mode)
    parts = (
        dataclasses.replace(p, values=jnp.where(is_padding(p.values), 0, formula(p.values, model)))
        for p, model in zip(one.parts, models, strict=True)
    )
    return dataclasses.replace(one, parts=tuple(parts))


def _visit(
    kernel: Callable[..., None],
    results: list[Any],
    one: Pass,
    factors: Factors,
    mode: int,
    *more: Any,
) -> Any:
    """The results of a sparse kernel.

    The kernel sees the modes numbered from the output's to the leaf, so one serves every mode.
    """
    leaf = one.parts[-1].indices
    order = sorted(range(len(factors)), key=lambda m: (m != mode, m in leaf))

    def renumbered(by_mode: Any) -> Any:
        if not isinstance(by_mode, dict):
            return by_mode
        return {order.index(m): array for m, array in by_mode.items()}

    given = {m: factor for m, factor in enumerate(factors) if factor is not None}
    one, given, more = jax.tree.map(
        renumbered, (one, given, more), is_leaf=lambda node: isinstance(node, dict)
    )
    sizes = {m: f.size * f.dtype.itemsize for m, f in sorted(given.items()) if m}
    far = tuple((m, 1 + (n > _CACHED_BYTES)) for m, n in sizes.items() if n > _NEAR_BYTES)
    return call(kernel, results, [one, given, *more], prefetched=far)
