"""The `llvm` back end: CPU kernels that are generated for each order, rank and precision.

From the bottom up: `language`, `rows` and `buffers` write LLVM IR; `ffi`, `threads` and `compiler`
make it something that XLA calls; `kernels` wraps the kernels for JAX. docs/cpu.md lists them.
"""

import functools
import importlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._backends import portable
from jaxmttkrp._backends.llvm.costs import KernelCosts
from jaxmttkrp._backends.llvm.layout import Memo, shared_leaf
from jaxmttkrp._backends.protocol import Backend
from jaxmttkrp._dense import algebra, rowwise, sums
from jaxmttkrp._dense.hals import hals
from jaxmttkrp._dense.kronecker import Window
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._plumbing import workarounds
from jaxmttkrp._plumbing.formula import EntryFunction, Formula
from jaxmttkrp._plumbing.opaque import opaque
from jaxmttkrp._schedule.costs import Costs
from jaxmttkrp._schedule.layout import Core, Dense, Pass
from jaxmttkrp._schedule.merging import pack_dense
from jaxmttkrp._schedule.packing import PIECE
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.arrays import Array, Factors
from jaxmttkrp._util.libraries import require

COSTS = KernelCosts()
# For a factor with this many entries, it pays to compile kernels for a run's start and end.
LONG_FACTOR = 1 << 23


