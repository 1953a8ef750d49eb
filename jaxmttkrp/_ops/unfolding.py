"""The TTMc of a schedule as a matrix, whole or in parts. Like `ops`, it sees a single shard.

The matrix has a row for each index of its mode, and a column for each choice of one column from
every other factor, the last factor's varying fastest.
"""

import math

import jax
import numpy as np

from jaxmttkrp._backends import backend_named
from jaxmttkrp._dense.gathers import take
from jaxmttkrp._dense.kronecker import ColumnBlocks, Window, row_kronecker
from jaxmttkrp._ops import ops, rules
from jaxmttkrp._ops.passes import backend_of, group_of, over_shards
from jaxmttkrp._plumbing.opaque import opaque
from jaxmttkrp._schedule.layout import Core, Schedule
from jaxmttkrp._util.arrays import Array, Factors

# With merged modes, the kernel needs a temporary with a row per key. If that would exceed this
# size, the TTMc is computed by blocks of columns instead.
_MERGED_BYTES = 1 << 27


class Unfolding:
    """The TTMc in one mode. `factors[mode]` is not read.

    Attributes:
        shape: that of the matrix.
        blocks: the matrix by blocks of columns, which every back end can make.
        has_kernel: whether a kernel of its own makes the matrix, and so `rows` can be called.
    """

    def __init__(self, s: Schedule, factors: Factors, mode: int) -> None:
        self._s, self._mode = s, mode
        self._factors: Factors = [None if m == mode else factor for m, factor in enumerate(factors)]
        self._ranks = [1 if factor is None else factor.shape[1] for factor in self._factors]
        self._group = group_of(s, mode)
        self.shape = s.shape[mode], math.prod(self._ranks)
        self.blocks = ColumnBlocks(lambda f: ops.mttkrp(s, f, mode), self._factors, mode)
        self.has_kernel = self._kernel_fits()
        if self.has_kernel:
            self._last_pass = self._before_the_last_pass()

    def whole(self) -> Array:
        """The matrix."""
        return self.rows(_all_rows(self.shape[0])) if self.has_kernel else self.blocks.joined()

    def rows(self, window: Window) -> Array:
        """Some rows of the matrix."""
        s, rows = self._s, _core_ttmc(*self._last_pass, window)
        # The kernels order the columns by groups of merged modes, with the mode's own group first.
        groups = [s._groups[self._group], *(g for g in s._groups if self._mode not in g)]
        modes = [m for group in groups for m in group]
        rows = rows.reshape(-1, *(self._ranks[m] for m in modes))
        rows = rows.transpose(0, *(1 + np.argsort(modes))).reshape(len(rows), -1)
        return over_shards(s, rows)

    def _kernel_fits(self) -> bool:
        s = self._s
        widths = [math.prod(self._ranks[m] for m in modes) for modes in s._groups]
        widths[self._group] = self.shape[1] // widths[self._group]
        merged = [group for group, merge in enumerate(s._merges) if merge is not None]
        numbers = sum(s._core.shape[group] * widths[group] for group in merged)
        term = sum(self._ranks) + sum(widths[group] for group in merged)
        fits = term * s.dtype.itemsize <= backend_of(s).ttmc_term_bytes
        return fits and numbers * s.dtype.itemsize <= _MERGED_BYTES

    def _before_the_last_pass(self) -> tuple[Core, Factors, int]:
        """The arguments of the pass that gives rows of the result, which all windows share."""
        s, own, factors = self._s, self._group, self._factors

        def merged(modes: tuple[int, ...], merge: Core | None) -> Array:
            if merge is None:
                return factors[modes[0]]
            keys = merge.passes[-1].parts[0].indices
            return row_kronecker(take(factors[m], keys[i]) for i, m in enumerate(modes))

        pairs = zip(s._groups, s._merges, strict=True)
        by_group = [None if g == own else merged(*pair) for g, pair in enumerate(pairs)]
        if (merge := s._merges[own]) is None:
            return s._core, by_group, own
        partial = _core_ttmc(s._core, by_group, own, _all_rows(s._core.shape[own]))
        modes = s._groups[own]
        return merge, [*(factors[m] for m in modes), partial], modes.index(self._mode)


def wide_gram(s: Schedule, matrix: Array) -> Array:
    """The inner products of the columns of a matrix that fits in the cache."""
    return backend_of(s).wide_gram(matrix)


def _all_rows(length: int) -> Window:
    return Window(np.int32(0), np.int32(length), length)


def _core_ttmc(core: Core, factors: Factors, mode: int, window: Window) -> Array:
    """A back end's kernel, with the derivatives of the MTTKRPs that give the same numbers."""
    size, given = window.size, [factor for factor in factors if factor is not None]
    if len(given) == 1 and size == core.shape[mode]:
        return rules.mttkrp(core, factors, mode)

    def fast(core: Core, factors: Factors, ends: tuple[Array, Array]) -> Array:
        backend = backend_named(core.backend)
        return backend.ttmc(rules.filled(core, mode), factors, mode, Window(*ends, size))

    def plain(core: Core, factors: Factors, ends: tuple[Array, Array]) -> Array:
        blocks = ColumnBlocks(lambda f: rules.mttkrp(core, f, mode), factors, mode)
        return Window(*ends, size).of(blocks.joined())

    like = jax.ShapeDtypeStruct((size, math.prod(f.shape[1] for f in given)), given[0].dtype)
    return opaque(fast, plain, (core, factors, window[:2]), like)
