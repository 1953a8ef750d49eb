"""How near the generated MTTKRP comes to only reading its factor rows.

The ceiling is a bare loop, on the same threads, that adds up the rows which the schedule's own
index arrays name. It multiplies nothing, reads no value, ends no fiber and writes no output row.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmttkrp as jm
from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import call
from jaxmttkrp._backends.llvm.language import loop, minimum
from jaxmttkrp._backends.llvm.rows import Row, all_columns
from jaxmttkrp._backends.llvm.threads import in_chunks
from jaxmttkrp._ops import rules
from jaxmttkrp._schedule.layout import Dense

from . import measure, tensors

_CHUNK, _AHEAD = 1 << 13, 24
# Passes per call, so that the cost of a call and of fresh memory does not count.
REPEATS = 4


def _bare(sums: Buffer, indices: dict[int, Buffer], factors: dict[int, Buffer], level: int) -> None:
    first = next(iter(indices.values()))
    for start, stop in in_chunks(lambda: first.shape[0], _CHUNK):
        columns = all_columns(sums.shape[1], sums.dtype)
        totals = {mode: Row.zeros(columns, sums.dtype) for mode in indices}
        for place in loop(start, stop):
            for mode, index in indices.items():
                if level:
                    coming = index[minimum(place + _AHEAD * level, stop - 1)]
                    factors[mode].prefetch_row(coming, columns, level)
                totals[mode] += factors[mode][index[place], columns]
        sums[start // _CHUNK, columns] = sum(list(totals.values())[1:], totals[min(totals)])


class Gathers:
    """The passes over the nonzeros of a sparse `llvm` schedule, and bare reads of their rows."""

    def __init__(self, x: jm.SparseTensor, rank: int) -> None:
        self._core = jm.build_schedule(x, backend="llvm")._core
        if isinstance(self._core.passes[0].parts[0], Dense):
            raise NotImplementedError("a dense layout gathers nothing")
        start = measure.start(self._core.shape, rank)
        self._factors = jax.device_put([factor.astype(np.float32) for factor in start])
        self.count = sum(len(i) for group in _index_groups(self._core) for i in group.values())

    def kernels(self) -> Callable[[], Any]:
        """`REPEATS` times the kernels' passes."""
        return self._repeated(lambda core, fs: [rules.mttkrp(core, fs, m) for m in range(len(fs))])

    def bare(self) -> list[Callable[[], Any]]:
        """`REPEATS` times the bare loop, without prefetching, and into two levels of the cache."""

        def read(indices: dict[int, Any], factors: list[Any], level: int) -> Any:
            chunks = -(-len(indices[min(indices)]) // _CHUNK)
            sums = jax.ShapeDtypeStruct((chunks, factors[0].shape[1]), np.float32)
            return call(_bare, [sums], [indices, dict(enumerate(factors))], level=level)

        return [
            self._repeated(lambda core, fs, n=level: [read(i, fs, n) for i in _index_groups(core)])
            for level in range(3)
        ]

    def _repeated(self, function: Callable[..., Any]) -> Callable[[], Any]:
        def once(carry: Any, _: None) -> Any:
            carry, results = jax.lax.optimization_barrier((carry, function(*carry)))
            return carry, sum(result[:1].sum() for result in jax.tree.leaves(results))

        run = jax.jit(lambda *carry: jax.lax.scan(once, carry, length=REPEATS)[1])
        return lambda: run(self._core, self._factors)


def _index_groups(core: Any) -> list[dict[int, Any]]:
    parts = [part for one in core.passes for part in one.parts]
    groups = [getattr(part, name, {}) for part in parts for name in ("indices", "shared")]
    return [group for group in groups if group and len(group[min(group)])]


class Ceiling:
    params = (tensors.NAMES,)
    param_names = ("tensor",)

    def setup(self, tensor: str) -> None:
        self.gathers = Gathers(tensors.load(tensor), measure.RANK)

    @measure.unit("billion rows per second")
    def track_gathers(self, tensor: str) -> float:
        return self.gathers.count * REPEATS / measure.warm_seconds(self.gathers.kernels()) / 1e9

    @measure.unit("of the bare loop's rate")
    def track_share(self, tensor: str) -> float:
        kernels = self.gathers.kernels()
        return min(measure.warm_ratio(bare, kernels) for bare in self.gathers.bare())
