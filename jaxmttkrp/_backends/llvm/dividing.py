"""`packing.divide_tree` as one generated pass over sorted records, which needs no tree."""

import functools
import operator
from collections.abc import Sequence

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import call_on_host
from jaxmttkrp._backends.llvm.language import FLAG, Value, Variable, loop, minimum, select, when
from jaxmttkrp._backends.llvm.packing import Slices
from jaxmttkrp._backends.llvm.records import mask, words


def divide(
    records: np.ndarray,
    spare: np.ndarray,
    modes: tuple[int, ...],
    shortest: int,
    longest_segment: int,
) -> Slices:
    """The slices of records that are in the order of their tree. It writes over both arrays."""
    kind, count, rows = records.dtype, len(records), records[str(modes[0])]
    most_slices = min(count, int(rows[-1] - rows[0]) + 1) if count else 0
    most_segments = min(count, count // shortest + count // longest_segment)
    outs = [np.empty(most_slices, kind), np.empty(most_segments, kind), records, spare]
    ptrs = [np.empty(most + 1, np.int32) for most in (most_slices, most_slices, most_segments)]
    masks = np.stack([mask(kind, modes[:1]), mask(kind, modes[:-1])])
    counts, limits = np.empty(4, np.int64), np.array([shortest, longest_segment], np.int64)
    call_on_host(_divide, list(map(words, outs)), ptrs, counts, words(records), masks, limits)
    slices, heads, loose, factored = (out[:n] for out, n in zip(outs, counts, strict=True))
    levels = [str(field) for field in (*modes, len(modes))]
    return Slices(
        slices[levels[0]],
        ptrs[0][: len(slices) + 1],
        ptrs[1][: len(slices) + 1],
        ptrs[2][: len(heads) + 1],
        [heads[level] for level in levels[:-2]],
        [loose[level] for level in levels[1:]],
        [factored[level] for level in levels[-2:]],
    )


def _divide(
    outs: Sequence[Buffer],
    ptrs: Sequence[Buffer],
    counts: Buffer,
    records: Buffer,
    masks: Buffer,
    limits: Buffer,
) -> None:
    """Copy out the first record of each slice and segment, the loose ones and the factored ones."""
    (count, width), shortest, longest_segment = records.shape, limits[0], limits[1]
    loose_ptr, fiber_ptr, segment_ptr = ptrs
    slices, segments, loose, factored = totals = [Variable(0) for _ in outs]

    def read(matrix: Buffer, row: Value | int) -> list[Value]:
        return [matrix[row, word] for word in range(width)]

    def agree(left: Sequence[Value], right: Sequence[Value], bits: Sequence[Value]) -> Value:
        differences = ((a ^ b) & mask for a, b, mask in zip(left, right, bits, strict=True))
        return functools.reduce(operator.or_, differences).equals(0)

    def write(out: int, record: Sequence[Value]) -> None:
        for number, word in enumerate(record):
            outs[out][totals[out], number] = word

    slice_bits, fiber_bits = read(masks, 0), read(masks, 1)
    previous = [Variable(-1) for _ in range(width)]
    is_factored, segment_end = Variable(0, FLAG), Variable(0)
    for entry in loop(count):
        record, last = read(records, entry), entry + shortest - 1
        with when(~agree(record, previous, slice_bits) | entry.equals(0)):
            write(0, record)
            loose_ptr[slices], fiber_ptr[slices] = loose, segments
            slices += 1
        goes_on = is_factored & agree(record, previous, fiber_bits)
        ahead = read(records, minimum(last, count - 1))
        is_factored.set(goes_on | (last < count) & agree(record, ahead, fiber_bits))
        with when(is_factored & (~goes_on | factored.equals(segment_end))):
            write(1, record)
            segment_ptr[segments] = factored
            segments += 1
            segment_end.set(factored + longest_segment)
        # A record is written to both parts, and only one part's count advances. A branch would
        # often be mispredicted.
        write(2, record)
        write(3, record)
        factored += select(is_factored, 1, 0)
        loose.set(entry + 1 - factored)
        for variable, word in zip(previous, record, strict=True):
            variable.set(word)
    loose_ptr[slices], fiber_ptr[slices], segment_ptr[segments] = loose, segments, factored
    for number, total in enumerate(totals):
        counts[number] = total
