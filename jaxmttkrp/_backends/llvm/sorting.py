"""A CSF tree by a generated counting sort, which is faster than NumPy's on a mode's indices."""

import functools
import operator
from collections.abc import Sequence

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import call_on_host
from jaxmttkrp._backends.llvm.language import Variable, loop, select
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.sorting import is_sorted
from jaxmttkrp._util.threads import map_ahead, usable_cores


def tree(entries: Entries, modes: tuple[int, ...]) -> Csf:
    """The same as `build_csf`."""
    columns, values, shape = sorted_by(entries, modes[:-1])
    most_slices = min(shape[modes[0]], len(values))
    fiber_ptr, slice_ptr, counts = (
        np.empty(n, "i4") for n in (len(values) + 1, most_slices + 1, 2)
    )
    call_on_host(_find_runs, fiber_ptr, slice_ptr, counts, [columns[mode] for mode in modes[:-1]])
    fibers, slices = counts
    fiber_ptr[fibers], slice_ptr[slices] = len(values), fibers
    return Csf(
        modes, shape, list(columns), values, fiber_ptr[: fibers + 1], slice_ptr[: slices + 1]
    )


def sorted_by(entries: Entries, modes: Sequence[int]) -> Entries:
    """The entries in the stable order of these modes, the most significant first.

    It takes a pass for each mode, but none for the last ones if they are in order already.
    """
    arrays = [np.ascontiguousarray(array) for array in (*entries.columns, entries.values)]
    unsorted = next(i for i in range(len(modes) + 1) if _is_in_order(arrays, modes[:i], modes[i:]))
    for mode in reversed(modes[:unsorted]):
        arrays = _in_order_of(arrays[mode], entries.shape[mode], arrays)
    return Entries(arrays[:-1], arrays[-1], entries.shape)


def _is_in_order(columns: Sequence[np.ndarray], first: Sequence[int], last: Sequence[int]) -> bool:
    """Whether entries that agree in the modes `first` are seen to be sorted by `last`."""
    if not last:
        return True
    natural = sorted({*last, *(mode for mode in first if mode < max(last))})
    return list(last) == sorted(last) and is_sorted([columns[mode] for mode in natural])


def _in_order_of(keys: np.ndarray, length: int, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """An array moves at a time, since the cache must hold the next place of each key in it."""
    outs, places = list(map(np.empty_like, arrays)), np.empty(len(keys), "i4")
    call_on_host(_find_places, places, np.zeros(length + 1, "i4"), keys)
    moves = zip(outs, arrays, strict=True)
    list(map_ahead(lambda move: call_on_host(_scatter, *move, places), moves, usable_cores()))
    return outs


def _find_places(places: Buffer, starts: Buffer, keys: Buffer) -> None:
    for entry in loop(keys.shape[0]):
        starts[keys[entry] + 1] += 1
    for key in loop(1, starts.shape[0]):
        starts[key] += starts[key - 1]
    for entry in loop(keys.shape[0]):
        places[entry] = place = starts[key := keys[entry]]
        starts[key] = place + 1


def _scatter(out: Buffer, array: Buffer, places: Buffer) -> None:
    for entry in loop(places.shape[0]):
        out[places[entry]] = array[entry]


def _find_runs(
    fiber_ptr: Buffer, slice_ptr: Buffer, counts: Buffer, keys: Sequence[Buffer]
) -> None:
    """Each entry is written as the next start, and stays if it is one. That needs no branch."""
    fibers, slices = Variable(1), Variable(1)
    fiber_ptr[0] = slice_ptr[0] = 0
    for entry in loop(1, keys[0].shape[0]):
        same = [key[entry].equals(key[entry - 1]) for key in keys]
        fiber_ptr[fibers], slice_ptr[slices] = entry, fibers
        fibers += select(functools.reduce(operator.and_, same), 0, 1)
        slices += select(same[0], 0, 1)
    counts[0], counts[1] = fibers, slices
