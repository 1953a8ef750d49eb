"""Loading and saving tensors, whatever the format."""

import copy
import os
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmttkrp._interop import as_tensor
from jaxmttkrp._io import binary, npz
from jaxmttkrp._io.atomic import Opener, StrPath, atomic_write
from jaxmttkrp._io.compression import compressing, format_suffix, is_plain_file, open_binary
from jaxmttkrp._io.raw_entries import (
    FilePart,
    Header,
    IndexBase,
    RawEntries,
    check_count,
    resolve_base,
    zero_based,
)
from jaxmttkrp._io.text.header import TABLE_ADVICE
from jaxmttkrp._io.text.maps import MapPaths, read_maps
from jaxmttkrp._io.text.tensor import read_text_tensor, write_frostt, write_sptensor
from jaxmttkrp._tensor.compact import compact_tensor
from jaxmttkrp._tensor.sparse import MAX_MODE_LENGTH, SparseTensor

_WRITERS = {
    "frostt": write_frostt,
    "sptensor": write_sptensor,
    "bin": binary.write_splatt,
    "npz": binary.write_tensor_npz,
}
# "coo" is SPLATT's name.
_ALIASES = {"tns": "frostt", "coo": "frostt"}
_FOREIGN_SUFFIXES = {
    "csv",
    "tsv",
    "parquet",
    "xls",
    "xlsx",
    "json",
    "mat",
    "mtx",
    "npy",
    "h5",
    "zip",
    "zst",
}
FILE_TYPES = (*_WRITERS, *_ALIASES)
_LIKE_TIMES = [("years", 1800, 2100), ("timestamps", 1e8, 4.2e9), ("timestamps", 1e11, 4.2e12)]


class Loaded(NamedTuple):
    """A tensor, and what it was before duplicates were summed and empty slices dropped."""

    tensor: SparseTensor
    old_shape: tuple[int, ...]
    old_nnz: int
    # Per mode, each slice's index as a text file wrote it, or counted from 1 for other sources.
    # `None` if no slice was dropped.
    old_indices: list[np.ndarray] | None = None
    # Per mode, what that numbering starts at. `None` for 1.
    bases: Sequence[int] | None = None

    def labelled(self) -> SparseTensor:
        """The tensor, with the old indices as the labels of the modes that have none."""
        if self.old_indices is None:
            return self.tensor
        x = copy.copy(self.tensor)
        x.labels = tuple(
            old.astype(np.dtypes.StringDType()) if names is None else names
            for names, old in zip(x.labels, self.old_indices, strict=True)
        )
        return x


def load(
    path: StrPath,
    *,
    index_base: IndexBase = None,
    shape: Sequence[int] | None = None,
    maps: MapPaths | None = None,
    drop_empty: bool = False,
) -> SparseTensor:
    """Read a FROSTT, ParTI, MLIR, sptensor, SPLATT `.bin` or jaxmttkrp `.npz` file.

    The format, and any gzip, bzip2 or xz compression, is recognised by content.

    Args:
        path: the file.
        index_base: 0 or 1, for all modes or for each. By default, what the header states; if it
            states nothing, 0 for a file with an index 0 anywhere and otherwise 1.
        shape: the length of each mode. By default the header's, or else the least that fits.
        maps: per mode, a FROSTT `.map` file of labels or `None`.
        drop_empty: renumber each mode without its empty slices, so that indices may be raw ids
            of up to 63 bits. Modes without labels then get their old indices as labels.

    Raises:
        ValueError: the file is broken. The message gives its name, the line and the cause.
    """
    return read_tensor(
        path, index_base=index_base, shape=shape, maps=maps, drop_empty=drop_empty
    ).labelled()


def save(path: StrPath, x: object, *, format: str | None = None) -> None:
    """Write a tensor with no loss of precision. An earlier file is replaced only by a whole one.

    Args:
        path: the file. A last suffix `.gz`, `.bz2` or `.xz` compresses it.
        x: a tensor in any form. A warning names whatever the format cannot hold; `.npz` holds all.
        format: `"frostt"`, `"sptensor"`, `"bin"` (SPLATT) or `"npz"`. By default the one that the
            suffix names, and otherwise FROSTT.
    """
    write_tensor(atomic_write, path, as_tensor(x), format)


def declared_size(path: StrPath) -> tuple[tuple[int, ...], int] | None:
    """The shape and the number of entries in the header of a `.bin` or `.npz` file.

    It is `None` for text, for a compressed file, and for a pipe, which can be read only once.
    A broken header raises the error that `load` would.
    """
    if not os.path.isfile(name := os.fspath(path)):
        return None
    with open_binary(name) as stream:
        start = stream.peek(4) if is_plain_file(stream) else b""
        if start.startswith(npz.MAGIC):
            return binary.npz_size(stream, name)
        return binary.splatt_size(stream, name) if start.startswith(binary.SPLATT_MAGIC) else None


def read_entries(path: StrPath, part: FilePart = (0, 1)) -> RawEntries:
    """The raw entries of the i-th of n consecutive ranges of a file, for `part = (i, n)`.

    The ranges hold each entry once, and some may be empty. What needs the whole file is left to
    the caller: `check_count`, then `resolve_base` on the bounds of all parts, then `zero_based`.
    """
    if not 0 <= part[0] < part[1]:
        raise ValueError(f"part must be (i, n) with 0 <= i < n, not {part}")
    name = os.fspath(path)
    with open_binary(name) as stream:
        start = stream.peek(4)
        if start.startswith(b"PAR1"):
            raise ValueError(f"{name}: this is a Parquet file; {TABLE_ADVICE}")
        if start.startswith(npz.MAGIC):
            return binary.read_tensor_npz(stream, name, part)
        if start.startswith(binary.SPLATT_MAGIC):
            return binary.read_splatt(stream, name, part)
        return read_text_tensor(stream, name, part)


