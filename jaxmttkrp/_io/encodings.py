"""Text in UTF-16, UTF-32 or a code page, recognised and turned into UTF-8 as it is read."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

# A byte-order mark, or the zero bytes that UTF-16 puts beside ASCII characters. UTF-32 comes
# first, because its mark starts with that of UTF-16.
_SIGNATURES = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"([^\0]\0){2}": "utf-16-le",
    rb"(\0[^\0]){2}": "utf-16-be",
}
_UTF8_LATIN = re.compile(rb"\xc3[\x80-\xbf]")
_NOT_CP1252 = re.compile(rb"[\0\x81\x8d\x8f\x90\x9d]|" + _UTF8_LATIN.pattern)


def wide_encoding(start: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that a file with these first bytes is in, if any."""
    return next((name for mark, name in _SIGNATURES.items() if re.match(mark, start)), None)


def as_text(stream: io.BufferedReader, path: str) -> io.BufferedReader:
    """An unread stream with UTF-16 and UTF-32 turned into UTF-8, and lone CRs into newlines."""
    start = stream.peek(4096)
    if encoding := wide_encoding(start):
        return io.BufferedReader(_Recoder(stream, path, encoding, "utf-8"))
    if re.search(rb"\r[^\n]", start):
        return io.BufferedReader(_Recoder(stream, path, "latin-1", "latin-1"))
    return stream


def count_lines(text: bytes) -> int:
    """The number of line ends, which are CRs only where there is no LF."""
    chars = np.frombuffer(text, np.uint8)  # several times faster than `bytes.count`
    return int(np.count_nonzero(chars == ord("\n")) or np.count_nonzero(chars == ord("\r")))


def utf8_chunks(
    stream: io.BufferedReader, path: str, size: int, encoding: str | None, code_page: str | None
) -> Iterator[bytes]:
    """The text as UTF-8, in chunks of about `size` bytes that end where lines do.

    Without an `encoding`, text that is not Unicode is in `code_page`, or else in cp1252.
    """
    start = stream.peek(4)
    encoding = encoding or ("utf-8" if start.startswith(codecs.BOM_UTF8) else wide_encoding(start))
    decoder = _Decoder(path, encoding, code_page)
    rest = b""
    while (data := stream.read(size)) or rest:
        text = rest + decoder.to_utf8(data, final=not data)
        # A CR at the very end may be half of a CRLF.
        end = (
            (text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1) if stream.peek(1) else len(text)
        )
        text, rest = text[:end], text[end:]
        if b"\0" in text:
            raise ValueError(f"{path} holds zero bytes, so it is neither text nor Parquet")
        if text:
            # Concatenated files have a byte-order mark where each starts, and MS-DOS programs end a
            # file with Ctrl-Z.
            text = text if text.isascii() else text.replace(codecs.BOM_UTF8, b"")
            yield text.removesuffix(b"\x1a")
    decoder.to_utf8(b"", final=True)


class _Decoder:
    """Decodes the stated encoding.

    Without one, the first non-ASCII bytes decide between UTF-8 and a code page.
    """

    def __init__(self, path: str, encoding: str | None, code_page: str | None) -> None:
        self._path, self._stated, self._code_page = path, encoding, code_page
        self._all_ascii, self._guessed, self._line = encoding is None, False, 1
        self._use(encoding or "utf-8")

    def to_utf8(self, data: bytes, final: bool) -> bytes:
        if not (self._all_ascii and data.isascii()):
            data = self._decode(data, final).encode()
            self._all_ascii = False
        self._line += count_lines(data)
        return data

    def _use(self, encoding: str) -> None:
        try:
            self._decoder = codecs.getincrementaldecoder(encoding)()
        except LookupError:
            raise ValueError(f"the encoding {encoding!r} is unknown") from None

    def _decode(self, data: bytes, final: bool) -> str:
        try:
            # A file with some UTF-8 in it is damaged or mixed, and no code page would read it.
            if self._guessed and (mixed := _UTF8_LATIN.search(data)):
                raise UnicodeDecodeError("cp1252", data, mixed.start(), mixed.end(), "")
            return self._decoder.decode(data, final)
        except UnicodeDecodeError as error:
            line = self._line + error.object.count(b"\n", 0, error.start)
            name = "cp1252" if self._guessed else self._stated or error.encoding
            problem = f"{self._path}, line {line}: the text is not {name}"
        except UnicodeError as error:
            problem = f"{self._path}: {error}"
        if not self._all_ascii or (not self._code_page and _NOT_CP1252.search(data)):
            raise ValueError(f"{problem}; set encoding to the file's encoding")
        if not self._code_page:
            warnings.warn(
                f"{problem}, so it is read as cp1252 (Western European Windows); "
                "set encoding to confirm that or to name another",
                stacklevel=2,
            )
        self._all_ascii, self._stated, self._guessed = False, self._code_page, not self._code_page
        self._use(self._code_page or "cp1252")
        return self._decode(data, final)


class _Recoder(io.RawIOBase):
    def __init__(self, stream: io.BufferedReader, path: str, source: str, target: str) -> None:
        self._stream, self._path, self._source, self._target = stream, path, source, target
        self._decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(source)(), True)
        self._ready = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        while not (count := self._ready.readinto(buffer)):
            data = self._stream.read(1 << 20)
            try:
                text = self._decoder.decode(data, final=not data)
            except UnicodeError:
                raise ValueError(
                    f"{self._path}: the {self._source.upper()} text is cut off or corrupt"
                ) from None
            if not data and not text:
                break
            self._ready = io.BytesIO(text.encode(self._target))
        return count
