"""What every kind of part needs: narrow index types, slot values, and pieces of heavy slices."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._sorting import cut_runs, pointers

# The most terms that one running sum takes before its slice is summed in pieces.
PIECE = 256


def narrow(indices: np.ndarray, length: int) -> np.ndarray:
    """Indices into a mode of this length, in the smallest unsigned type of 16 bits or more."""
    return indices.astype(np.uint16 if length <= 2**16 else np.uint32)


def slot_values(
    positions: np.ndarray, values: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """A part's `values` and `positions`, from the tensor's values or `None` if they vary.

    `values` ends with the filler, which position -1 picks.
    """
    return (
        (None, positions.astype(np.int32, copy=False))
        if values is None
        else (values[positions], None)
    )


def assign_rows(
    slices: Sequence[np.ndarray], slice_rows: np.ndarray, length: int
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The `rows` of each part, and a pass's `piece_bundles` and `bundle_rows`.

    `slices` gives, per part, the slice of each of its terms in ascending order.
    """
    terms = [np.bincount(part, minlength=len(slice_rows)) for part in slices]
    total = sum(terms, np.zeros(len(slice_rows), dtype=np.int64))
    heavy = total > PIECE
    pieces = -(-total // PIECE) * heavy
    first_row = np.where(heavy, length + pointers(pieces)[:-1], slice_rows)
    if first_row.max(initial=0) + pieces.max(initial=0) >= 2**31:
        raise ValueError(f"a mode of length {length:,} is too long for 32-bit indices")
    rows, earlier = [], np.zeros_like(total)
    for part, count in zip(slices, terms, strict=True):
        ordinal = np.arange(len(part)) + (earlier - pointers(count)[:-1])[part]
        rows.append((first_row[part] + ordinal // PIECE).astype(np.int32))
        earlier += count
    # Equal fan-in at the two last levels keeps both sums as short as they can be.
    fan_in = int(np.sqrt(pieces.max(initial=0))) + 1
    owner, offset = cut_runs(pieces[heavy], fan_in)
    sizes = np.minimum(pieces[heavy][owner] - offset, fan_in)
    piece_bundles = np.repeat(np.arange(len(owner), dtype=np.int32), sizes)
    return rows, piece_bundles, slice_rows[heavy][owner].astype(np.int32)
