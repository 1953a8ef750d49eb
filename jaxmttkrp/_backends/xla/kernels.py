"""The `segment_sum` kernel: gathers unrolled over a segment's slots, and a scatter."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmttkrp._backends.portable import add_pieces
from jaxmttkrp._backends.xla.costs import Profile
from jaxmttkrp._backends.xla.runs import Segments
from jaxmttkrp._dense.gathers import (
    Chunk,
    add_rows,
    fold_chunks,
    row_bytes,
    row_product,
    take_column,
)
from jaxmttkrp._plumbing.workarounds import in_whole_vectors, kept_from_unrolling
from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._util.arrays import Factors


def mttkrp(one: Pass, factors: Factors, shape: Sequence[int], mode: int, costs: Profile) -> Array:
    """The MTTKRP of a pass of segments."""
    rank, itemsize = factors[mode - 1].shape[1], factors[mode - 1].dtype.itemsize
    gathers = sum(index.size for part in one.parts for index in part.own.values())
    width = costs.padded_rank(rank, itemsize, gathers, sum(shape))

    def kernel(factors: Factors) -> Array:
        return _sum_parts(one, factors, shape[mode], factors[mode - 1], costs)

    return in_whole_vectors(kernel, factors, rank, width)


def _sum_parts(one: Pass, factors: Factors, length: int, like: Array, costs: Profile) -> Array:
    out = jnp.zeros((length + len(one.piece_bundles), like.shape[1]), like.dtype)
    segments = sum(len(part.rows) for part in one.parts)
    two_arrays = one.parts[0].aligned or costs.scatters_twice(segments, length)
    sums = Sums(out[:length], out[length:]) if two_arrays else Sums(out, out[:0])
    for part in one.parts:
        sums = add_segments(sums, part, factors, costs)
    return add_pieces(*(sums if two_arrays else (sums.rows[:length], sums.rows[length:])), one)


class Sums(NamedTuple):
    """A pass's first rows, and any later ones that sum pieces of heavy slices in another array."""

    rows: Array
    pieces: Array

    def add(self, rows: Array, terms: Array) -> "Sums":
        """These sums plus the segment sum of `terms`."""
        if len(self.pieces) == 0:
            return Sums(add_rows(self.rows, rows, terms), self.pieces)
        pieces = add_rows(self.pieces, rows - len(self.rows), terms)
        return Sums(add_rows(self.rows, rows, terms), pieces)


def add_segments(sums: Sums, part: Segments, factors: Factors, costs: Profile) -> Sums:
    """Add each segment's sum to its row. An aligned part comes first, and replaces the output."""
    if part.aligned:
        whole = Chunk.whole(len(part.rows))
        terms = _segment_sums(part, factors, whole, costs.vector_bytes)
        return sums._replace(rows=jnp.where(part.rows[:, None] < 0, 0, terms))

    def body(sums: Sums, chunk: Chunk) -> Sums:
        terms = _segment_sums(part, factors, chunk, costs.vector_bytes)
        return sums.add(chunk.new_rows(part.rows), terms)

    return fold_chunks(body, sums, len(part.rows), costs.chunk_bytes // row_bytes(sums.rows))


def _segment_sums(part: Segments, factors: Factors, chunk: Chunk, vector_bytes: int) -> Array:
    """The loop over slots is unrolled in Python.

    XLA then makes one vectorised loop with the gathers inside it, where a sum over an axis of
    slots would write every gathered row to memory.
    """
    slots = []
    for slot in range(part.values.shape[1]):
        rows = [take_column(factors[m], chunk.column(index, slot)) for m, index in part.own.items()]
        slots.append(functools.reduce(lax.mul, rows, chunk.column(part.values, slot)))
    gathers = len(slots) * len(part.own) + len(part.shared)
    slots = kept_from_unrolling(slots, factors[min(part.own)], gathers, vector_bytes)
    return row_product(factors, chunk.of_each(part.shared), functools.reduce(lax.add, slots))
