"""The nonzeros that a format is built from, and counts of their distinct indices."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.sorting import run_flags
from jaxmttkrp._util.threads import map_chunks

# Distinct tuples are counted exactly up to this many nonzeros. Beyond that they are estimated from
# a sample of this size.
_SAMPLE = 1 << 15
# The multipliers of the hash: one is applied after each column, and the other at the end.
MIXER, FINISHER = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9


class Entries(NamedTuple):
    """Duplicate-free nonzeros as an index column per mode: a tensor or a shard, maybe empty."""

    columns: Sequence[np.ndarray]
    values: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of(cls, x: SparseTensor, part: slice = slice(None)) -> "Entries":
        """A view of `x`, or of a range of its nonzeros, in the narrow types that `x` holds.

        The indices are uint16 or uint32, and the values uint8, float32 or float64.
        """
        return cls([column[part] for column in x._columns], x._value_column[part], x.shape)


def count_distinct(entries: Entries, modes: Sequence[int]) -> int:
    """The number of distinct index tuples in `modes`.

    Where the tuples outnumber what a bitmap holds cheaply, a large tensor gets an estimate, from
    the tuples whose hash falls in a fixed range.
    """
    count = len(entries.values)
    cells = math.prod(entries.shape[mode] for mode in modes)

    def columns(part: slice) -> list[np.ndarray]:
        return [entries.columns[mode][part] for mode in modes]

    if cells <= 4 * count:
        seen = np.zeros(cells, dtype=bool)

        def mark(part: slice) -> None:
            cell = np.zeros(part.stop - part.start, np.intp)
            for mode, column in zip(modes, columns(part), strict=True):
                cell *= entries.shape[mode]
                cell += column
            seen[cell] = True

        map_chunks(mark, count)
        return int(np.count_nonzero(seen))
    if count == 0:
        return 0
    stride = -(-count // _SAMPLE)

    def sampled(part: slice) -> np.ndarray:
        # A 32-bit hash is several times faster, and good enough for choosing a layout.
        rough = _hash(columns(part), np.uint32)
        chosen = np.flatnonzero(rough <= (2**32 - 1) // stride)
        return _hash([column.take(chosen) for column in columns(part)])

    sample = np.concatenate(map_chunks(sampled, count))
    sample.sort()
    return min(count, max(1, stride * int(np.count_nonzero(run_flags([sample])))))


def digest(entries: Entries) -> int:
    """A 64-bit sum of the nonzeros' hashes. The digests of shards add up to the whole's.

    Checkpoints hold it, so its value must never change.
    """

    def partial_sum(part: slice) -> int:
        bits = entries.values[part].astype(np.float64).view(np.uint64)
        halves = [bits >> np.uint64(32), bits & np.uint64(0xFFFFFFFF)]
        return int(_hash([column[part] for column in entries.columns] + halves).sum())

    return sum(map_chunks(partial_sum, len(entries.values))) % 2**64


def _hash(columns: Sequence[np.ndarray], word: type[np.unsignedinteger] = np.uint64) -> np.ndarray:
    bits = np.iinfo(word).bits
    state, spare = np.ones(len(columns[0]), dtype=word), np.empty(len(columns[0]), dtype=word)
    for column in columns:
        np.add(state, column, out=state, dtype=word, casting="unsafe")
        state *= word(MIXER >> (64 - bits))
        state ^= np.right_shift(state, word(bits // 2 - 3), out=spare)
    state *= word(FINISHER >> (64 - bits))
    return state