class Llvm(Backend):
    automatic = optional = True
    ttmc_term_bytes = 1 << 17  # they go on the stack

    def unsuited(self, device: jax.Device) -> str | None:
        return (
            None
            if device.platform == "cpu" and os.name == "posix"
            else "a CPU under Linux or macOS"
        )

    def costs(self, platform: str) -> Costs:
        return COSTS

    def compiler_options(self, costs: Costs) -> dict[str, int]:
        return workarounds.quick_compiling()

    def mode_order(
        self, mode: int, shape: Sequence[int], fibers: np.ndarray, nnz: int
    ) -> tuple[int, ...]:
        best = super().mode_order(mode, shape, fibers, nnz)
        natural = (mode, *(m for m in range(len(shape)) if m != mode))
        # The natural order sorts fastest. It runs as fast if it has about as few fibers, or if
        # nearly all fibers are one nonzero anyway.
        fewest = fibers[best[-1]]
        runs_alike = fibers[natural[-1]] < 1.1 * fewest or fewest > 0.8 * nnz
        return natural if runs_alike and nnz >= COSTS.many_nonzeros else best

    def survey(self, entries: Entries) -> tuple[int, np.ndarray]:
        if len(entries.values) >= COSTS.many_nonzeros:
            return _module("survey").survey(entries)
        return super().survey(entries)

    def sorting_bytes(self, shape: Sequence[int], nnz: int, value_bytes: int) -> int:
        # The sorted records are freed before mode 0 is packed, so only the amount by which they
        # exceed that mode's pass counts.
        return nnz * (4 + value_bytes)

    def passes(
        self,
        shards: Sequence[Entries],
        orders: Sequence[tuple[int, ...]],
        fibers: np.ndarray,
        format: Format,
        costs: Costs,
        placement: Placement,
    ) -> Iterator[list[Pass]]:
        builder = _module("building").PassBuilder(shards, fibers, format, costs, placement)
        leaves = [modes[-1] for modes in orders]
        return (builder.passes(modes, leaves.count(modes[-1]) > 1) for modes in orders)

    def pack_dense(self, matrix: Entries, mode: int) -> Dense:
        # A panel is one running sum, and its rows are read in pairs of the widest vectors.
        return pack_dense(matrix, mode, panel=PIECE, multiple=32)

    def mttkrp(self, core: Core, factors: Factors, mode: int) -> Array:
        return self.reweighted_mttkrp(core, factors, mode, None)

    def mttkrp_in_sweep(
        self, core: Core, factors: Factors, mode: int, memo: Any, alone: Callable[..., Array]
    ) -> tuple[Array, Any]:
        leaf, *later = map(shared_leaf, core.passes[mode : mode + 2])
        earlier = (memo or {}).get(leaf)
        if leaf is None or (earlier is None and leaf not in later):
            return alone(core, factors), None
        rank, dtype = factors[leaf].shape[1], factors[leaf].dtype
        shapes = (core.shape[mode], rank), (len(core.passes[mode].parts[-1].numbers), rank), ()
        out, memo_sums, known = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
        product, memo = _generated(
            functools.partial(_module("kernels").mttkrp_with_memo, mode=mode),
            lambda *args: (
                alone(*args[:2]),
                Memo(jnp.zeros_like(memo_sums), jnp.zeros_like(known)),
            ),
            (core, [None if m == mode else f for m, f in enumerate(factors)], earlier),
            (out, Memo(memo_sums, known)),
        )
        return product, {leaf: memo}

    def reweighted_mttkrp(
        self, core: Core, factors: Factors, mode: int, function: EntryFunction | None
    ) -> Array:
        other = factors[mode - 1]
        return _generated(
            functools.partial(_module("kernels").mttkrp, mode=mode),
            lambda core, factors, function: portable.mttkrp(core, factors, mode, function),
            (core, list(factors), function),
            jax.ShapeDtypeStruct((core.shape[mode], other.shape[1]), other.dtype),
        )

    def entry_sum(self, core: Core, factors: Factors, function: EntryFunction) -> Array:
        total = jax.ShapeDtypeStruct((), factors[0].dtype)
        return _generated(
            _module("kernels").entry_sum, portable.entry_sum, (core, factors, function), total
        )

    def ttmc(self, core: Core, factors: Factors, mode: int, window: Window) -> Array:
        size, given = window.size, [factor for factor in factors if factor is not None]
        return _generated(
            functools.partial(_module("ttmc").ttmc, mode=mode, size=size),
            lambda core, factors, a, b: portable.ttmc(core, factors, mode, Window(a, b, size)),
            (core, list(factors), window.start, window.stop),
            jax.ShapeDtypeStruct((size, math.prod(f.shape[1] for f in given)), given[0].dtype),
        )

    def wide_gram(self, matrix: Array) -> Array:
        square = jax.ShapeDtypeStruct((matrix.shape[1],) * 2, matrix.dtype)
        return _generated(_module("gram").gram, super().wide_gram, (matrix,), square)

    def slice_moments(
        self,
        core: Core,
        means: Factors,
        variances: Factors,
        scale: Array,
        mode: int,
        composed: Callable[..., tuple[Array, Array, Array]],
    ) -> tuple[Array, Array, Array]:
        args = core, means, variances, scale
        if isinstance(core.passes[mode].parts[0], Dense) or _is_too_wide(means[mode]):
            return composed(*args)
        fast = functools.partial(_module("kernels").slice_moments, mode=mode)
        return _generated(fast, composed, args, (means[mode],) * 3)

    def slice_squares(
        self, core: Core, factors: Factors, mode: int, composed: Callable[..., Array]
    ) -> Array:
        if _is_too_wide(factors[mode]):
            return composed(core, factors)
        fast = functools.partial(_module("kernels").slice_squares, mode=mode)
        column = jax.ShapeDtypeStruct((core.shape[mode], 1), factors[mode].dtype)
        return _generated(fast, composed, (core, factors), column)

    def model_at(self, costs: Costs, factors: Factors, indices: Sequence[Array]) -> Array:
        plain = functools.partial(super().model_at, costs)
        values = jax.ShapeDtypeStruct(indices[0].shape, factors[0].dtype)
        return _generated(_module("samples").model_at, plain, (factors, indices), values)

    def lookup_tables(self, factor: Array, counts: Array, slots: int) -> tuple[Array, Array]:
        samples, plain = _module("samples"), functools.partial(super().lookup_tables, slots=slots)
        fast = functools.partial(samples.lookup_tables, slots=slots)
        return _generated(fast, plain, (factor, counts), samples.table_shapes(factor, slots))

    def draw(self, tables: Sequence[Array], words: Array, number: Array, count: int) -> list[Array]:
        samples, plain = _module("samples"), functools.partial(super().draw, count=count)
        fast = functools.partial(samples.draw, count=count)
        return _generated(fast, plain, (tables, words, number), samples.drawn_shapes(tables, count))

    def add_gradients(
        self, totals: dict[int, Array], factors: Factors, indices: Sequence[Array], weights: Array
    ) -> dict[int, Array]:
        args = totals, factors, indices, weights
        return _generated(_module("samples").add_gradients, super().add_gradients, args, totals)

    def dense_step(self, step: rowwise.Step, rows: tuple, shared: tuple) -> tuple[tuple, Any]:
        fast, plain = (functools.partial(m.run, step=step) for m in (_module("steps"), rowwise))
        return _generated(fast, plain, (rows, shared), rowwise.result_shapes(step, rows, shared))

    def least_squares(self, costs: Costs, *args: Any) -> algebra.Solution:
        rhs, normal, weights, unit, _ = args
        like = algebra.Solution(weights, rhs, normal, unit)
        return _generated(_module("kernels").least_squares, algebra.least_squares, args, like)

    def normalised(self, factor: Array, weights: Array) -> tuple[Array, Array, Array]:
        # Solving with the identity wastes a product, but spares compiling another kernel.
        identity, unit = jnp.eye(len(weights), dtype=factor.dtype), jnp.max(jnp.abs(weights))
        unit = jnp.where(unit > 0, unit, 1)
        found = self.least_squares(COSTS, factor, identity, weights / unit, unit, None)
        return found.weights * unit, found.columns, found.gram

    def map_columns(
        self, function: Callable[..., Array], arrays: Sequence[Array]
    ) -> tuple[Array, Array]:
        first, formula = arrays[0], Formula.of(function, arrays[0].dtype, len(arrays))
        like = first, jax.ShapeDtypeStruct(first.shape[1:], first.dtype)
        return _generated(
            _module("kernels").map_columns, portable.map_columns, (arrays, formula), like
        )

    def uniform(self, rows: int, seed: Array, column_words: Array, scale: Array) -> Array:
        plain = functools.partial(super().uniform, rows)
        out = jax.ShapeDtypeStruct((rows, len(column_words)), scale.dtype)
        if out.size < LONG_FACTOR:
            return plain(seed, column_words, scale)
        fast = functools.partial(_module("kernels").uniform, rows)
        return _generated(fast, plain, (seed, column_words, scale), out)

    def times(self, factor: Array, square: Array) -> Array:
        if factor.size < LONG_FACTOR or len(square) > len(factor):
            return sums.matmul(factor, square)
        return _generated(_module("kernels").times, sums.matmul, (factor, square), factor)

    def hals(self, guess: Array, rhs: Array, normal: Array, passes: int) -> Array:
        fast, plain = (functools.partial(f, passes=passes) for f in (_module("kernels").hals, hals))
        return _generated(fast, plain, (guess, rhs, normal), guess)


def _is_too_wide(factor: Array) -> bool:
    """Whether a rank is beyond the kernels whose code grows with it."""
    return factor.shape[1] > _module("steps").WIDEST


def _module(name: str) -> Any:
    """Imported late, so that the table of back ends can be read without llvmlite."""
    require("llvmlite.binding", "the llvm back end", "llvmlite")
    return importlib.import_module(f"{__name__}.{name}")


def _generated(fast: Callable[..., Any], plain: Callable[..., Any], args: Any, like: Any) -> Any:
    return opaque(fast, plain, args, like, platform="cpu")


BACKEND = Llvm()
