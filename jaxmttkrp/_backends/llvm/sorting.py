"""A generated counting sort, which is faster than NumPy's on the indices of a mode."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import call_on_host
from jaxmttkrp._backends.llvm.language import loop
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.sorting import is_sorted
from jaxmttkrp._util.threads import map_chunks


def sorted_by(entries: Entries, modes: Sequence[int]) -> Entries:
    """The entries in the stable order of these modes, the most significant first.

    It takes a pass for each mode, but none for the last ones if they are in order already.
    """
    keys = [entries.columns[mode] for mode in modes]
    unsorted = next((i for i in range(len(keys)) if is_sorted(keys[i:])), len(keys))
    order = None
    for mode in reversed(modes[:unsorted]):
        key, places = entries.columns[mode], np.zeros(entries.shape[mode] + 1, np.int32)
        key = np.ascontiguousarray(key) if order is None else _take(key, order)
        call_on_host(_counting_sort, step := np.empty(len(key), np.int32), places, key)
        order = step if order is None else _take(order, step)
    if order is None:
        return entries
    columns = [_take(column, order) for column in entries.columns]
    return Entries(columns, _take(entries.values, order), entries.shape)


def _take(array: np.ndarray, order: np.ndarray) -> np.ndarray:
    out, array = np.empty(len(order), array.dtype), np.ascontiguousarray(array)
    map_chunks(lambda part: call_on_host(_gather, out[part], array, order[part]), len(order))
    return out


def _gather(out: Buffer, array: Buffer, order: Buffer) -> None:
    for entry in loop(order.shape[0]):
        out[entry] = array[order[entry]]


def _counting_sort(order: Buffer, places: Buffer, keys: Buffer) -> None:
    for entry in loop(keys.shape[0]):
        places[keys[entry] + 1] += 1
    for key in loop(1, places.shape[0]):
        places[key] += places[key - 1]
    for entry in loop(keys.shape[0]):
        place = places[key := keys[entry]]
        order[place], places[key] = entry, place + 1
