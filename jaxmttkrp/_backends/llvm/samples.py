"""Kernels for entries that are drawn at random or listed. `_dense/sampling.py` defines them."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import Sized, call
from jaxmttkrp._backends.llvm.language import (
    INT,
    INT32,
    Value,
    Variable,
    builder,
    loop,
    maximum,
    minimum,
    type_of,
    when,
)
from jaxmttkrp._backends.llvm.long_factors import absorb
from jaxmttkrp._backends.llvm.threads import in_chunks, in_parallel
from jaxmttkrp._backends.llvm.traversal import Gatherer, tiles
from jaxmttkrp._dense.sampling import least_size
from jaxmttkrp._util.arrays import Array

_ENTRIES_PER_TASK = 2048


def table_shapes(factor: Array, slots: int) -> tuple[jax.ShapeDtypeStruct, ...]:
    """Those of the results of `lookup_tables`."""
    kinds = factor.shape[1] + 2
    tables = jax.ShapeDtypeStruct((kinds, slots), np.int32)
    return tables, jax.ShapeDtypeStruct((len(factor), kinds), factor.dtype)


def lookup_tables(factor: Array, counts: Array, slots: int) -> list[Array]:
    """See `sampling.lookup_tables`."""
    tables, densities = table_shapes(factor, slots)
    return call(fill_tables, [Sized(tables, 2), densities], [factor, counts])


def drawn_shapes(tables: Sequence[Array], count: int) -> list[jax.ShapeDtypeStruct]:
    """Those of the results of `draw`."""
    return [jax.ShapeDtypeStruct((len(table) * count,), np.int32) for table in tables]


def draw(tables: Sequence[Array], words: Array, number: Array, count: int) -> list[Array]:
    """See `sampling.draw`."""
    args = [[Sized(table, 2) for table in tables], words, number]
    return call(draw_indices, [drawn_shapes(tables, count)], args)[0]


def model_at(factors: Sequence[Array], indices: Sequence[Array]) -> Array:
    """The model's values at entries that are given by their indices in each mode."""
    out = jax.ShapeDtypeStruct(indices[0].shape, factors[0].dtype)
    return call(sample_entries, [out], [dict(enumerate(factors)), dict(enumerate(indices))])[0]


def add_gradients(
    totals: dict[int, Array], factors: Sequence[Array], indices: Sequence[Array], weights: Array
) -> dict[int, Array]:
    """See `sampling.add_gradients`."""
    args = [dict(enumerate(factors)), dict(enumerate(indices)), weights]
    return call(scatter_entries, [totals], args)[0]


def fill_tables(tables: Buffer, densities: Buffer, factor: Buffer, counts: Buffer) -> None:
    """Two passes over the rows: one for each distribution's total, and one that fills its table."""
    (length, kinds), slots = densities.shape, tables.shape[1]
    sizes, sums, scales = (Buffer.on_stack(np.float64, kinds) for _ in range(3))
    filled = Buffer.on_stack(np.int64, kinds)

    def add_row(index: Value) -> None:
        for r in loop(kinds - 2):
            sizes[r] = abs(factor[index, r]).to(np.float64)
        sizes[kinds - 2], sizes[kinds - 1] = counts[index, 0].to(np.float64), 1
        for kind in loop(kinds):
            sums[kind] += sizes[kind] + least_size(factor.dtype)

    sums.clear()
    for index in loop(length):
        add_row(index)
    for kind in loop(kinds):
        scales[kind] = slots.to(np.float64) / sums[kind]
    for array in (sums, filled, tables):  # a factor that is not finite must leave valid indices
        array.clear()
    share = length.to(factor.dtype) / slots.to(factor.dtype)
    for index in loop(length):
        add_row(index)
        for kind in loop(kinds):
            first, end = filled[kind], sums[kind] * scales[kind] + 0.5
            end = minimum(maximum(end, first.to(np.float64)), slots.to(np.float64))
            filled[kind] = last = Value(builder().fptosi(end.raw, INT))
            densities[index, kind] = (last - first).to(factor.dtype) * share
            for slot in loop(first, last):
                tables[kind, slot] = index


def draw_indices(
    drawn: Sequence[Buffer], tables: Sequence[Buffer], words: Buffer, number: Buffer
) -> None:
    """A task draws from one distribution."""
    for kind in in_parallel(tables[0].shape[0]):
        seed = Variable(0)
        for word in loop(words.shape[0]):
            seed.set(_absorb(seed + words[word]))
        seed.set(_absorb(seed + number[0]) ^ -1)
        for mode, (out, table) in enumerate(zip(drawn, tables, strict=True)):
            state, count = _absorb(seed + mode), out.shape[0] // table.shape[0]
            for place in loop(kind * count, (kind + 1) * count):
                out[place] = table[kind, _absorb(state + place) % table.shape[1]]


def sample_entries(
    out: Buffer, factors: Mapping[int, Buffer], indices: Mapping[int, Buffer]
) -> None:
    """The sum of the product of each entry's rows."""
    for start, stop in in_chunks(lambda: out.shape[0], _ENTRIES_PER_TASK):
        for entry in loop(start, stop):
            total = Variable(0, type_of(out.dtype))
            for columns in tiles(factors[0]):
                first = factors[0][indices[0][entry], columns].without_repeats(columns)
                total += first.dot(Gatherer(factors, columns).rows(_but(indices, 0), entry))
            out[entry] = total


def scatter_entries(
    totals: Mapping[int, Buffer],
    factors: Mapping[int, Buffer],
    indices: Mapping[int, Buffer],
    weights: Buffer,
) -> None:
    """A task adds to one mode's total, so that no two write the same row."""
    for task in in_parallel(len(totals)):
        for number, (mode, total) in enumerate(totals.items()):
            with when(task.equals(number)):
                for entry in loop(weights.shape[0]):
                    for columns in tiles(total):
                        rows = Gatherer(factors, columns).rows(_but(indices, mode), entry)
                        row = indices[mode][entry]
                        total[row, columns] = total[row, columns] + rows * weights[entry]


def _but(indices: Mapping[int, Buffer], mode: int) -> dict[int, Buffer]:
    return {m: index for m, index in indices.items() if m != mode}


def _absorb(total: Value) -> Value:
    """`absorb` of the low half of an integer."""
    return Value(builder().zext(absorb(Value(builder().trunc(total.raw, INT32))).raw, INT))
