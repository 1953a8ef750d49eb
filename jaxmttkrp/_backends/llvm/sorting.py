"""A generated counting sort, which is faster than NumPy's on the indices of a mode."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import call_on_host
from jaxmttkrp._backends.llvm.language import loop
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.sorting import is_sorted
from jaxmttkrp._util.threads import map_chunks

# Up to here the cache holds each key's next place in every array. Beyond, positions are sorted.
_FEW_KEYS = 1 << 16


def sorted_by(entries: Entries, modes: Sequence[int]) -> Entries:
    """The entries in the stable order of these modes, the most significant first.

    It takes a pass for each mode, but none for the last ones if they are in order already.
    """
    arrays = [np.ascontiguousarray(array) for array in (*entries.columns, entries.values)]
    unsorted = next(i for i in range(len(modes) + 1) if _is_in_order(arrays, modes[:i], modes[i:]))
    for mode in reversed(modes[:unsorted]):
        keys, length = arrays[mode], entries.shape[mode]
        if length <= _FEW_KEYS:
            arrays = _scattered(arrays, keys, length)
        else:
            arrays = _taken(arrays, *_scattered([np.arange(len(keys), dtype="i4")], keys, length))
    return Entries(arrays[:-1], arrays[-1], entries.shape)


def _is_in_order(columns: Sequence[np.ndarray], first: Sequence[int], last: Sequence[int]) -> bool:
    """Whether entries that agree in the modes `first` are seen to be sorted by `last`."""
    if not last:
        return True
    natural = sorted({*last, *(mode for mode in first if mode < max(last))})
    return list(last) == sorted(last) and is_sorted([columns[mode] for mode in natural])


def _scattered(arrays: list[np.ndarray], keys: np.ndarray, length: int) -> list[np.ndarray]:
    outs = list(map(np.empty_like, arrays))
    call_on_host(_counting_sort, outs, np.zeros(length + 1, "i4"), arrays, keys)
    return outs


def _taken(arrays: list[np.ndarray], order: np.ndarray) -> list[np.ndarray]:
    outs = list(map(np.empty_like, arrays))
    map_chunks(
        lambda part: call_on_host(_gather, [out[part] for out in outs], arrays, order[part]),
        len(order),
    )
    return outs


def _gather(outs: Sequence[Buffer], arrays: Sequence[Buffer], order: Buffer) -> None:
    for out, array in zip(outs, arrays, strict=True):
        for entry in loop(order.shape[0]):
            out[entry] = array[order[entry]]


def _counting_sort(
    outs: Sequence[Buffer], places: Buffer, arrays: Sequence[Buffer], keys: Buffer
) -> None:
    for entry in loop(keys.shape[0]):
        places[keys[entry] + 1] += 1
    for key in loop(1, places.shape[0]):
        places[key] += places[key - 1]
    for entry in loop(keys.shape[0]):
        place = places[key := keys[entry]]
        places[key] = place + 1
        for out, array in zip(outs, arrays, strict=True):
            out[place] = array[entry]
