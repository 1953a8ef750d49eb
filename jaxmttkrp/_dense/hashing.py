"""Random matrices as a hash of each entry's place, alike on any back end and in any precision."""

from types import ModuleType

import jax
import numpy as np

from jaxmttkrp._util.arrays import Array

# The state is advanced by 2^32 over the golden ratio, and then mixed by MurmurHash3's finaliser.
INCREMENT, ROUNDS, LAST_SHIFT = 0x9E3779B9, ((16, 0x85EBCA6B), (13, 0xC2B2AE35)), 16
# A random number keeps 23 of the 32 bits, so that it is still exact in float32 with 0.5 added.
DROPPED_BITS, SPACING = 9, 2.0**-23


def absorb(state: Array, word: Array) -> Array:
    """A uint32 state that has taken in another word."""
    return (_absorb if isinstance(state, np.ndarray) else _absorb_traced_once)(state, word)


def _absorb(state: Array, word: Array) -> Array:
    state = state + word + np.uint32(INCREMENT)
    for shift, multiplier in ROUNDS:
        state = (state ^ (state >> shift)) * np.uint32(multiplier)
    return state ^ (state >> LAST_SHIFT)


_absorb_traced_once = jax.jit(_absorb)


def uniform(xp: ModuleType, rows: int, seed: Array, column_words: Array, scale: Array) -> Array:
    """A matrix of numbers between 0 and `scale`, from a uint32 seed and a word for each column."""
    states = absorb(seed, xp.arange(rows, dtype=xp.uint32))
    bits = absorb(states[:, None], column_words[None, :])
    return ((bits >> DROPPED_BITS).astype(xp.int32).astype(scale.dtype) + 0.5) * SPACING * scale
