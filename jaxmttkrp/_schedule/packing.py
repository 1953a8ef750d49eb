"""What every kind of part needs: narrow index types, slot contents, and pieces of heavy slices."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmttkrp._schedule.costs import Costs
from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.columns import index_type
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.sorting import cut_runs, pointers

# The most terms that one running sum takes before its slice is summed in pieces.
PIECE = 256


def narrow(indices: np.ndarray, length: int) -> np.ndarray:
    """Indices into a mode of this length, in its `index_type`."""
    return indices.astype(index_type(length), copy=False)


def rounds_sizes(shards: Sequence[Entries], costs: Costs, placement: Placement) -> bool:
    """Whether a schedule's arrays are padded to a `rounded_size`."""
    return placement.mesh is None and len(shards[0].values) < costs.rounded_below


def rounded_size(count: int, steps: int = 1) -> int:
    """`count` rounded up to one of `steps` evenly spaced sizes between powers of two.

    Tensors of similar size then get arrays of one shape, and share compiled programs.
    """
    step = max((1 << max(count - 1, 1).bit_length()) // (2 * steps), 1)
    return -(-count // step) * step


def slot_fields(held: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """A part's `values` and `positions`, from what its slots hold. Only positions are signed."""
    return (None, held) if held.dtype.kind == "i" else (held, None)


def repeated(items: Array, counts: Array, total: int) -> Array:
    """Each item `counts` times. Under JAX the last also fills the padding, up to `total`."""
    if isinstance(items, np.ndarray):
        return np.repeat(items, counts, axis=0)
    return jax.numpy.repeat(items, counts.astype(np.int32), 0, total_repeat_length=total)


def with_rows(parts: Sequence[Any], slice_rows: np.ndarray, length: int) -> Pass:
    """A pass of these parts, whose `rows` are turned from slice numbers into output rows.

    The slice numbers must ascend. A heavy slice gets a row past the output's end for each piece.
    """
    slices = [part.rows for part in parts]
    total = np.bincount(np.concatenate(slices), minlength=len(slice_rows))
    heavy = np.flatnonzero(total > PIECE)
    pieces = -(-total[heavy] // PIECE)
    if length + pieces.sum() >= 2**31:
        raise ValueError(f"a mode of length {length:,} is too long for 32-bit indices")
    rows, earlier = [], pointers(pieces)[:-1] * PIECE
    for part in slices:
        first, last = np.searchsorted(part, heavy), np.searchsorted(part, heavy, side="right")
        owner, ordinal = cut_runs(last - first, 1)
        rows.append(slice_rows[part].astype(np.int32, copy=False))
        rows[-1][first[owner] + ordinal] = length + (earlier[owner] + ordinal) // PIECE
        earlier += last - first
    placed = (dataclasses.replace(part, rows=r) for part, r in zip(parts, rows, strict=True))
    return Pass(tuple(placed), *bundled(pieces, slice_rows[heavy]))


def bundled(pieces: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A pass's `piece_bundles` and `bundle_rows`, for `rows` that have this many pieces each."""
    # Equal fan-in at the two last levels keeps both sums as short as they can be.
    fan_in = int(np.sqrt(pieces.max(initial=0))) + 1
    owner, offset = cut_runs(pieces, fan_in)
    sizes = np.minimum(pieces[owner] - offset, fan_in)
    return np.repeat(np.arange(len(owner), dtype=np.int32), sizes), rows[owner].astype(np.int32)


def without_unused_parts(passes: Sequence[Pass], placement: Placement) -> list[Pass]:
    """Each shard's pass with only the parts that have `rows` on some shard."""
    used = placement.largest([[len(part.rows) for part in one.parts] for one in passes])
    return [dataclasses.replace(p, parts=tuple(itertools.compress(p.parts, used))) for p in passes]
