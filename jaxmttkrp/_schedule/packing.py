"""What every kind of part needs: narrow index types, slot contents, and pieces of heavy slices."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._schedule.layout import filler
from jaxmttkrp._util.sorting import cut_runs, pointers

# The most terms that one running sum takes before its slice is summed in pieces.
PIECE = 256


def index_type(length: int) -> type[np.unsignedinteger]:
    """The smallest unsigned type of 16 bits or more that indexes a mode of this length."""
    return np.uint16 if length <= 2**16 else np.uint32


def narrow(indices: np.ndarray, length: int) -> np.ndarray:
    """Indices into a mode of this length, in its `index_type`."""
    return indices.astype(index_type(length), copy=False)


def lengthened(array: np.ndarray, length: int) -> np.ndarray:
    """`array` with filler after it, up to `length`."""
    if len(array) == length:
        return array
    padding = np.full((length - len(array), *array.shape[1:]), filler(array.dtype), array.dtype)
    return np.concatenate([array, padding])


def slot_fields(held: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """A part's `values` and `positions`, from what its slots hold: floats, or else positions."""
    return (held, None) if held.dtype.kind == "f" else (None, held)


def assign_rows(
    slices: Sequence[np.ndarray], slice_rows: np.ndarray, length: int
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The `rows` of each part, and a pass's `piece_bundles` and `bundle_rows`.

    `slices` gives, per part, the slice of each of its terms in ascending order.
    """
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
    # Equal fan-in at the two last levels keeps both sums as short as they can be.
    fan_in = int(np.sqrt(pieces.max(initial=0))) + 1
    owner, offset = cut_runs(pieces, fan_in)
    sizes = np.minimum(pieces[owner] - offset, fan_in)
    piece_bundles = np.repeat(np.arange(len(owner), dtype=np.int32), sizes)
    return rows, piece_bundles, slice_rows[heavy][owner].astype(np.int32)
