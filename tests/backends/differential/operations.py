"""What a draw can compute, each with an oracle in float64 that shares no code with the package.

An operation has three methods:
- `inputs(x, rank, rng)` gives a list of arrays. A batch stacks several such lists.
- `run(s, inputs)` is traced, and gives a list of results.
- `oracle(x, inputs)` gives, for each result, the right value and the size of the terms that it
  sums. An entry may be off by a few roundings of that size.
"""

import dataclasses
import itertools
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import jaxmttkrp as jm
from jaxmttkrp._dense import sampling
from jaxmttkrp._dense.algebra import Overshoot, damping
from jaxmttkrp._dense.kronecker import Window
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.unfolding import Unfolding, wide_gram
from jaxmttkrp._solvers import starts

# Each is continuous in the model `m`, and has a slope of a few units at most.
FORMULAS = {
    "compiled": lambda xp, c: lambda x, m: xp.where(x > 0, x / xp.maximum(abs(m), c), c - m),
    "values only": lambda xp, c: lambda x, m: xp.sqrt(abs(x)) - c,
    "not compiled": lambda xp, c: lambda x, m: x * xp.arctan(c * m),
}


def _rows(x, factors, skip=None):
    """The product of each nonzero's factor rows."""
    return np.prod([f[x.coords[:, m]] for m, f in enumerate(factors) if m != skip], axis=0)


def _mttkrp(x, factors, mode, values=None, sizes=None):
    values, rows = x.values if values is None else values, _rows(x, factors, mode)
    places, shape = (x.coords[:, mode], np.arange(x.nnz)), (x.shape[mode], x.nnz)
    signed, absolute = (
        scipy.sparse.csr_array((weights.astype(float), places), shape)
        for weights in (values, abs(values) if sizes is None else sizes)
    )
    return signed @ rows, absolute @ abs(rows)


def _factors(x, rank, rng):
    """Factors of both signs, whose model is about 1."""
    return [rng.uniform(-1.7, 1.7, (n, rank)) * rank ** (-0.5 / x.ndim) for n in x.shape]


class Mttkrp:
    """The MTTKRP in mode 0."""

    inputs = staticmethod(_factors)

    def run(self, s, factors):
        return [ops.mttkrp(s, factors, 0)]

    def oracle(self, x, factors):
        return [_mttkrp(x, factors, 0)]


class Sweep:
    """The MTTKRP in every mode, with each mode's factor replaced after its turn, as in ALS."""

    def inputs(self, x, rank, rng):
        return _factors(x, rank, rng) + _factors(x, rank, rng)

    def run(self, s, factors):
        sweep = ops.Sweep(s)
        return [sweep.mttkrp(now, mode) for mode, now in self._turns(factors)]

    def oracle(self, x, factors):
        return [_mttkrp(x, now, mode) for mode, now in self._turns(factors)]

    def _turns(self, factors):
        order = len(factors) // 2
        return [(m, [*factors[order : order + m], *factors[m:order]]) for m in range(order)]


class Gradient:
    """The derivative in the last factor of mode 0's MTTKRP, which is the last mode's MTTKRP."""

    inputs = staticmethod(_factors)

    def run(self, s, factors):
        _, pull_back = jax.vjp(lambda last: ops.mttkrp(s, [*factors[:-1], last], 0), factors[-1])
        return list(pull_back(factors[0]))

    def oracle(self, x, factors):
        return [_mttkrp(x, factors, x.ndim - 1)]


