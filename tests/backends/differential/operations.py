"""What a draw can compute, each with an oracle in float64 that shares no code with the package.

An operation has three methods:
- `inputs(x, rank, rng)` gives a list of arrays. A batch stacks several such lists.
- `run(s, inputs)` is traced, and gives a list of results.
- `oracle(x, inputs)` gives, for each result, the right value and the size of the terms that it
  sums. An entry may be off by a few roundings of that size.
"""

import dataclasses
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

from jaxmttkrp._dense import sampling
from jaxmttkrp._dense.kronecker import Window
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.slice_sums import slice_moments, slice_squares
from jaxmttkrp._ops.unfolding import Unfolding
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
                *slice_moments(s, means, variances, mode, inputs[0]),
                slice_squares(s, means, mode),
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
