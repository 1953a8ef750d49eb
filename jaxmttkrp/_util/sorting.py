"""Lexicographic order and runs of equal keys, for index columns of any total width."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._util.threads import map_chunks, take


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


def is_sorted(columns: Sequence[np.ndarray]) -> bool:
    """Whether the entries are in non-decreasing lexicographic order."""
    falls = columns[-1][1:] < columns[-1][:-1]
    for column in columns[-2::-1]:
        falls &= column[1:] == column[:-1]
        falls |= column[1:] < column[:-1]
    return not falls.any()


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
    # Running sums of steps, as `repeat` is slow on short runs of mixed lengths.
    run, offset = np.zeros(firsts[-1], np.intp), np.full(firsts[-1], width, np.intp)
    run[firsts[:-1]] = np.diff(filled, prepend=0)
    offset[firsts[:-1]] = width - np.diff(firsts[:-1], prepend=-1) * width
    return np.cumsum(run, out=run), np.cumsum(offset, out=offset)
