"""Text files as bytes that ASCII patterns can match, and as numbered lines of fields."""

import io
import math
import re
from collections.abc import Iterator

MAX_LINE_BYTES = 1 << 20

_COMMENT = re.compile(rb"(?:[#%]|//)[^\n]*")
_BLANKS = bytes.maketrans(b"\t\v\f\x1a", b"    ")
# A byte-order mark, which `cat` leaves anywhere, and what web pages and word processors insert.
_WIDE = {"\ufeff": b" ", "\u00a0": b" ", "\u202f": b" ", "\u2212": b"-"}
_NUMBER = re.compile(rb"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


def uncommented(text: bytes) -> bytes:
    """The same lines without comments, ended by LF alone and with spaces as the only blanks."""
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"#" in text or b"%" in text or b"/" in text:
        text = _COMMENT.sub(b"", text)
    if not text.isascii():
        for wide, narrow in _WIDE.items():
            text = text.replace(wide.encode(), narrow)
    return text.translate(_BLANKS)


def is_number(field: bytes) -> bool:
    """Whether a field is a decimal number, infinity or NaN."""
    return _NUMBER.fullmatch(field) is not None


def value_fault(field: bytes) -> str | None:
    """Why a field is no finite number, if it is none."""
    if not is_number(field):
        hint = "; write decimals with a point" if b"," in field else ""
        return f"the value {shown(field)} is not a number{hint}"
    if not math.isfinite(number := float(field)):
        return f"the value {shown(field)} is {'NaN' if math.isnan(number) else 'infinite'}"
    return None


def shown(text: bytes) -> str:
    """A piece of a file, quoted and short enough for a message."""
    return repr(text[:40].decode(errors="replace") + "..." * (len(text) > 40))


def too_long() -> str:
    """The cause to give for a line past the limit."""
    return f"the line is longer than the limit of {MAX_LINE_BYTES:,} bytes"


class Lines:
    """The fields of each line that has any, with the place of the last line read."""

    def __init__(self, stream: io.BufferedReader, path: str) -> None:
        self.stream, self.path = stream, path
        self.number = 0
        self.offset = 0
        self.text = b""

    def __iter__(self) -> Iterator[list[bytes]]:
        while text := self.stream.readline(MAX_LINE_BYTES + 1):
            self.number += 1
            self.offset += len(text)
            self.text = text
            if b"\0" in text:
                raise self.error("this is binary data, in no format that is known here")
            if len(text) > MAX_LINE_BYTES:
                raise self.error(too_long())
            # To any other reading, its banner is a comment and its size line an entry.
            if b"%%MatrixMarket" in text:
                raise self.error("this is a Matrix Market file; read it with scipy.io.mmread")
            if fields := uncommented(text).split():
                yield fields

    def fields(self, what: str) -> list[bytes]:
        """The next line, which must be there."""
        for fields in self:
            return fields
        raise self.error(f"the file ends before {what}")

    def counts(self, what: str, width: int, fields: list[bytes] | None = None) -> list[int]:
        """The next line, or the given one, as `width` whole numbers that are not negative."""
        fields = fields or self.fields(what)
        if len(fields) != width or not all(re.fullmatch(rb"\d{1,18}(\.0*)?", f) for f in fields):
            raise self.error(
                f"expected {what} ({width} whole number{'s' * (width > 1)}), "
                f"but found {shown(b' '.join(fields))}"
            )
        return [int(field.partition(b".")[0]) for field in fields]

    @property
    def place(self) -> str:
        """The file and the line, for a message."""
        return f"{self.path}, line {self.number}" if self.number else self.path

    def error(self, cause: str) -> ValueError:
        """An error about the last line read."""
        return ValueError(f"{self.place}: {cause}")
