"""A parser for the commonest lines only, `12 7 301 4` or `12 7 301 0.25`, at twice Arrow's speed.

Each run of up to eight digits is loaded as one 64-bit word, and three multiplications add up its
digits in pairs, in fours and in eights.
"""

import numpy as np

_WORD = 8
_POWERS_OF_TEN = 10 ** np.arange(_WORD + 1)
# The mask of the partial sums, the multiplier that joins neighbours, and their width in bits.
_STEPS = [
    (0x0F0F0F0F0F0F0F0F, 1 + (10 << 8), 8),
    (0x00FF00FF00FF00FF, 1 + (100 << 16), 16),
    (0x0000FFFF0000FFFF, 1 + (10000 << 32), 32),
]


def parse_digits(text: bytes, order: int, delimiter: bytes) -> tuple[np.ndarray, np.ndarray] | None:
    """The indices (order, count) and the values, or `None` unless every line has the same form."""
    marks = text[: text.find(b"\n") + 1].translate(None, b"0123456789")
    if marks not in (delimiter * order + b"\n", delimiter * order + b".\n"):
        return None
    chars = np.frombuffer(text, np.uint8)
    if chars.max() > ord("9") or not text.endswith(b"\n"):
        return None
    ends = np.flatnonzero(chars < ord("0"))
    if chars.take(ends).tobytes() != marks * (len(ends) // len(marks)):
        return None
    lengths = np.empty_like(ends)
    lengths[0] = ends[0] + 1
    np.subtract(ends[1:], ends[:-1], out=lengths[1:])
    lengths -= 1
    if lengths.min() < 1 or lengths.max() > _WORD:
        return None

    # Word i holds the eight bytes before position i, so a field's digits are its high bytes.
    words = np.ndarray(len(text), "<u8", bytes(_WORD) + text, strides=(1,)).take(ends)
    foreign_bits = np.multiply(lengths, -8, out=ends)
    foreign_bits += 64
    words >>= foreign_bits.view(np.uint64)
    words <<= foreign_bits.view(np.uint64)
    for mask, multiplier, bits in _STEPS:
        words &= mask
        words *= multiplier
        words >>= bits

    fields = words.view("<i8").reshape(-1, len(marks)).T
    coords = fields[:order].astype(np.int32, order="C")
    if b"." not in marks:
        return coords, fields[order].astype(np.float64)
    scale = _POWERS_OF_TEN.take(lengths[order + 1 :: len(marks)])
    numerators = fields[order] * scale + fields[order + 1]
    # A quotient of two exact floats is correctly rounded.
    return (coords, numerators / scale) if numerators.max() <= 2**53 else None
