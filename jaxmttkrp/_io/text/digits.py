"""A parser for the commonest lines only, `12 7 301 4` or `12 7 301 0.25`, at twice Arrow's speed.

Each run of up to eight digits is loaded as one 64-bit word, and three multiplications add up its
digits in pairs, in fours and in eights.
"""

import numpy as np

_WORD = 8
_POWERS_OF_TEN = 10 ** np.arange(_WORD + 1)
# Each step joins two neighbouring groups of 1, 2 or 4 digits. It has the integer type that holds
# both groups, and the power of ten that multiplies the higher one.
_STEPS = [("<u2", 10), ("<u4", 100), ("<u8", 10_000)]


def parse_digits(text: bytes, order: int, delimiter: bytes) -> tuple[np.ndarray, np.ndarray] | None:
    """The indices (order, count) and the values, or `None` unless every line has the same form."""
    marks = text[: text.find(b"\n") + 1].translate(None, b"0123456789")
    if marks not in (delimiter * order + b"\n", delimiter * order + b".\n"):
        return None
    # With a newline in front, every field lies between two separators.
    padded = b"".join([b"\n", text, bytes(_WORD)])
    chars = np.frombuffer(padded, np.uint8, len(text) + 1)
    if chars.max() > ord("9") or not text.endswith(b"\n"):
        return None
    places = np.flatnonzero(chars < ord("0"))
    if chars.take(places[1:]).tobytes() != marks * (len(places) // len(marks)):
        return None
    # The bytes that a word has beyond its field's digits. A negative count wraps around.
    spare = np.subtract(places[:-1], places[1:]).view(np.uint64)
    spare += _WORD + 1
    if spare.max() >= _WORD:
        return None
    decimals = _WORD - spare[order + 1 :: len(marks)] if b"." in marks else None

    words = _words_at(padded, places[:-1], slack=int(spare.min()))
    # This shift leaves only a field's digits, in the high bytes of its word.
    spare *= 8
    words <<= spare
    words &= 0x0F0F0F0F0F0F0F0F
    for lane, weight in _STEPS:
        lanes = words.view(lane)
        half = 4 * lanes.itemsize
        lanes *= 1 + (weight << half)
        lanes >>= half

    fields = words.reshape(-1, len(marks)).T.astype(np.uint32, order="C")
    if decimals is None:
        return fields[:order], fields[order]
    scale = _POWERS_OF_TEN.take(decimals.view(np.int64))
    numerators = fields[order] * scale + fields[order + 1]
    # A quotient of two exact floats is correctly rounded.
    return (fields[:order], numerators / scale) if numerators.max() <= 2**53 else None


def _words_at(padded: bytes, places: np.ndarray, slack: int) -> np.ndarray:
    """The word after each place, whose last `slack` bytes may be lost. It overwrites `places`.

    `take` first copies all the overlapping words that it chooses from. Words that start only at
    every second or fourth byte make that copy smaller, and a shift then makes up the difference.
    """
    step_bits = min(slack + 1, 4).bit_length() - 1
    step = 1 << step_bits
    count = (len(padded) - 1 - _WORD) // step + 1
    overlapping = np.ndarray(count, "<u8", padded, offset=1, strides=(step,))
    skipped = places.astype(np.uint8) & (step - 1)
    places >>= step_bits
    words = overlapping.take(places)
    words >>= 8 * skipped
    return words
