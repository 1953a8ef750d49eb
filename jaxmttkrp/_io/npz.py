"""Versioned `.npz` files: named arrays under a kind and a version, never pickled."""

import json
import lzma
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import BinaryIO, cast

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from jaxmttkrp._io.atomic import StrPath, atomic_write
from jaxmttkrp._io.compression import compressing, measured, open_binary
from jaxmttkrp._io.stored_arrays import StoredArray
from jaxmttkrp._util.threads import chunks

MAGIC = b"PK\x03\x04"

_PREFIX = "jaxmttkrp."
_PLAIN_KINDS = "biufcSU"
_MAX_DEFLATE_RATIO = 1032
_READ_BYTES = 1 << 22
# All that `zipfile` and NumPy's header parser raise on damaged input.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, tokenize.TokenError, EOFError, OSError),
    *(OverflowError, RuntimeError, SyntaxError, TypeError, ValueError),
)


def save_npz(path: StrPath, kind: str, version: int, arrays: Mapping[str, ArrayLike]) -> None:
    """Write arrays atomically. The names `kind` and `version` are taken."""
    with atomic_write(path) as file, compressing(file, path) as stream:
        write_npz(stream, kind, version, arrays)


def load_npz(path: StrPath, kind: str, version: int) -> dict[str, np.ndarray]:
    """The arrays of a file of this kind, of `version` or an older one, with its own `version`."""
    with open_binary(path) as stream:
        archive = NpzReader(stream, os.fspath(path), kind, version)
        return {name: archive.read(name) for name in archive.names}


def write_npz(file: BinaryIO, kind: str, version: int, arrays: Mapping[str, ArrayLike]) -> None:
    """Write what `numpy.load` opens. Equal arrays give equal bytes."""
    # Without `seek`, zipfile writes straight through, as compressors and pipes need.
    forward = cast(BinaryIO, SimpleNamespace(write=file.write, flush=file.flush))
    with zipfile.ZipFile(forward, "w") as archive:
        for name, array in {**arrays, "kind": _PREFIX + kind, "version": version}.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array), allow_pickle=False)


def json_array(content: object) -> np.ndarray:
    """The bytes of its JSON. NumPy stores strings either pickled or all as wide as the longest."""
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


class NpzReader:
    """An open file whose kind and version have been checked."""

    def __init__(
        self, stream: BinaryIO, path: str, kind: str, version: int, others: Mapping[str, int] = {}
    ) -> None:
        """`others` are more kinds to accept, with their versions."""
        self._path = path
        stream, self._size = measured(stream)
        with self._explaining():
            self._zip = zipfile.ZipFile(stream)
        self.names = [name.removesuffix(".npy") for name in self._zip.namelist()]
        found = str(self.read("kind")) if "kind" in self.names else ""
        if not found.startswith(_PREFIX):
            raise ValueError(f"{path}: this archive is not an .npz file written by jaxmttkrp")
        self.kind = found.removeprefix(_PREFIX)
        if self.kind not in (kind, *others):
            raise ValueError(f"{path}: this holds a {self.kind}, not a {kind}")
        version = others.get(self.kind, version)
        if (written := int(self.read("version", "iu", 0))) > version:
            raise ValueError(
                f"{path}: this is version {written} of the {self.kind} format, newer than version "
                f"{version}, which this release reads; upgrade jaxmttkrp"
            )

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of an array, without reading it."""
        with self.open(name) as stored:
            return stored.shape

    def read(self, name: str, kinds: str = _PLAIN_KINDS, ndim: int | None = None) -> np.ndarray:
        """An array, which must have `ndim` axes and one of these kinds."""
        with self.open(name, kinds, ndim) as stored:
            flat = np.empty(math.prod(stored.shape), stored.dtype)
            for part in chunks(flat.nbytes, _READ_BYTES):
                data = stored.stream.read(part.stop - part.start)
                flat.view(np.uint8)[part] = np.frombuffer(data, np.uint8)
            flat = flat.astype(stored.dtype.newbyteorder("="), copy=False)
            return flat.reshape(stored.shape, order="F" if stored.column_major else "C")

    @contextmanager
    def open(
        self, name: str, kinds: str = _PLAIN_KINDS, ndim: int | None = None
    ) -> Iterator[StoredArray]:
        """The same array, still unread. An error within the block is reported as damage."""
        with self._explaining():
            if f"{name}.npy" not in self._zip.namelist():
                raise ValueError(f"it has no array {name!r}")
            info = self._zip.getinfo(f"{name}.npy")
            with self._zip.open(info) as member:
                old = npy.read_magic(member) == (1, 0)
                read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shape, fortran, dtype = read_header(member)
                if dtype.hasobject:
                    raise ValueError(f"{name!r} is pickled")
                size = member.tell() + math.prod(shape) * dtype.itemsize
                room = self._size * (_MAX_DEFLATE_RATIO if info.compress_type else 1)
                if size != info.file_size or size > room:
                    raise ValueError(f"the shape {shape} of {name!r} disagrees with its size")
                if dtype.kind not in kinds or ndim not in (None, len(shape)):
                    raise ValueError(f"{name!r} cannot be a {len(shape)}-D array of {dtype}")
                yield StoredArray(member, member.tell(), dtype, shape, fortran)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            cause = f"{self._path}: the .npz file is cut off or corrupt ({error})"
            raise ValueError(cause) from None
