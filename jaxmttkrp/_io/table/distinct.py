"""Numbering the distinct cells of a column.

Arrow's hash table does it, but waits for memory at each cell once there are some thousands of
distinct ones, as there are of ids. Sorting hashes then takes a fraction of the time.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.columns import is_text
from jaxmttkrp._util.sorting import run_flags

_PROBED_CELLS = 4096
_LONGEST_SORTED_TEXT = 40
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


def distinct_cells(cells: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Each row's place among the distinct cells, or -1 for a null; and those cells as they come."""
    sortable = is_text(cells) and not cells.null_count and len(cells) > _PROBED_CELLS
    if sortable and 2 * len(cells[:_PROBED_CELLS].unique()) > _PROBED_CELLS:
        text = cells.cast(pa.large_string()).combine_chunks()
        if (words := _as_words(text)) and (firsts := _first_equal_rows(words)) is not None:
            is_first = firsts == np.arange(len(firsts))
            codes = np.cumsum(is_first, dtype=np.int32) - 1
            return codes.take(firsts), text.filter(is_first).cast(cells.type)
    coded = cells.dictionary_encode().combine_chunks()
    indices = coded.indices.cast(pa.int32())
    return (indices.fill_null(-1) if indices.null_count else indices).to_numpy(), coded.dictionary


def as_offsets(cells: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array] | None:
    """Number whole numbers by their offset from the least, if their range is small.

    This is the fastest way. The keys are then the whole range, whether they occur or not.
    """
    if cells.null_count:
        return None
    if is_text(cells) and all(map(_are_plain_integers, (cells[:_PROBED_CELLS], cells))):
        cells = cells.cast(pa.int32())
    if cells.type not in (pa.int32(), pa.int64()):
        return None
    numbers = cells.to_numpy()
    first, last = int(numbers.min()), int(numbers.max())
    if last - first >= len(numbers):
        return None
    return (numbers - first).astype(np.int32, copy=False), pa.array(
        first + np.arange(last - first + 1)
    )


def whole_number_codes(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each number's place among some keys, and those keys, of which some may be unused."""
    cells = pa.chunked_array([numbers])
    codes, keys = as_offsets(cells) or distinct_cells(cells)
    return codes, keys.to_numpy()


def recoded(codes: np.ndarray, new_codes: np.ndarray, missing: int = -1) -> np.ndarray:
    """`new_codes[codes]`, where -1 becomes `missing`."""
    return np.append(new_codes, missing).astype(np.int32).take(codes)


def _are_plain_integers(text: pa.ChunkedArray) -> bool:
    """Whether the cells are just what their numbers would be written as, unlike `007`."""
    if not pc.all(pc.ascii_is_decimal(text)).as_py() or pc.max(pc.binary_length(text)).as_py() > 9:
        return False
    return pc.all(pc.equal(text.filter(pc.starts_with(text, "0")), "0"), min_count=0).as_py()


def _as_words(text: pa.LargeStringArray) -> list[np.ndarray]:
    """The cells' bytes, eight at a time and padded with zeros. Unsuitable cells give nothing."""
    _, offsets, data = text.buffers()
    ends = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
    starts, lengths = ends[:-1], np.diff(ends)
    chars = np.frombuffer(data, np.uint8, ends[-1])
    if (longest := lengths.max()) > _LONGEST_SORTED_TEXT or not chars.all():
        return []
    padded = np.append(chars, np.zeros(_LONGEST_SORTED_TEXT + 8, np.uint8))
    # Item i of this overlapping view is the word that starts at byte i.
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    return [
        words[skip:][starts] & _LOW_BYTES.take(lengths - skip, mode="clip")
        for skip in range(0, longest, 8)
    ]


def _first_equal_rows(words: list[np.ndarray]) -> np.ndarray | None:
    """For each row, the first with the same words. `None` in the rare case that hashes collide."""
    count = len(words[0])
    hashes = np.zeros(count, np.uint64)
    for word in words:
        hashes ^= word
        for shift in (32, 29):
            hashes ^= hashes >> np.uint64(shift)
            hashes *= _MULTIPLIER
    # With the row in its low bits, a plain sort is a stable argsort, and several times faster.
    row_mask = np.uint64((1 << count.bit_length()) - 1)
    hashes &= ~row_mask
    hashes |= np.arange(count, dtype=np.uint64)
    hashes.sort()
    rows = (hashes & row_mask).view(np.int64)
    hashes &= ~row_mask
    starts = np.flatnonzero(run_flags([hashes]))
    firsts = np.empty(count, np.int64)
    firsts[rows] = rows[starts].repeat(np.diff(starts, append=count))
    return firsts if all(np.array_equal(word.take(firsts), word) for word in words) else None
