"""Sorting a large tensor by generated counting sorts, a range of slices at a time.

One pass over the whole tensor groups its nonzeros by the leading bits of the first mode. Each range
of those groups is then small enough to be sorted, and packed, inside the cache.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import call_on_host
from jaxmttkrp._backends.llvm.language import Value, loop
from jaxmttkrp._backends.llvm.records import as_records, place, record_type, words
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.sorting import pointers, run_flags
from jaxmttkrp._util.threads import map_ahead, map_shares, reuse_freed_memory, usable_cores

# A pass writes to one cache line for each value of its digit. The first digit is shorter, since its
# lines come from main memory.
_FIRST_DIGIT_BITS, _DIGIT_BITS = 8, 11
# About the nonzeros in a range.
_RANGE = 1 << 19

Result = TypeVar("Result")


class _Digit(NamedTuple):
    """What a pass sorts by: `(index - least) >> shift`, of which it takes the lowest `bits`."""

    mode: int
    least: int
    shift: int
    bits: int

    def in_word(self, word: int, lowest_bit: int) -> np.ndarray:
        """What the kernels take, for indices that are at this place in a record."""
        return np.array([word, self.least << lowest_bit, self.shift + lowest_bit], np.uint64)


def map_ranges(
    function: Callable[[np.ndarray, np.ndarray], Result],
    entries: Entries,
    modes: Sequence[int],
    is_natural: bool,
) -> Iterator[Result]:
    """`function` of the records of consecutive ranges of whole slices of `modes[0]`, on all cores.

    A range is in the stable order of `modes`, the most significant first. That takes fewer passes
    if the entries are known to be in natural order. `function` also gets a spare array like the
    records, and may write over both.
    """
    reuse_freed_memory()
    root, shape, threads = modes[0], entries.shape, usable_cores()
    bits = (shape[root] - 1).bit_length()
    first = _Digit(root, 0, max(bits - _FIRST_DIGIT_BITS, 0), min(bits, _FIRST_DIGIT_BITS))
    keys = np.ascontiguousarray(entries.columns[root])[:, None]
    counts = np.array(map_shares(lambda _, part: _counts(keys[part], first), len(keys), threads))
    ptr = pointers(counts.sum(axis=0))
    grouped = None if is_natural and root == 0 else _grouped(entries, first, counts)
    unsorted = _unsorted(modes, len(shape)) if is_natural else modes
    if len(unsorted) == 1 and first.shift == 0:
        unsorted = ()

    def of_range(groups: tuple[int, int]) -> Result:
        part = slice(ptr[groups[0]], ptr[groups[1]])
        records = as_records(entries, part) if grouped is None else grouped[part]
        spare = np.empty_like(records)
        for mode in reversed(unsorted):
            least, end = (g << first.shift for g in groups) if mode == root else (0, shape[mode])
            for digit in _digits(mode, least, end):
                cursors = pointers(_counts(words(records), digit, place(records.dtype, mode)))[:-1]
                _scatter(spare, cursors, records, digit)
                records, spare = spare, records
        return function(records, spare)

    cuts = [*np.flatnonzero(run_flags([ptr[:-1] // _RANGE])).tolist(), len(ptr) - 1]
    return map_ahead(of_range, itertools.pairwise(cuts), threads)


def _unsorted(modes: Sequence[int], order: int) -> Sequence[int]:
    """The leading modes that need sorting. The others are already in their natural order."""
    for count in range(len(modes)):
        rest = [mode for mode in range(order) if mode not in modes[:count]]
        if rest[: len(modes) - count] == list(modes[count:]):
            return modes[:count]
    return modes


def _digits(mode: int, least: int, end: int) -> list[_Digit]:
    """As few even digits as cover a range of indices, the least significant first."""
    total = (end - least - 1).bit_length()
    count = -(-total // _DIGIT_BITS)
    shifts = [total * number // max(count, 1) for number in range(count + 1)]
    return [_Digit(mode, least, low, high - low) for low, high in itertools.pairwise(shifts)]


def _grouped(entries: Entries, digit: _Digit, counts: np.ndarray) -> np.ndarray:
    """The records in the stable order of a digit, given its `counts` in each thread's share."""
    out = np.empty(len(entries.values), record_type(entries))
    cursors = pointers(counts.T.ravel())[:-1].reshape(counts.T.shape).T.copy()

    def scatter(thread: int, share: slice) -> None:
        for start in range(share.start, share.stop, _RANGE):
            records = as_records(entries, slice(start, min(start + _RANGE, share.stop)))
            _scatter(out, cursors[thread], records, digit)

    map_shares(scatter, len(out), len(counts))
    return out


def _counts(keys: np.ndarray, digit: _Digit, where: tuple[int, int] = (0, 0)) -> np.ndarray:
    """How many rows have each value of a digit."""
    counts = np.zeros(1 << digit.bits, np.int64)
    call_on_host(_count_kernel, counts, keys, digit.in_word(*where))
    return counts


def _scatter(out: np.ndarray, cursors: np.ndarray, records: np.ndarray, digit: _Digit) -> None:
    """Put each record at the cursor of its digit, and advance that."""
    where = digit.in_word(*place(records.dtype, digit.mode))
    call_on_host(_scatter_kernel, words(out), cursors, words(records), where)


def _each_digit(rows: Buffer, digit: Buffer, table: Buffer) -> Iterator[tuple[Value, Value]]:
    word, least, shift, mask = digit[0], digit[1], digit[2], table.shape[0] - 1
    for entry in loop(rows.shape[0]):
        yield entry, rows[entry, word if rows.shape[1] > 1 else 0] - least >> shift & mask


def _count_kernel(counts: Buffer, rows: Buffer, digit: Buffer) -> None:
    for _, value in _each_digit(rows, digit, counts):
        counts[value] += 1


def _scatter_kernel(out: Buffer, cursors: Buffer, rows: Buffer, digit: Buffer) -> None:
    for entry, value in _each_digit(rows, digit, cursors):
        record = [rows[entry, word] for word in range(rows.shape[1])]
        cursors[value] = (cursor := cursors[value]) + 1
        for number, word in enumerate(record):
            out[cursor, number] = word
