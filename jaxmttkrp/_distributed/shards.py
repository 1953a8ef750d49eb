"""Cutting a tensor, or the parts of it that several processes hold, into one shard per device."""

import bisect
from collections.abc import Sequence

import numpy as np

from jaxmttkrp._distributed.placement import MeshPlacement
from jaxmttkrp._distributed.processes import Processes
from jaxmttkrp._interop import as_tensor
from jaxmttkrp._tensor.columns import coalesce
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.errors import warn
from jaxmttkrp._util.sorting import lex_sort, pointers

# With this number k, the sample sort gives a process at most 1 + 1/k times its share.
_OVERSAMPLING = 16


def local_shards(x: object, placement: MeshPlacement) -> list[Entries]:
    """The shards of this process's devices, from the tensor or this process's part of it.

    They are consecutive ranges of the sorted nonzeros, all of one length but the last, so a heavy
    slice spreads over as many devices as it needs.
    """
    count = len(placement.devices)
    if placement.processes.count == 1:
        own = Entries.of(as_tensor(x))
        size = _shard_size(len(own.values), count)
    else:
        own, size = _sorted_range(x, count, placement.processes)
    cuts = [slice(i * size, (i + 1) * size) for i in range(count)]
    return [Entries([c[cut] for c in own.columns], own.values[cut], own.shape) for cut in cuts]


def _shard_size(nnz: int, devices: int) -> int:
    if nnz == 0:
        raise ValueError("the tensor has no nonzeros")
    return -(-nnz // devices)


def _sorted_range(x: object, devices: int, processes: Processes) -> tuple[Entries, int]:
    """This process's range of the sum of all parts, and the length of a shard.

    A sample sort brings equal coordinates to one process, which sums them. Only then is the
    number of nonzeros known, and a second exchange, mostly between neighbours, evens the ranges.
    """
    records, shape = _records(x, processes)
    device_counts, given = np.transpose(processes.share([devices, len(records)]))
    firsts = pointers(device_counts)
    _shard_size(given.sum(), firsts[-1])
    records = processes.exchange(records, _sample_cuts(records, shape, given, firsts, processes))
    records = _packed(*coalesce(*_unpacked(records), records.dtype["value"]), records.dtype)

    starts = pointers(np.array(processes.share(len(records))))
    if (repeats := given.sum() - starts[-1]) and processes.index == 0:
        warn(
            f"{repeats:,} of the parts' {given.sum():,} nonzeros repeat a coordinate of another "
            "part, and are summed with it; each process should hold only its own nonzeros"
        )
    size = _shard_size(int(starts[-1]), int(firsts[-1]))
    cuts = np.clip(firsts * size - starts[processes.index], 0, len(records))
    records = processes.exchange(records, cuts)
    return Entries(*_unpacked(records), shape), size


def _records(x: object, processes: Processes) -> tuple[np.ndarray, tuple[int, ...]]:
    """A part's nonzeros in a type that all processes share, and the shape that holds all parts."""
    part = None if x is None else as_tensor(x)
    about = processes.share(None if part is None else [part.shape, part._value_type.itemsize])
    if not any(about):
        raise ValueError("the tensor has no nonzeros")
    shapes, itemsizes = zip(*filter(None, about), strict=True)
    if len(orders := sorted(set(map(len, shapes)))) > 1:
        raise ValueError(f"the parts must have one order, but have orders {orders}")
    shape = tuple(np.max(shapes, axis=0).tolist())
    dtype = np.dtype([("coords", "<i4", len(shape)), ("value", f"<f{max(itemsizes)}")])
    return np.empty(0, dtype) if part is None else _packed(*Entries.of(part)[:2], dtype), shape


def _sample_cuts(
    records: np.ndarray,
    shape: tuple[int, ...],
    given: np.ndarray,
    firsts: np.ndarray,
    processes: Processes,
) -> np.ndarray:
    """Where to cut a sorted part so that each process gets about its devices' share of all."""
    coords = records["coords"]
    stride = -(-given.sum() // (_OVERSAMPLING * processes.count**2))
    sample = processes.concatenate(coords[::stride])
    sample = sample[lex_sort(list(sample.T), shape)[0]]
    splitters = sample[firsts[1:-1] * len(sample) // firsts[-1]].tolist()
    cuts = [bisect.bisect_left(coords, first, key=np.ndarray.tolist) for first in splitters]
    return np.array([0, *cuts, len(records)])


def _packed(columns: Sequence[np.ndarray], values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    records = np.empty(len(values), dtype)
    for mode, column in enumerate(columns):
        records["coords"][:, mode] = column
    records["value"] = values
    return records


def _unpacked(records: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    return [column.copy() for column in records["coords"].T], records["value"].copy()
