"""Text in UTF-16, UTF-32 or a code page, recognised and turned into UTF-8 as it is read."""

import codecs
import io
import re
from typing import Any

# A byte-order mark, or the zero bytes that UTF-16 puts beside ASCII characters. UTF-32 comes
# first, because its mark starts with that of UTF-16.
_SIGNATURES = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"([^\0]\0){2}": "utf-16-le",
    rb"(\0[^\0]){2}": "utf-16-be",
}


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


class _Recoder(io.RawIOBase):
    def __init__(self, stream: io.BufferedReader, path: str, source: str, target: str) -> None:
        self._stream, self._path, self._source, self._target = stream, path, source, target
        self._decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(source)(), True)
        self._ready = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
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
