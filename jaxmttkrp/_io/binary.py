"""Tensors in SPLATT's `.bin` format and in our `.npz`."""

import json
import struct
from contextlib import AbstractContextManager, nullcontext
from typing import BinaryIO

import numpy as np

from jaxmttkrp._io.compression import measured
from jaxmttkrp._io.npz import NpzReader, json_array, write_npz
from jaxmttkrp._io.raw_entries import (
    MAX_INDEX,
    FilePart,
    Header,
    RawEntries,
    check_order,
    share,
)
from jaxmttkrp._io.stored_arrays import StoredArray, read_indices, read_values, value_type
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._tensor.origin import Origin
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.progress import progress
from jaxmttkrp._util.threads import chunks

SPLATT_MAGIC = bytes(4)

_PREAMBLE = "iQQ"
_NPZ_VERSION = 1


def read_splatt(stream: BinaryIO, path: str, part: FilePart) -> RawEntries:
    """One range of the entries of a `.bin` file, from a machine of either byte order."""
    header, coords, values = _splatt_layout(stream, path)
    return _read_entries(header, nullcontext(coords), nullcontext(values), part)


def splatt_size(stream: BinaryIO, path: str) -> tuple[tuple[int, ...], int]:
    """The shape and the number of entries that a `.bin` file declares."""
    header, _, values = _splatt_layout(stream, path)
    assert header.shape is not None
    return header.shape, values.shape[0]


def _splatt_layout(stream: BinaryIO, path: str) -> tuple[Header, StoredArray, StoredArray]:
    """The header, and where the indices and the values are."""
    stream, size = measured(stream)

    def take(layout: str) -> tuple[int, ...]:
        if len(data := stream.read(needed := struct.calcsize(layout))) < needed:
            raise ValueError(f"{path}: the SPLATT binary file is cut off in its header")
        return struct.unpack(layout, data)

    for endian in "<>":
        stream.seek(0)
        _, index_width, value_width = take(endian + _PREAMBLE)
        if {index_width, value_width} <= {4, 8}:
            break
    else:
        raise ValueError(f"{path}: not a SPLATT binary file: its widths are not 4 or 8 bytes")
    code = "I" if index_width == 4 else "Q"
    (order,) = take(endian + code)
    check_order(order, path)
    *shape, nnz = take(endian + code * (order + 1))
    start = stream.tell()
    if (expected := start + nnz * (order * index_width + value_width)) != size:
        raise ValueError(
            f"{path}: the header declares {nnz} nonzeros, which take {expected} bytes, but the "
            f"file has {size}{': it is cut off' if size < expected else ''}"
        )
    values_start = start + nnz * order * index_width
    return (
        Header(path, "bin", order, tuple(shape), nnz, 0),
        StoredArray(stream, start, np.dtype(f"{endian}u{index_width}"), (nnz, order)),
        StoredArray(stream, values_start, np.dtype(f"{endian}f{value_width}"), (nnz,)),
    )


def write_splatt(file: BinaryIO, x: SparseTensor) -> None:
    """Write indices as narrow as they can be, since SPLATT refuses wider ones than it uses."""
    index_type = np.dtype(np.uint32 if x.nnz < 2**32 else np.uint64)
    file.write(struct.pack("=" + _PREAMBLE, 0, index_type.itemsize, x._value_type.itemsize))
    file.write(np.array([x.ndim, *x.shape, x.nnz], index_type).data)
    columns, values, _ = Entries.of(x)
    for column, dtype in [*((column, index_type) for column in columns), (values, x._value_type)]:
        for part in chunks(x.nnz):
            file.write(column[part].astype(dtype).data)


def npz_size(stream: BinaryIO, path: str) -> tuple[tuple[int, ...], int]:
    """The shape and the number of entries that an `.npz` file declares."""
    return _npz_size(NpzReader(stream, path, "tensor", _NPZ_VERSION), path)


def _npz_size(archive: NpzReader, path: str) -> tuple[tuple[int, ...], int]:
    shape = tuple(archive.read("shape", "iu", 1).tolist())
    check_order(len(shape), path)
    size = archive.shape("values")
    if len(size) != 1 or archive.shape("coords") != (*size, len(shape)):
        raise ValueError(f"{path}: the sizes of 'coords', 'values' and 'shape' disagree")
    return shape, size[0]


def read_tensor_npz(stream: BinaryIO, path: str, part: FilePart) -> RawEntries:
    """One range of the entries of an `.npz` file."""
    archive = NpzReader(stream, path, "tensor", _NPZ_VERSION)
    shape, nnz = _npz_size(archive, path)
    text = archive.read("names", "u", 1).tobytes()
    try:
        names = json.loads(text)
        labels = tuple(
            None if given is None else np.array(given, np.dtypes.StringDType()).reshape(length)
            for given, length in zip(names["labels"], shape, strict=True)
        )
        mode_names = None if names["modes"] is None else tuple(names["modes"])
        origin = Origin(**names["origin"]) if "origin" in names else None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise ValueError(f"{path}: the labels and mode names are corrupt") from None
    header = Header(path, "npz", len(shape), shape, nnz, 0, labels, mode_names, origin)
    coords, values = archive.open("coords", "iu", 2), archive.open("values", "f", 1)
    return _read_entries(header, coords, values, part)


def write_tensor_npz(file: BinaryIO, x: SparseTensor) -> None:
    """Write everything that a tensor holds."""
    labels = [None if given is None else given.tolist() for given in x.labels]
    origin = {"origin": x.origin._asdict()} if x.origin.recipe else {}
    names = json_array({"modes": x.mode_names, "labels": labels} | origin)
    arrays = {"shape": np.array(x.shape), "coords": x.coords, "values": x.values, "names": names}
    write_npz(file, "tensor", _NPZ_VERSION, arrays)


def _read_entries(
    header: Header,
    open_coords: AbstractContextManager[StoredArray],
    open_values: AbstractContextManager[StoredArray],
    part: FilePart,
) -> RawEntries:
    rows = share(header.nnz or 0, part)

    def where(entry: int) -> str:
        return f"{header.path}, entry {rows[entry] + 1}"

    with progress("reading", len(rows) * (header.order + 1), " numbers") as advance:
        with open_coords as stored:
            columns = read_indices(stored, rows, advance)
        with open_values as stored:
            values, all_finite = read_values(stored, rows, advance)
    if not all_finite:
        entry = int(np.argmin(np.isfinite(values)))
        raise ValueError(f"{where(entry)}: the value is NaN or infinite")
    numbers, _, largest = max(columns, key=lambda column: column.high)
    if largest > MAX_INDEX:
        entry = int(np.argmax(numbers.view(np.uint64) == largest))
        raise ValueError(f"{where(entry)}: the index {largest} does not fit in 63 bits")
    return RawEntries(header, columns, values, value_type(stored), where)
