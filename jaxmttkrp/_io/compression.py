"""gzip, bzip2 and xz: recognised by content for reading, chosen by suffix for writing."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, TYPE_CHECKING, BinaryIO, cast

from jaxmttkrp._io.atomic import StrPath

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_READERS: list[tuple[bytes, str, Callable[[BinaryIO], io.BufferedIOBase]]] = [
    (rb"\x1f\x8b", "gzip", gzip.open),
    (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", "bzip2", bz2.open),
    (rb"\xfd7zXZ\x00", "xz", lzma.open),
]
_WRITERS: dict[str, Callable[[BinaryIO], io.BufferedIOBase]] = {
    # With no name and no time in the header, equal contents give equal files.
    ".gz": lambda file: gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0),
    ".bz2": partial(bz2.open, mode="wb"),
    ".xz": partial(lzma.open, mode="wb"),
}


def open_binary(path: StrPath) -> io.BufferedReader:
    """The contents of a file, decompressed if need be. Use it in a `with` statement.

    Reading a cut-off or corrupt archive raises a `ValueError` that names the file.
    """
    with ExitStack() as stack:
        file = stack.enter_context(open(os.fspath(path), "rb"))
        start = file.peek(10)
        stack.pop_all()
    for magic, kind, reader in _READERS:
        if re.match(magic, start):
            return io.BufferedReader(_Archive(file, reader(file), kind), 1 << 16)
    return file


def is_plain_file(stream: IO[bytes]) -> bool:
    """Whether `stream` gives a file's own bytes and can seek, unlike an archive or a pipe."""
    return isinstance(getattr(stream, "raw", None), io.FileIO) and stream.seekable()


def measured(stream: BinaryIO) -> tuple[BinaryIO, int]:
    """An unread stream in a form that can seek, and its length.

    An archive is decompressed once to find that out, and a pipe is read into memory.
    """
    if not stream.seekable():
        stream = io.BytesIO(stream.read())
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return stream, size


def format_suffix(path: StrPath) -> str:
    """The suffix that tells a file's format: `.tns` for both `x.tns` and `x.TNS.gz`."""
    stem, suffix = os.path.splitext(os.fspath(path).lower())
    return os.path.splitext(stem)[1] if suffix in _WRITERS else suffix


@contextmanager
def compressing(file: BinaryIO, path: StrPath) -> Iterator[BinaryIO]:
    """A stream into `file` that compresses as the suffix of `path` asks, if it does."""
    writer = _WRITERS.get(os.path.splitext(path)[1].lower())
    if writer is None:
        yield file
    else:
        with writer(file) as stream:
            yield cast(BinaryIO, stream)


class _Archive(io.RawIOBase):
    """A decompressor that reports every kind of failure as a `ValueError`."""

    def __init__(self, file: io.BufferedReader, contents: io.BufferedIOBase, kind: str) -> None:
        self._file, self._contents, self._kind = file, contents, kind

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.seekable()

    def tell(self) -> int:
        return self._contents.tell()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._explaining():
            return self._contents.seek(offset, whence)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        with self._explaining():
            return self._contents.readinto(buffer)

    def close(self) -> None:
        self._contents.close()
        self._file.close()
        super().close()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        subject = f"{self._file.name}: the {self._kind} archive"
        try:
            yield
        except EOFError:
            raise ValueError(f"{subject} is cut off") from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            if getattr(error, "errno", None):
                raise
            raise ValueError(f"{subject} is corrupt ({error})") from None
