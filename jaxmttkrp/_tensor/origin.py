"""What a tensor remembers of the table or the entries that it was made from."""

import warnings
from typing import Any, NamedTuple


class Origin(NamedTuple):
    """Where a tensor came from. Every field is valid JSON, so that files can hold it."""

    # How many entries or rows repeated the coordinates of an earlier one.
    repeats: int = 0
    # How the table was read, for reading more of its kind: see `RowReader.recipe`.
    recipe: dict[str, Any] | None = None
    # By mode name and then by label, what to show in the label's place.
    display_names: dict[str, dict[str, str]] | None = None


def warn_of_summed_repeats(x: object, stacklevel: int = 2) -> None:
    """Warn if `x` is a tensor whose repeats were summed by default, as ratings must not be."""
    origin = getattr(x, "origin", Origin())
    recipe = origin.recipe
    if not origin.repeats or (recipe and (not recipe["value"] or recipe["options"]["aggregate"])):
        return
    advice = (
        "set aggregate (--aggregate) to mean or last, or to sum if that is meant"
        if recipe
        else "combine them beforehand if that is not meant"
    )
    warnings.warn(
        f"repeated entries were summed ({origin.repeats:,} of them), so that ratings of 5 and 4 "
        f"are one of 9; {advice}",
        stacklevel=stacklevel + 1,
    )
