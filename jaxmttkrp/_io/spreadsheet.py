"""Keeping a spreadsheet from turning a label in a CSV file into a number, a date or a formula."""

import re

# These labels are safe: words without digits, names with a character that no date or amount has,
# and whole numbers that a spreadsheet shows as they are written.
_SAFE = re.compile(
    r"(?!(true|false)\s*$)[^\W\d_]\D*|[^\W\d_](.*[_!?&@]|.{4,}\(\d{4}\)).*|0|[1-9][0-9]{0,10}"
    r"|mode \d+|",
    re.IGNORECASE,
)
# Excel allows 255 UTF-16 units in a formula's string, and a character takes up to two.
_FORMULA_PIECE = 120


def keep_as_text(label: str) -> str:
    """The label itself where that is safe, and otherwise a formula for it, such as `="007"`."""
    if _SAFE.fullmatch(label):
        return label
    pieces = (label[i : i + _FORMULA_PIECE] for i in range(0, len(label), _FORMULA_PIECE))
    return "=" + "&".join('"' + piece.replace('"', '""') + '"' for piece in pieces)
