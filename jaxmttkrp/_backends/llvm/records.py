"""Nonzeros as records of a few 64-bit words, which move several times faster than their columns."""

from collections.abc import Sequence

import numpy as np

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import call_on_host
from jaxmttkrp._backends.llvm.language import loop
from jaxmttkrp._tensor.entries import Entries


def record_type(entries: Entries) -> np.dtype:
    """A field for each mode's index and one for the value. None straddles two words."""
    types, size = [array.dtype for array in (*entries.columns, entries.values)], 0
    offsets = [0] * len(types)
    for field in sorted(range(len(types)), key=lambda field: -types[field].itemsize):
        offsets[field], size = size, size + types[field].itemsize
    names = [str(field) for field in range(len(types))]
    return np.dtype(
        {"names": names, "formats": types, "offsets": offsets, "itemsize": size + -size % 8}
    )


def as_records(entries: Entries, part: slice) -> np.ndarray:
    """The records of some of the entries."""
    kind = record_type(entries)
    fields = sorted(range(len(entries.shape) + 1), key=lambda field: place(kind, field))
    arrays = [np.ascontiguousarray([*entries.columns, entries.values][f][part]) for f in fields]
    records = np.empty(len(arrays[0]), kind)
    call_on_host(_join, words(records), [array.view(f"u{array.itemsize}") for array in arrays])
    return records


def as_entries(records: np.ndarray, shape: tuple[int, ...]) -> Entries:
    """A view of records as entries."""
    *columns, values = (records[str(field)] for field in range(len(shape) + 1))
    return Entries(columns, values, shape)


def place(kind: np.dtype, field: int) -> tuple[int, int]:
    """The word that holds a field, and the field's lowest bit in it."""
    assert kind.fields is not None
    word, byte = divmod(kind.fields[str(field)][1], 8)
    return word, 8 * byte


def mask(kind: np.dtype, fields: Sequence[int]) -> np.ndarray:
    """The words of a record that has all bits set in these fields, and none elsewhere."""
    record = np.zeros(1, kind)
    for field in fields:
        record[str(field)] = np.iinfo(kind[field]).max
    return words(record)[0]


def words(records: np.ndarray) -> np.ndarray:
    """A view of records with a row of words for each."""
    return records.view(np.uint64).reshape(len(records), records.itemsize // 8)


def _join(out: Buffer, arrays: Sequence[Buffer]) -> None:
    for entry in loop(out.shape[0]):
        record, offset = [0] * out.shape[1], 0
        for array in arrays:
            record[offset // 8] = array[entry] * (1 << offset % 8 * 8) | record[offset // 8]
            offset += array.dtype.itemsize
        for number, word in enumerate(record):
            out[entry, number] = word
