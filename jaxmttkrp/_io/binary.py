"""Tensors in SPLATT's `.bin` format and in our `.npz`."""

import json
import struct
from typing import BinaryIO

import numpy as np

from jaxmttkrp._io.compression import measured
from jaxmttkrp._io.npz import NpzReader, json_array, read_array_rows, write_npz
from jaxmttkrp._io.raw_entries import MAX_INDEX, FilePart, Header, RawEntries, check_order, share
from jaxmttkrp._tensor.origin import Origin
from jaxmttkrp._tensor.sparse import SparseTensor

SPLATT_MAGIC = bytes(4)

_PREAMBLE = "iQQ"
_NPZ_VERSION = 1


def read_splatt(stream: BinaryIO, path: str, part: FilePart) -> RawEntries:
    """One range of the entries of a `.bin` file, from a machine of either byte order."""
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
    rows = share(nnz, part)
    coords = read_array_rows(stream, np.dtype(f"{endian}u{index_width}"), (nnz, order), rows)
    stream.seek(start + nnz * order * index_width)
    values = read_array_rows(stream, np.dtype(f"{endian}f{value_width}"), (nnz,), rows)
    return _entries(Header(path, "bin", order, tuple(shape), nnz, 0), coords, values, rows)


def write_splatt(file: BinaryIO, x: SparseTensor) -> None:
    """Write indices as narrow as they can be, since SPLATT refuses any wider than its own."""
    index_type = np.dtype(np.uint32 if x.nnz < 2**32 else np.uint64)
    file.write(struct.pack("=" + _PREAMBLE, 0, index_type.itemsize, x.values.itemsize))
    for indices in ([x.ndim, *x.shape, x.nnz], *x.coords.T):
        file.write(np.ascontiguousarray(indices, index_type).data)
    file.write(np.ascontiguousarray(x.values).data)


def read_tensor_npz(stream: BinaryIO, path: str, part: FilePart) -> RawEntries:
    """One range of the entries of an `.npz` file."""
    archive = NpzReader(stream, path, "tensor", _NPZ_VERSION)
    shape = tuple(archive.read("shape", "iu", 1).tolist())
    check_order(order := len(shape), path)
    size = archive.shape("values")
    if len(size) != 1 or archive.shape("coords") != (*size, order):
        raise ValueError(f"{path}: the sizes of 'coords', 'values' and 'shape' disagree")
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
    rows = share(size[0], part)
    header = Header(path, "npz", order, shape, size[0], 0, labels, mode_names, origin)
    coords, values = archive.read("coords", "iu", 2, rows), archive.read("values", "f", 1, rows)
    return _entries(header, coords, values, rows)


def write_tensor_npz(file: BinaryIO, x: SparseTensor) -> None:
    """Write everything that a tensor holds."""
    labels = [None if given is None else given.tolist() for given in x.labels]
    origin = {"origin": x.origin._asdict()} if x.origin.recipe else {}
    names = json_array({"modes": x.mode_names, "labels": labels} | origin)
    arrays = {"shape": np.array(x.shape), "coords": x.coords, "values": x.values, "names": names}
    write_npz(file, "tensor", _NPZ_VERSION, arrays)


def _entries(header: Header, coords: np.ndarray, values: np.ndarray, rows: range) -> RawEntries:
    def where(entry: int) -> str:
        return f"{header.path}, entry {rows[entry] + 1}"

    if not (finite := np.isfinite(values)).all():
        raise ValueError(f"{where(int(np.argmin(finite)))}: the value is NaN or infinite")
    if (largest := int(coords.max(initial=0))) > MAX_INDEX:
        entry = int(np.argmax(coords.max(axis=1)))
        raise ValueError(f"{where(entry)}: the index {largest} does not fit in 63 bits")
    narrow = largest < 2**31 - 1 and coords.min(initial=0) >= 0
    return RawEntries(
        header, np.asfortranarray(coords, np.int32 if narrow else np.int64), values, where
    )
