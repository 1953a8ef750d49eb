"""Lexicographic order and runs of equal keys, for index columns of any total width."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxmttkrp._util.threads import CHUNK, chunks, map_chunks, map_on_cores, take

# `sort_in_place` cuts the entries into at most this many runs, and as many buckets.
_MOST_RUNS = 128
_SAMPLES_PER_RUN = 1024


def lex_sort(
    columns: Sequence[np.ndarray], sizes: Sequence[int]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The stable permutation that sorts by `columns`, and the columns in that order.

    The first is the most significant. They are packed into 64-bit words above each entry's
    position, because a plain sort of words is several times faster than `argsort` or `lexsort`.
    Keys too wide for one word take a pass per word, least significant first.
    """
    count = len(columns[0])
    position_bits = max(count - 1, 1).bit_length()
    widths = [(size - 1).bit_length() for size in sizes]
    order, left = None, len(columns)
    while left:
        shifts, used = {}, position_bits
        while left and used + widths[left - 1] <= 64:
            left -= 1
            shifts[left], used = used, used + widths[left]
        if not shifts:
            raise ValueError(f"{count:,} nonzeros are too many to sort in one process")
        fields = [columns[i] if order is None else take(columns[i], order) for i in shifts]
        words = _packed(list(zip(fields, shifts.values(), strict=True)), count)
        words.sort()
        # Reading a column out of the last words is cheaper than gathering it.
        read = {
            i: _field(words, shifts[i], widths[i], columns[i].dtype) for i in shifts if not left
        }
        words &= np.uint64((1 << position_bits) - 1)
        order = words.view(np.int64) if order is None else take(order, words.view(np.int64))
    assert order is not None
    return order, [read[i] if i in read else take(c, order) for i, c in enumerate(columns)]


def sort_in_place(columns: Sequence[np.ndarray], values: np.ndarray) -> None:
    """Put the columns and the values in the order of `lex_sort`, with one spare column of memory.

    This is a sample sort. Runs of entries are sorted by their leading bits and cut at common
    splitters. The pieces between two splitters are gathered into a bucket, which is then sorted.
    """
    arrays, count = [*columns, values], len(values)
    sizes = [int(column.max(initial=0)) + 1 for column in columns]
    runs = chunks(count, max(CHUNK, -(-count // _MOST_RUNS)))

    def sort_bucket(bucket: slice) -> None:
        order, in_order = lex_sort([column[bucket] for column in columns], sizes)
        for array, entries in zip(arrays, [*in_order, take(values[bucket], order)], strict=True):
            array[bucket] = entries

    if len(runs) <= 1:
        sort_bucket(slice(None))
        return
    key_bits = 64 - runs[0].stop.bit_length()  # the rest of a word holds a position in the run

    def keys(where: slice | np.ndarray) -> np.ndarray:
        return _leading_bits([column[where] for column in columns], sizes, key_bits)

    # Sampling at multiples of a large prime cannot fall in step with a pattern in the entries, as a
    # fixed stride could.
    sample = np.sort(keys(np.arange(_SAMPLES_PER_RUN * len(runs)) * (2**31 - 1) % count))
    splitters = sample[_SAMPLES_PER_RUN::_SAMPLES_PER_RUN]

    def sort_run(run: slice) -> list[int]:
        order, (in_order,) = lex_sort([keys(run)], [1 << key_bits])
        for array in arrays:
            array[run] = take(array[run], order)
        return [run.start, *(run.start + np.searchsorted(in_order, splitters)).tolist(), run.stop]

    cuts = np.array(map_on_cores(sort_run, runs))  # (runs, buckets + 1)
    pieces = list(map(slice, cuts[:, :-1].T.ravel().tolist(), cuts[:, 1:].T.ravel().tolist()))
    for array in arrays:
        array[:] = np.concatenate([array[piece] for piece in pieces])
    bounds = pointers(np.diff(cuts).sum(axis=0)).tolist()
    map_on_cores(sort_bucket, list(itertools.starmap(slice, itertools.pairwise(bounds))))


def _leading_bits(columns: Sequence[np.ndarray], sizes: Sequence[int], bits: int) -> np.ndarray:
    """The first `bits` bits of each entry's indices, written one after another."""
    key = np.zeros(len(columns[0]), np.uint64)
    for column, size in zip(columns, sizes, strict=True):
        width = (size - 1).bit_length()
        if used := min(width, bits):
            key <<= np.uint64(used)
            key |= (column >> (width - used)).astype(np.uint64)
            bits -= used
    return key


def _field(words: np.ndarray, shift: int, bits: int, dtype: np.dtype) -> np.ndarray:
    column = np.empty(len(words), dtype)

    def fill(part: slice) -> None:
        column[part] = words[part] >> np.uint64(shift) & np.uint64((1 << bits) - 1)

    map_chunks(fill, len(words))
    return column


def _packed(fields: Sequence[tuple[np.ndarray, int]], count: int) -> np.ndarray:
    """Each entry's position, with each column shifted above it."""
    words = np.empty(count, dtype=np.uint64)

    def fill(part: slice) -> None:
        words[part] = np.arange(part.start, part.stop)
        for column, shift in fields:
            words[part] |= column[part].astype(np.uint64) << np.uint64(shift)

    map_chunks(fill, count)
    return words


def is_sorted(columns: Sequence[np.ndarray], *, strictly: bool = False) -> bool:
    """Whether the entries are in lexicographic order, and if `strictly`, also all different."""
    is_disproved = False

    def check(part: slice) -> None:
        nonlocal is_disproved
        if is_disproved:
            return
        following = slice(part.start + 1, part.stop + 1)
        compare = np.less_equal if strictly else np.less
        falls = compare(columns[-1][following], columns[-1][part])
        for column in columns[-2::-1]:
            falls &= column[following] == column[part]
            falls |= column[following] < column[part]
        if falls.any():
            is_disproved = True

    map_chunks(check, len(columns[0]) - 1)
    return not is_disproved


def run_flags(columns: Sequence[np.ndarray]) -> np.ndarray:
    """True at each entry that differs from the one before it in some column."""
    flags = np.zeros(len(columns[0]), dtype=bool)
    flags[:1] = True
    for column in columns:
        flags[1:] |= column[1:] != column[:-1]
    return flags


def run_pointers(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Where each run of equal entries starts, followed by the number of entries."""
    return np.flatnonzero(np.append(run_flags(columns), True))


def pointers(lengths: np.ndarray) -> np.ndarray:
    """The offsets of consecutive runs with these lengths, followed by their total."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def cut_runs(lengths: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut runs into pieces of at most `width`: each piece's run, and its offset in that run."""
    filled = np.flatnonzero(lengths)
    firsts = pointers((lengths[filled] + np.int64(width - 1)) // width)
    # This takes cumulative sums, because `np.repeat` is slow on short runs of mixed lengths.
    run, offset = np.zeros(firsts[-1], np.intp), np.full(firsts[-1], width, np.intp)
    run[firsts[:-1]] = np.diff(filled, prepend=0)
    offset[firsts[:-1]] = width - np.diff(firsts[:-1], prepend=-1) * width
    return np.cumsum(run, out=run), np.cumsum(offset, out=offset)
