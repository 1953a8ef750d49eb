"""HB-CSF: the three-way partition of a tree's slices, and the splitting that balances B-CSF."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._util.checks import checked_choice, checked_int
from jaxmttkrp._util.sorting import cut_runs, pointers

FORMATS = ("coo", "csf", "b-csf", "hb-csf")
COO, CSL, CSF = range(3)


@dataclasses.dataclass(frozen=True)
class Format:
    """A format's name, the most nonzeros in a fiber segment, and the most in a block.

    `None` turns that kind of splitting off.
    """

    name: str
    fiber_threshold: int | None
    block_size: int | None

    @classmethod
    def checked(cls, name: str, fiber_threshold: int | None, block_size: int | None) -> "Format":
        """The format that a caller's options describe."""
        checked_choice("format", name, FORMATS)
        if fiber_threshold is not None:
            fiber_threshold = checked_int("fiber_threshold", fiber_threshold, 1)
        if block_size is not None:
            block_size = checked_int("block_size", block_size, 1)
        return cls(name, None, None) if name == "csf" else cls(name, fiber_threshold, block_size)


class BCsf(NamedTuple):
    """Slices cut into blocks, and fibers into segments.

    Attributes:
        segment_ptr: the first nonzero of each fiber segment, then the number of nonzeros.
        block_ptr: the first segment of each block, then the number of segments.
        block_slices: the slice that each block is a piece of.
    """

    segment_ptr: np.ndarray
    block_ptr: np.ndarray
    block_slices: np.ndarray


def partition(csf: Csf, format: str) -> np.ndarray:
    """The group of each slice: `COO`, `CSL` or `CSF`.

    HB-CSF keeps a slice of one nonzero as COO, and a slice whose fibers all have one nonzero as
    compressed slices (CSL), since pointers to such slices and fibers would save nothing.
    """
    lengths = csf.slice_lengths
    groups = np.full(len(lengths), COO if format == "coo" else CSF, dtype=np.int8)
    if format == "hb-csf":
        groups[lengths == np.diff(csf.slice_ptr)] = CSL
        groups[lengths == 1] = COO
    return groups


def split(csf: Csf, fiber_threshold: int | None, block_size: int | None) -> BCsf:
    """A tree as B-CSF. The end of a block also ends a segment."""
    _, segment_starts = _pieces(csf.fiber_lengths, fiber_threshold)
    block_slices, block_starts = _pieces(csf.slice_lengths, block_size)
    cuts = np.zeros(len(csf.values) + 1, dtype=bool)
    cuts[segment_starts] = cuts[block_starts] = cuts[-1] = True
    segment_ptr = np.flatnonzero(cuts)
    block_ptr = np.searchsorted(segment_ptr, np.append(block_starts, len(csf.values)))
    return BCsf(segment_ptr, block_ptr, block_slices)


def _pieces(lengths: np.ndarray, limit: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's run and its first element, when consecutive runs are cut at `limit`."""
    longest = int(lengths.max(initial=1))
    run, offset = cut_runs(lengths, longest if limit is None else min(limit, longest))
    return run, pointers(lengths)[run] + offset
