"""Reading a tensor in parts, one for each process of a run."""

import contextlib
import os
from collections.abc import Sequence

import jax
import numpy as np

from jaxmttkrp._distributed.processes import Processes
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._io.raw_entries import (
    Header,
    IndexBase,
    Indices,
    RawEntries,
    check_count,
    resolve_base,
    zero_based,
)
from jaxmttkrp._io.tensor_files import Loaded, check_lengths, read_entries, shown_bases
from jaxmttkrp._io.text.header import EmptyFileError
from jaxmttkrp._io.text.maps import MapPaths, read_maps
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._tensor.sparse import SparseTensor

PLACEHOLDER = "{}"


def load_part(
    path: StrPath,
    *,
    index_base: IndexBase = None,
    shape: Sequence[int] | None = None,
    maps: MapPaths | None = None,
) -> SparseTensor:
    """This process's nonzeros, for `build_schedule` on a mesh over all processes.

    Every process must call it. The index base and the shape are found from all parts together, and
    a part may have no nonzeros. The other arguments are those of `load`.

    Args:
        path: one file, of which each process reads a range. A name with `{}` means a file for each
            process instead, and the process's index takes that place.
    """
    return read_part(path, index_base, shape, maps).tensor


def read_part(
    path: StrPath, index_base: IndexBase, shape: Sequence[int] | None, maps: MapPaths | None
) -> Loaded:
    """`load_part`, with a record of how the file counts."""
    processes = Processes(jax.devices())
    with processes.together():
        name = os.fspath(path)
        whole = PLACEHOLDER in name
        processes.require_same({"use of {} in the file's name": whole})
        entries = _own_file(name, processes) if whole else _own_range(name, processes)
        header, count = entries.header, len(entries.values)
        processes.require_same({"order": header.order, "index base in the header": header.base})
        counts, lows, highs = zip(*processes.share([count, *entries.bounds()]), strict=True)
        # An empty file is a fault only if its header promises more, or if all are empty.
        if not whole or header.nnz or not any(counts):
            check_count(header, count if whole else sum(counts))
        bounds = np.min(lows, axis=0).tolist(), np.max(highs, axis=0).tolist()
        bases, lengths = resolve_base(header, *bounds, index_base=index_base, shape=shape)
        processes.require_same({"index base": bases})
        columns = zero_based(entries, bases, lengths)

        labels = list(header.labels or [None] * header.order)
        if maps is not None:
            may_grow = shape is None and header.shape is None
            mapped, lengths = read_maps(maps, lengths, may_grow=may_grow)
            labels = [old if new is None else new for old, new in zip(labels, mapped, strict=True)]
        lengths = tuple(np.max(processes.share(lengths), axis=0).tolist())
        check_lengths(lengths)
        part = SparseTensor._from_columns(
            columns, entries.values, entries.value_type, lengths, labels, header.mode_names
        )
        return Loaded(part, lengths, part.nnz, bases=shown_bases(header, bases))


def _own_range(name: str, processes: Processes) -> RawEntries:
    # Ranges of files that differ would lose some nonzeros and repeat others.
    processes.require_same({"file size (or {} for a file each)": os.path.getsize(name)})
    return read_entries(name, (processes.index, processes.count))


def _own_file(pattern: str, processes: Processes) -> RawEntries:
    name, entries = pattern.replace(PLACEHOLDER, str(processes.index)), None
    with contextlib.suppress(EmptyFileError):
        entries = read_entries(name)
    kinds = processes.share(entries and [entries.header.order, entries.header.base])
    if entries is not None:
        return entries
    if not any(kinds):
        raise ValueError(f"{pattern}: the files hold no nonzeros")
    order, base = next(filter(None, kinds))
    columns, values = [Indices(np.empty(0, np.uint16))] * order, np.empty(0, np.float32)
    return RawEntries(Header(name, "frostt", order, base=base), columns, values, values.dtype, str)


def part_of(x: SparseTensor, nonzeros: slice) -> SparseTensor:
    """A tensor of some of the nonzeros of `x`. It may have none, as only a part may."""
    columns, values, shape = Entries.of(x, nonzeros)
    return SparseTensor._from_columns(
        columns, values.copy(), x._value_type, shape, x.labels, x.mode_names
    )