def read_tensor(
    path: StrPath,
    *,
    index_base: IndexBase = None,
    shape: Sequence[int] | None = None,
    maps: MapPaths | None = None,
    drop_empty: bool = False,
) -> Loaded:
    """`load`, with a record of what it changed."""
    entries = read_entries(path)
    header, values, value_type = entries.header, entries.values, entries.value_type
    check_count(header, len(values))
    _warn_if_like_a_table(header, values)
    bases, lengths = resolve_base(header, *entries.bounds(), index_base=index_base, shape=shape)
    columns = zero_based(entries, bases, lengths)
    labels = list(header.labels or [None] * header.order)
    if maps is not None:
        mapped, lengths = read_maps(maps, lengths, may_grow=shape is None and header.shape is None)
        labels = [old if new is None else new for old, new in zip(labels, mapped, strict=True)]
    firsts = shown_bases(header, bases)
    try:
        if drop_empty:
            x, kept = compact_tensor(columns, values, value_type, labels, header.mode_names)
            loaded = compacted(x, kept, firsts, lengths, len(values))
        else:
            check_lengths(lengths)
            x = SparseTensor._from_columns(
                columns, values, value_type, lengths, labels, header.mode_names
            )
            loaded = Loaded(x, lengths, len(values))
        x.origin = header.origin or x.origin
    except ValueError as error:
        raise ValueError(f"{header.path}: {error}") from None
    return loaded._replace(bases=firsts)


def _warn_if_like_a_table(header: Header, values: np.ndarray) -> None:
    """A table of numbers is also a FROSTT file, whose last column need not be meant as a value."""
    if header.format != "frostt":
        return
    names, low, high = header.column_names, float(values.min()), float(values.max())
    if names and names[-1].casefold() not in ("value", "values", "val", "vals"):
        last = f"{names[-1]!r} as the value and {', '.join(names[:-1])} as indices"
    elif kinds := [
        kind
        for kind, least, most in _LIKE_TIMES
        if least <= low < high <= most and (kind != "years" or not (values % 1).any())
    ]:
        last = f"its last column as the value, though that looks like {kinds[0]}"
    else:
        return
    warnings.warn(f"{header.path} is read as a tensor, with {last}; {TABLE_ADVICE}", stacklevel=4)


def shown_bases(header: Header, bases: Sequence[int]) -> Sequence[int]:
    """Where a user counts each mode's indices from: as a text file does, or else from 1."""
    return [1] * header.order if header.format in ("bin", "npz") else bases


def compacted(
    x: SparseTensor,
    kept: list[np.ndarray],
    bases: Sequence[int],
    old_shape: tuple[int, ...],
    old_nnz: int,
) -> Loaded:
    """The `Loaded` of a tensor whose empty slices were dropped.

    `kept` has the zero-based indices that remain, and the bases are those of the source.
    """
    old_indices = [indices + base for indices, base in zip(kept, bases, strict=True)]
    return Loaded(x, old_shape, old_nnz, None if x.shape == old_shape else old_indices)


def check_lengths(shape: Sequence[int]) -> None:
    """Refuse a file's shape if a mode is too long, and name the way out."""
    if (length := max(shape)) > MAX_MODE_LENGTH:
        raise ValueError(
            f"column {shape.index(length) + 1} makes a mode of length {length:,}, too long for "
            f"32-bit indices (the limit is {MAX_MODE_LENGTH:,}); renumber the indices with "
            "--drop-empty or `jaxmttkrp check --fix`, or with drop_empty=True in Python"
        )


def output_format(path: StrPath, format: str | None) -> str:
    """The format in which `save` writes to `path`."""
    if format is None:
        suffix = format_suffix(path).removeprefix(".")
        if suffix in _FOREIGN_SUFFIXES:
            raise ValueError(
                f"{os.fspath(path)}: .{suffix} files are not written; "
                "use .tns, .sptensor, .bin or .npz"
            )
        return suffix if suffix in _WRITERS else "frostt"
    if format not in FILE_TYPES:
        raise ValueError(f"the format must be one of {', '.join(_WRITERS)}, not {format!r}")
    return _ALIASES.get(format, format)


def write_tensor(create: Opener, path: StrPath, x: SparseTensor, format: str | None) -> None:
    """`save`, into a file from `create`, which may be one of a group."""
    format = output_format(path, format)
    lost = []
    if format != "npz" and any(names is not None for names in x.labels):
        lost.append("the labels")
    if format != "npz" and x.mode_names is not None:
        lost.append("the mode names")
    if format == "frostt" and tuple(int(column.max()) + 1 for column in x._columns) != x.shape:
        lost.append(f"the empty slices at the end of the shape {x.shape}")
    if lost:
        warnings.warn(
            f"{os.fspath(path)}: the {format} format cannot hold {' or '.join(lost)}; .npz can",
            stacklevel=3,
        )
    with create(path) as file, compressing(file, path) as stream:
        _WRITERS[format](stream, x)
