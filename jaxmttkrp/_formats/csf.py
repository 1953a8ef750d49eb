"""Compressed sparse fiber (CSF) storage: slices of fibers of nonzeros."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxmttkrp._tensor.entries import Entries, count_distinct
from jaxmttkrp._util.sorting import is_sorted, lex_sort, run_pointers
from jaxmttkrp._util.threads import take


@dataclasses.dataclass(frozen=True)
class Csf:
    """The nonzeros in the order of a CSF tree, and the tree's first and last pointer levels.

    Attributes:
        modes: the slice mode first and the leaf mode last. The nonzeros of a fiber differ in the
            leaf mode only.
        shape: the tensor's.
        indices: per mode of the tensor, the index of each nonzero.
        values: the value of each nonzero.
        fiber_ptr: the first nonzero of each fiber, then the number of nonzeros.
        slice_ptr: the first fiber of each non-empty slice, then the number of fibers.
    """

    modes: tuple[int, ...]
    shape: tuple[int, ...]
    indices: list[np.ndarray]
    values: np.ndarray
    fiber_ptr: np.ndarray
    slice_ptr: np.ndarray

    @functools.cached_property
    def fiber_lengths(self) -> np.ndarray:
        """The nonzeros in each fiber."""
        return np.diff(self.fiber_ptr)

    @functools.cached_property
    def slice_lengths(self) -> np.ndarray:
        """The nonzeros in each non-empty slice."""
        return np.diff(self.fiber_ptr[self.slice_ptr])

    @functools.cached_property
    def slice_rows(self) -> np.ndarray:
        """The index of each non-empty slice, which is its row in the MTTKRP."""
        return self.indices[self.modes[0]][self.fiber_ptr[self.slice_ptr[:-1]]]


def fiber_counts(entries: Entries) -> np.ndarray:
    """Per mode, about how many fibers a tree has with that mode at its leaves."""
    modes = range(len(entries.shape))
    return np.array([count_distinct(entries, [m for m in modes if m != leaf]) for leaf in modes])


def mode_order(mode: int, shape: Sequence[int], fibers: np.ndarray) -> tuple[int, ...]:
    """The order for the tree of `mode`: the leaf that gives the fewest `fibers`.

    Short modes go near the root, where they make the fewest nodes.
    """
    others = sorted((m for m in range(len(shape)) if m != mode), key=lambda m: shape[m])
    # Near ties go by a fixed order, so that similar tensors get one layout and share compiled
    # programs.
    few = 1.02 * min(fibers[m] for m in others)
    leaf = next(m for m in reversed(others) if fibers[m] <= few)
    return (mode, *(m for m in others if m != leaf), leaf)


def build_csf(entries: Entries, modes: tuple[int, ...]) -> Csf:
    """The tree of `entries` with its levels in the order `modes`."""
    above, leaf = modes[:-1], modes[-1]
    keys, leaves, values = (
        [entries.columns[m] for m in above],
        entries.columns[leaf],
        entries.values,
    )
    if not is_sorted(keys):
        order, keys = lex_sort(keys, [entries.shape[mode] for mode in above])
        leaves, values = take(leaves, order), take(values, order)
    by_mode = dict(zip(modes, [*keys, leaves], strict=True))
    offset = np.int32 if len(values) < 2**31 else np.int64
    fiber_ptr = run_pointers(keys)
    slice_ptr = run_pointers([take(keys[0], fiber_ptr[:-1])])
    indices = [by_mode[mode] for mode in range(len(modes))]
    fiber_ptr, slice_ptr = fiber_ptr.astype(offset), slice_ptr.astype(offset)
    return Csf(modes, entries.shape, indices, values, fiber_ptr, slice_ptr)
