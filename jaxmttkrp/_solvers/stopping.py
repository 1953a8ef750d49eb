"""When a run has converged, judged from a score that has rounding noise.

Where that noise exceeds `tol`, one sweep's gain says nothing. The gain is then taken over a window
of sweeps, long enough that a gain of `tol` in each would stand out from the noise.
"""

from types import ModuleType
from typing import Any

import numpy as np

from jaxmttkrp._dense.rowwise import Algebra
from jaxmttkrp._util.arrays import Array

_LONGEST_WINDOW = 32


def empty_window(xp: ModuleType, dtype: np.dtype) -> Array:
    """A window is the gain and the number of its sweeps. A state keeps it as `extra["window"]`."""
    return xp.zeros(2, dtype)


def settled(
    xp: ModuleType, window: Array, gain: Array, tol: Array, noise: Array, perfect: Any = False
) -> tuple[Array, Array]:
    """Whether the score gains less than `tol` a sweep, and the next window.

    Args:
        gain: that of the last sweep. Gains add up to a difference of two scores, so the noise of a
            window is that of one sweep.
        noise: a bound on the rounding error of a gain, which seldom passes a quarter of it.
        perfect: whether the score is within rounding of the best there can be.
    """
    gain, sweeps = window[0] + gain, window[1] + 1
    due = sweeps * tol
    judged = (4 * due >= noise) | (sweeps >= _LONGEST_WINDOW) | perfect
    # A whole window that gains less than one rounding has stalled, whichever way it rounded.
    has_stalled = (tol > 0) & (sweeps >= _LONGEST_WINDOW) & (16 * xp.abs(gain) <= noise)
    converged = has_stalled | (judged & settled_at_once(xp, gain, due, noise))
    stays_open = ~judged & (xp.abs(gain) <= due + noise)
    return converged, xp.where(stays_open, xp.stack([gain, sweeps]), 0)


def with_window(stored: dict[str, Any], first: dict[str, Any]) -> dict[str, Any]:
    """The `Method.upgrade` for checkpoints from before the state had a window."""
    return {"extra_window": first["extra_window"]} | stored


def settled_at_once(
    xp: ModuleType | Algebra, gain: Array, tol: Array, noise: Array | float
) -> Array:
    """Whether a score that gained `gain` has converged; `noise` bounds its rounding error.

    The methods only ever gain, so a small loss means that rounding has taken over.
    """
    change: Any = xp.abs(gain)
    return (tol > 0) & ((change < tol) | ((gain <= 0) & (change <= noise)))
