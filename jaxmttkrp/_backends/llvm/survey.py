"""A tensor's digest and its numbers of fibers, from one generated pass over the nonzeros."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import call_on_host
from jaxmttkrp._backends.llvm.language import Value, Variable, constant, loop, when
from jaxmttkrp._tensor.entries import FINISHER, MIXER, Entries
from jaxmttkrp._util.threads import map_shares, usable_cores

# The relative error of a count of fibers is about 1 / √buckets, which is under 1%.
_BUCKET_BITS = 14
_EMPTY = _LOW_HALF = 2**32 - 1


def survey(entries: Entries) -> tuple[int, np.ndarray]:
    """See `Backend.survey`."""

    def of(_: int, part: slice) -> tuple[int, np.ndarray]:
        *columns, values = (
            np.ascontiguousarray(a[part]) for a in (*entries.columns, entries.values)
        )
        least = np.full((len(columns), 1 << _BUCKET_BITS), _EMPTY, np.uint32)
        call_on_host(_visit, total := np.zeros(1, np.uint64), list(least), columns, values)
        return int(total[0]), least

    totals, tables = zip(*map_shares(of, len(entries.values), usable_cores()), strict=True)
    least = np.min(tables, axis=0) / _EMPTY
    # This estimates the distinct fibers per bucket. The least of their hashes is exponential with
    # that rate, censored at 1, and this is the rate's maximum-likelihood estimate.
    rates = np.sum(least < 1, axis=1) / np.sum(least, axis=1)
    fibers = np.clip(np.rint(rates * least.shape[1]), 1, len(entries.values)).astype(int)
    return sum(totals) % 2**64, fibers


def _visit(
    total: Buffer, least: Sequence[Buffer], columns: Sequence[Buffer], values: Buffer
) -> None:
    """Sum the nonzeros' hashes. Per leaf mode, keep the least hash of a fiber in each bucket."""
    digest = Variable(0)
    for entry in loop(values.shape[0]):
        indices, bits = [column[entry] for column in columns], values[entry].to(np.float64).bits
        digest += _hash([*indices, _top(bits, 32), bits & _LOW_HALF])
        for leaf, table in enumerate(least):
            word = _hash([*indices[:leaf], *indices[leaf + 1 :]])
            bucket = _top(word, _BUCKET_BITS)
            with when((hashed := _top(word, _BUCKET_BITS + 32) & _LOW_HALF) < table[bucket]):
                table[bucket] = hashed
    total[0] = digest


def _hash(words: Sequence[Value]) -> Value:
    """The hash of `entries.digest`."""
    state = constant(1)
    for word in words:
        state = (state + word) * MIXER
        state = state ^ _top(state, 35)
    return state * FINISHER


def _top(word: Value, bits: int) -> Value:
    return word >> 64 - bits & (1 << bits) - 1
