"""The operations of a draw that visit no nonzeros. `operations.py` describes their methods."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import jaxmttkrp as jm
from jaxmttkrp._dense.algebra import Overshoot, damping
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.unfolding import wide_gram
from jaxmttkrp._solvers import starts
from tests.backends.differential.operations import FORMULAS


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
