"""Lexicographic order and runs of equal keys, for index columns of any total width."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._threads import map_chunks, take


def lex_order(columns: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    """The stable permutation that sorts by `columns`, the first most significant.

    Columns are packed into 64-bit words above each entry's position, because a plain sort of
    words is several times faster than `argsort` or `lexsort`. Keys too wide for one word take
    a pass per word, least significant first.
    """
    count = len(columns[0])
    position_bits = max(count - 1, 1).bit_length()
    pending = [(c, (size - 1).bit_length()) for c, size in zip(columns, sizes, strict=True)]
    order = None
    while pending:
        fields, used = [], position_bits
        while pending and used + pending[-1][1] <= 64:
            column, bits = pending.pop()
            fields.append((column if order is None else take(column, order), used))
            used += bits
        if not fields:
            raise ValueError(f"{count:,} nonzeros are too many to sort in one process")
        words = _packed(fields, count)
        words.sort()
        words &= np.uint64((1 << position_bits) - 1)
        order = words.view(np.int64) if order is None else take(order, words.view(np.int64))
    assert order is not None
    return order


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
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def cut_runs(lengths: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut runs into pieces of at most `width`: each piece's run, and its offset in that run."""
    pieces = -(-lengths // width)
    run = np.repeat(np.arange(len(lengths)), pieces)
    return run, (np.arange(len(run)) - pointers(pieces)[run]) * width