class Ttmc:
    """The TTMc in the first mode and the last, each whole and as a window of its rows."""

    def inputs(self, x, rank, rng):
        # The last rank shapes a tile's rows. The one before may exceed a tile's height.
        ranks = [*[2] * (x.ndim - 2), 7, rank]
        return [rng.uniform(-1, 1, pair) for pair in zip(x.shape, ranks, strict=True)]

    def run(self, s, factors):
        results = []
        for mode in (0, len(factors) - 1):
            matrix, window = Unfolding(s, factors, mode), self._window(s.shape[mode])
            whole = matrix.whole()
            results += [whole, matrix.rows(window) if matrix.has_kernel else window.of(whole)]
        return results

    def oracle(self, x, factors):
        results = []
        for mode in (0, x.ndim - 1):
            others = [m for m in range(x.ndim) if m != mode]
            choices = np.indices([factors[m].shape[1] for m in others]).reshape(len(others), -1)
            wide = list(factors)
            for m, columns in zip(others, choices, strict=True):
                wide[m] = factors[m][:, columns]
            whole, (start, stop, size) = _mttkrp(x, wide, mode), self._window(x.shape[mode])
            padding = (0, size - (stop - start)), (0, 0)
            results += [whole, [np.pad(array[start:stop], padding) for array in whole]]
        return results

    def _window(self, length):
        return Window(np.int32(length // 8), np.int32(length // 2), length // 2 + 1)


@dataclasses.dataclass
class Entrywise:
    """The MTTKRP in mode 0 with a formula in place of each value, and the formula's sum."""

    formula: str

    def inputs(self, x, rank, rng):
        return [rng.uniform(0.5, 1, ()), *_factors(x, rank, rng)]

    def run(self, s, inputs):
        function, factors = FORMULAS[self.formula](jnp, inputs[0]), inputs[1:]
        return [ops.reweighted_mttkrp(s, factors, 0, function), ops.entry_sum(s, factors, function)]

    def oracle(self, x, inputs):
        rows = _rows(x, factors := inputs[1:])
        weights = FORMULAS[self.formula](np, inputs[0])(x.values.astype(float), rows.sum(axis=1))
        sizes = abs(weights) + abs(x.values) + 1
        # The errors of a sum's terms have both signs, and one lost term must show.
        total = weights.sum(), 10 * np.linalg.norm(sizes)
        return [_mttkrp(x, factors, 0, weights, sizes), total]


class SliceFits:
    """The sums that fit the rows of the first mode and the last. The first factor is certain."""

    def inputs(self, x, rank, rng):
        variances = [rng.random((n, rank)) * 1e-3 for n in x.shape[1:]]
        return [rng.uniform(0.5, 1, ()), *_factors(x, rank, rng), *variances]

    def run(self, s, inputs):
        means, variances = inputs[1 : len(s.shape) + 1], [None, *inputs[len(s.shape) + 1 :]]
        return [
            result
            for mode in (0, len(means) - 1)
            for result in (
                *ops.slice_moments(s, means, variances, mode, inputs[0]),
                ops.slice_squares(s, means, mode),
            )
        ]

    def oracle(self, x, inputs):
        means, variances = inputs[1 : x.ndim + 1], [0, *inputs[x.ndim + 1 :]]
        squares, ones = [mean**2 for mean in means], np.ones(x.nnz)
        model, size = _rows(x, means).sum(axis=1), abs(_rows(x, means)).sum(axis=1)
        results, columns = [], [np.ones((n, 1)) for n in x.shape]
        for mode in (0, x.ndim - 1):
            # The variance sums a product for each non-empty set of modes that give their variances.
            choices = itertools.product(*zip(squares, variances, strict=True))
            terms = [
                _mttkrp(x, [f + 0 * a for f, a in zip(choice, means, strict=True)], mode, ones)[0]
                for choice in choices
                if choice[mode] is squares[mode]
            ]
            unknown = sum(terms[1:])
            results += [
                _mttkrp(x, means, mode, x.values * inputs[0] - model, abs(x.values) + size),
                (terms[0], terms[0]),
                (unknown, unknown),
                _mttkrp(x, columns, mode, model**2, size**2),
            ]
        return results


def _row_step(xp, matrix, column, vector, square):
    rows = xp.where((matrix > 0) & ~(column < 0), xp.matmul(matrix * column, square), vector)
    ends = xp.row_sums(matrix * matrix) + xp.row_maxima(matrix)
    sums = xp.column_sums(rows), xp.column_sums(column), xp.column_products(matrix, rows)
    return (rows, ends), (*sums, xp.sqrt(abs(vector)))


class RowStep:
    """A dense step in place, in several tasks, with each kind of result."""

    def inputs(self, x, rank, rng):
        rows = 20_011 // rank
        return [rng.normal(size=shape) for shape in ((rows, rank), (rows, 1), rank, (rank, rank))]

    def run(self, s, inputs):
        made, others = ops.map_rows(s, _row_step, tuple(inputs[:2]), *inputs[2:], overwrite=1)
        return [*made, *others]

    def oracle(self, x, inputs):
        matrix, column, vector, square = inputs
        chosen = (matrix > 0) & (column >= 0)
        rows = np.where(chosen, matrix * column @ square, vector)
        sizes = np.where(chosen, abs(matrix * column) @ abs(square), abs(vector))
        squares, largest = (matrix**2).sum(1, keepdims=True), matrix.max(1, keepdims=True)
        return [
            (rows, sizes),
            (squares + largest, squares + abs(largest)),
            # Most terms are equal, so a running sum of them would drift even in float64.
            (np.array(list(map(math.fsum, rows.T))), sizes.sum(0)),
            (column.sum(0), abs(column).sum(0)),
            (matrix.T @ rows, abs(matrix.T) @ sizes),
            (abs(vector) ** 0.5, abs(vector) ** 0.5),
        ]


def _shared_step(xp, rhs, normal, singular):
    values, vectors = xp.eigh(normal)
    root = xp.matmul(vectors * xp.sqrt(values), xp.transposed(vectors))

    def exchange(number, pair):
        return pair[1], pair[0] + xp.block(rhs, number, 2)

    pair = xp.repeat(3, exchange, (xp.block(rhs, 0, 2), xp.block(rhs, 1, 2)))
    sums = xp.total(rhs * xp.arange(rhs.shape[1])), xp.column_maxima(rhs), xp.diagonal(normal)
    return [xp.inverse(normal), root, xp.solve(rhs, normal), xp.solve(rhs, singular), *pair, *sums]


class SharedStep:
    """Algebra on small matrices. The singular one has a row and a column of zeros."""

    def inputs(self, x, rank, rng):
        rhs, normal = _normal_equations(rank, rng, 6, spread=0.1)
        return [rhs, normal, np.pad(normal[1:, 1:], (1, 0))]

    def run(self, s, inputs):
        return ops.compute(s, _shared_step, *inputs)

    def oracle(self, x, inputs):
        rhs, normal, singular = inputs
        first, second, third = rhs.reshape(3, 2, -1)
        solved = rhs @ np.linalg.inv(normal), rhs @ np.linalg.pinv(singular)
        results = np.linalg.inv(normal), scipy.linalg.sqrtm(normal), *solved
        results += 2 * second, 2 * first + third
        terms = rhs * np.arange(len(normal))
        sums = [(terms.sum(), abs(terms).sum()), (rhs.max(0), 0), (np.diag(normal), 0)]
        return [(result, 3 * abs(result).max() + 1) for result in results] + sums


class Samples:
    """Entries that are drawn from tables, the model there, and its gradient in two modes.

    The factors' sizes are whole numbers that fill the tables exactly, so no rounding moves a slot.
    """

    SHAPE, SLOTS, COUNT = (16, 32, 8), 1024, 40

    def inputs(self, x, rank, rng):
        def matrix(length, width):
            sizes = rng.multinomial(256, np.full(length, 1 / length), width).T
            return sizes * rng.choice([-1, 1], sizes.shape) / 16

        factors = [matrix(n, rank) for n in self.SHAPE]
        counts = [abs(matrix(n, 1)) for n in self.SHAPE]
        return [*factors, *counts, rng.normal(size=(rank + 2) * self.COUNT)]

    def run(self, s, inputs):
        factors, modes = inputs[:3], zip(inputs[:3], inputs[3:6], strict=True)
        tables, densities = zip(*(ops.lookup_tables(s, *m, self.SLOTS) for m in modes), strict=True)
        indices = ops.draw(s, tables, starts.key_words(5), np.int32(3), self.COUNT)
        totals = ops.add_gradients(s, {0: factors[0], 2: factors[2]}, factors, indices, inputs[6])
        return [*densities, ops.model_at(s, factors, indices), *totals.values()]

    def oracle(self, x, inputs):
        factors, weights = inputs[:3], inputs[6]
        shares = [
            np.c_[abs(factor) / 16, counts / 16, np.full(len(factor), 1 / len(factor))]
            for factor, counts in zip(factors, inputs[3:6], strict=True)
        ]
        tables = [
            np.array([np.repeat(range(len(n)), n) for n in (p.T * self.SLOTS).astype(int)])
            for p in shares
        ]
        # Only the hash is the package's own, in its NumPy form.
        indices = sampling.draw(np, tables, starts.key_words(5), np.int32(3), self.COUNT)
        drawn = types.SimpleNamespace(
            coords=np.array(indices).T, nnz=len(weights), shape=self.SHAPE
        )
        rows, gradients = (
            _rows(drawn, factors),
            [_mttkrp(drawn, factors, m, weights) for m in (0, 2)],
        )
        return [
            *((p * len(p), p * len(p)) for p in shares),
            (rows.sum(1), abs(rows).sum(1)),
            *((f + g, abs(f) + size) for f, (g, size) in zip(factors[::2], gradients, strict=True)),
        ]


def _normal_equations(rank, rng, rows, spread):
    """A right-hand side, and a Gram matrix whose columns are alike by `spread`."""
    factor = rng.normal(size=(8 * rank, rank)) + spread * rng.normal(size=(8 * rank, 1))
    factor *= rng.uniform(0.7, 1.4, rank) / np.linalg.norm(factor, axis=0)
    return rng.normal(size=(rows, rank)), factor.T @ factor


@dataclasses.dataclass
class LeastSquares:
    """The dense half of an ALS update.

    Few rows take two triangular products and many take one. Weights that are a poor guess at the
    columns' norms take a second pass.
    """

    overshoot: bool
    many_rows: bool

    def inputs(self, x, rank, rng):
        rows = min(rank * rank // 4, 5000) + 1100 if self.many_rows else rank // 2 + 3
        rhs, normal = _normal_equations(rank, rng, rows, spread=0.1)
        norms = np.linalg.norm(np.linalg.solve(normal, rhs.T), axis=1) / np.linalg.norm(x.values)
        weights = norms * rng.uniform(0.8, 1.2, rank) * rng.choice([1, 0.1])
        old = rng.normal(size=rhs.shape) / rows**0.5
        # Empty slices, some with an old row, and rows that are zero but for one column.
        rhs[2::3] = old[2::6] = rhs[3::7, :-1] = 0
        return [rhs, normal, weights, *([old, rng.uniform(0.1, 0.3, ())] * self.overshoot)]

    def run(self, s, inputs):
        overshoot = Overshoot(*inputs[3:]) if self.overshoot else None
        weights, columns, gram, inner = ops.least_squares(s, *inputs[:3], overshoot)
        return [columns * weights[None, :], gram * jnp.outer(weights, weights), inner]

    def oracle(self, x, inputs):
        rhs, normal, weights = inputs[0] / np.linalg.norm(x.values), *inputs[1:3]
        old, beta = (inputs[3] * weights, inputs[4]) if self.overshoot else (0, 0)
        pull = np.diag(normal) * beta * damping(len(normal), jax.dtypes.canonicalize_dtype(float))
        factor = np.linalg.solve(normal + np.diag(pull), (rhs + old * pull).T).T
        factor += beta * (factor - old)
        norms = np.linalg.norm(factor, axis=0)
        return [
            (factor, 3 * abs(factor).max()),
            (factor.T @ factor, np.outer(norms, norms)),
            (np.sum(factor * rhs), abs(factor * rhs).sum()),
        ]


class WideGram:
    """The Gram matrix of several panels of rows, and of at least one strip of columns."""

    def inputs(self, x, rank, rng):
        return [rng.normal(size=(301, rank))]

    def run(self, s, inputs):
        return [wide_gram(s, inputs[0])]

    def oracle(self, x, inputs):
        return [(inputs[0].T @ inputs[0], abs(inputs[0]).T @ abs(inputs[0]))]


class Hals:
    """Two passes of a non-negative update."""

    def inputs(self, x, rank, rng):
        rhs, normal = _normal_equations(rank, rng, 333, spread=0.3)
        return [rng.random(rhs.shape) / rank, rhs, normal]

    def run(self, s, inputs):
        return [ops.hals(s, *inputs, 2)]

    def oracle(self, x, inputs):
        factor, (_, rhs, normal) = inputs[0].copy(), inputs
        for r in [*range(len(normal))] * 2:
            step = (rhs[:, r] - factor @ normal[:, r]) / normal[r, r]
            factor[:, r] = np.maximum(factor[:, r] + step, 0)
        return [(factor, abs(factor).max() + abs(rhs).max())]


class LongFactor:
    """A random start, times a square matrix as at the end of a run."""

    def inputs(self, x, rank, rng):
        return [rng.normal(size=(rank, rank))]

    def run(self, s, inputs):
        start = self._start(s, len(inputs[0]))
        return [start, ops.multiplier(s)(start, inputs[0])]

    def oracle(self, x, inputs):
        start = self._start(jm.build_schedule(x, backend="numpy"), len(inputs[0]))
        return [(start, start), (start @ inputs[0], start @ abs(inputs[0]))]

    def _start(self, s, rank):
        return starts.uniform(s, starts.key_words(5), 1, (4099 + 2 * rank, rank), 0.7)


class ColumnMap:
    """A formula of a matrix and a row, and its column sums."""

    def inputs(self, x, rank, rng):
        return [rng.uniform(0.5, 1, ()), rng.normal(size=(601, rank)), rng.normal(size=rank)]

    def run(self, s, inputs):
        return list(ops.map_columns(s, FORMULAS["compiled"](jnp, inputs[0]), *inputs[1:]))

    def oracle(self, x, inputs):
        out = FORMULAS["compiled"](np, inputs[0])(*inputs[1:])
        # Many terms of a column are equal, so their roundings do not cancel.
        return [(out, abs(out) + 1), (out.sum(axis=0), 3 * abs(out).sum(axis=0))]
