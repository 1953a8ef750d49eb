"""A step of `_dense/rowwise.py` as one kernel: a single pass over its rows, on all threads."""

import itertools
import math
from typing import Any

import jax
import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import Sized, call
from jaxmttkrp._backends.llvm.language import Value, loop, minimum, when
from jaxmttkrp._backends.llvm.matrices import (
    KernelAlgebra,
    Lazy,
    Sum,
    combination,
    load,
    store,
    zeros,
)
from jaxmttkrp._backends.llvm.threads import in_parallel
from jaxmttkrp._dense import rowwise

# The code grows with the width, and wider matrices give XLA enough to do to repay its compiling.
WIDEST = 160
# So many rows are summed in the working precision, and their sums then in float64.
_TILE = 64
# A task has at least about this many entries of a matrix. The number of tasks does not depend on
# the number of threads.
_TASK_SIZE, _MOST_TASKS = 1 << 13, 64


def run(rows: tuple, shared: tuple, *, step: rowwise.Step) -> tuple[tuple, Any]:
    """See `rowwise.run`."""
    made, others = rowwise.result_shapes(step, rows, shared)
    arrays = jax.tree.leaves((rows, shared, made, others))
    if max(array.shape[-1] if array.shape else 1 for array in arrays) > WIDEST:
        return rowwise.run(rows, shared, step=step)
    others, shared = jax.tree.map(lambda array: Sized(array, 0), (others, shared))
    if not rows:
        return (), call(shared_step, [others], [shared], step=step)[0]
    tasks = int(np.clip(max(row.size for row in rows) // _TASK_SIZE, 1, _MOST_TASKS))
    size = sum(other.array.size for other in jax.tree.leaves(others))
    partial = jax.ShapeDtypeStruct((tasks, max(size, 1)), np.float64)
    results = [(*rows[: step.overwrite], *made[step.overwrite :]), others, partial]
    return tuple(call(row_step, results, [rows[step.overwrite :], shared], step=step)[:2])


def shared_step(results: Any, shared: tuple, *, step: rowwise.Step) -> None:
    """A step without rows, on one thread."""
    buffers = jax.tree.leaves(results)
    xp = KernelAlgebra(buffers[0].dtype)
    found = jax.tree.leaves(step(xp, (), jax.tree.map(Lazy.of, shared)))
    for matrix, buffer in zip(found, buffers, strict=True):
        matrix.write_to(buffer)
    xp.release()


def row_step(
    made: tuple[Buffer, ...],
    others: Any,
    partial: Buffer,
    unchanged: tuple[Buffer, ...],
    shared: tuple,
    *,
    step: rowwise.Step,
) -> None:
    """A step with rows. Each task keeps its share of all the sums in its row of `partial`."""
    rows, buffers = (*made[: step.overwrite], *unchanged), jax.tree.leaves(others)
    offsets = list(itertools.accumulate((buffer.size for buffer in buffers), initial=0))
    for task in in_parallel(partial.shape[0]):
        xp = KernelAlgebra(rows[0].dtype)
        new, found = step(xp, *jax.tree.map(Lazy.of, (rows, shared)))
        found = jax.tree.leaves(found, lambda item: isinstance(item, Sum))
        sums = {i: item for i, item in enumerate(found) if isinstance(item, Sum)}
        with when(task.equals(0)):
            for i in sorted(set(range(len(found))) - set(sums)):
                found[i].write_to(buffers[i])
        partial.clear(task, task + 1)
        start, stop = (rows[0].shape[0] * part // partial.shape[0] for part in (task, task + 1))
        for top in loop(start, stop, _TILE):
            count = minimum(stop - top, _TILE)
            tiles = [_Tile(xp, item, offsets[i]) for i, item in sums.items()]
            for line in loop(count):
                index = top + line
                # All is read before anything is written, since a result may replace an argument.
                values = [matrix[index] for matrix in new]
                for tile in tiles:
                    tile.take(index, line)
                for buffer, value in zip(made, values, strict=True):
                    store(buffer, (index,), buffer.shape[1], value)
            for tile in tiles:
                tile.add_to(partial.row(task), count)
        xp.release()
    for i in sums:
        _add_tasks(buffers[i], partial, offsets[i])


class _Tile:
    """A sum over a tile of rows. A product keeps the tile, and multiplies it in the cache."""

    def __init__(self, xp: KernelAlgebra, terms: Sum, offset: int) -> None:
        self._terms, self._offset = terms, offset
        self._total = zeros(terms.right.width, xp.dtype)
        self._kept = [xp.temporary(_TILE, m.width) for m in terms if m and terms.left]

    def take(self, index: Value, line: Value) -> None:
        if not self._kept:
            self._total += self._terms.right[index]
        for kept, matrix in zip(self._kept, filter(None, self._terms), strict=False):
            store(kept, (line,), matrix.width, matrix[index])

    def add_to(self, sums: Buffer, count: Value) -> None:
        width = self._terms.right.width

        def add(row: Value, first: Any) -> None:
            store(sums, (), width, load(sums, (), width, first) + row.to(np.float64), first)

        if not self._kept:
            add(self._total, self._offset)
            return
        left, right = self._kept
        for r in loop(left.shape[1]):
            row = combination(lambda line: left[line, r], right, count, width)
            add(row, r * width + self._offset)


def _add_tasks(out: Buffer, partial: Buffer, offset: int) -> None:
    """Add up the tasks' shares of a sum, in an order independent of the threads."""
    *height, width = out.shape
    for r in loop(math.prod(height)):
        total = zeros(width, np.float64)
        for task in loop(partial.shape[0]):
            total += load(partial, (task,), width, r * width + offset)
        store(out, (r,) * len(height), width, total.to(out.dtype))
