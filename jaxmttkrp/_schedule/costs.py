"""The cost model: every layout choice compares sums of the few constants in a `Profile`."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

WIDEST = 16


@dataclasses.dataclass(frozen=True)
class Profile:
    """What a kind of device pays, in about nanoseconds at rank 32. Only the ratios matter."""

    gather: float  # to read and multiply in a factor row that is in cache
    far_gather: float  # the same from main memory
    segment: float  # to store a segment's sum and add it to its row
    cell: float  # per entry of a dense matrix product
    kernel: float  # to launch a kernel, and a share of compiling it, per gather in its body
    widths: tuple[int, ...]  # each divides WIDEST
    least_gathers: int  # a kernel with fewer gathers per segment costs as much as two with more
    merges: bool  # whether modes may be merged
    chunk_bytes: int

    def row(self, length: float) -> float:
        """The cost of a row from a factor of this length; caches give out from 2^15 to 2^20."""
        far = min(max((math.log2(max(length, 1)) - 15) / 5, 0), 1)
        return self.gather + far * (self.far_gather - self.gather)


CPU = Profile(
    gather=2.0,
    far_gather=10.0,
    segment=8.0,
    cell=0.6,
    kernel=12000.0,
    widths=(1, 2, 4, 8, 16),
    least_gathers=3,
    merges=True,
    chunk_bytes=1 << 20,
)
# Not measured. It keeps to HB-CSF as published, and takes an atomic add to cost several loads.
ACCELERATOR = Profile(
    gather=1.0,
    far_gather=1.0,
    segment=4.0,
    cell=math.inf,
    kernel=4000.0,
    widths=(1, 2, 4, 8, 16),
    least_gathers=1,
    merges=False,
    chunk_bytes=1 << 28,
)


def profile_for(platform: str) -> Profile:
    """The profile of a JAX platform."""
    return CPU if platform == "cpu" else ACCELERATOR


@dataclasses.dataclass(frozen=True)
class Cut:
    """How runs of nonzeros become segments.

    Attributes:
        wide: the width of most segments.
        narrow: the width for a run's remainder.
        round_up: the least remainder that takes one more wide segment instead.
    """

    wide: int
    narrow: int
    round_up: int


def tally(lengths: np.ndarray) -> np.ndarray:
    """All that the cost of cutting runs depends on: how many pieces of each length to WIDEST."""
    counts = np.bincount(lengths % WIDEST, minlength=WIDEST + 1)
    counts[0], counts[WIDEST] = 0, (lengths // WIDEST).sum()
    return counts


def best_cut(
    counts: np.ndarray,
    own: Sequence[int],
    shared: Sequence[int],
    profile: Profile,
    limit: int | None = None,
) -> tuple[float, Cut]:
    """The cheapest one or two widths up to `limit` for a `tally`, and their cost.

    `own` and `shared` are the lengths of the factors that are read per slot and per segment.
    """

    def segment(width: int) -> float:
        cost = profile.segment + sum(map(profile.row, shared)) + width * sum(map(profile.row, own))
        return cost * (2 if width * len(own) + len(shared) < profile.least_gathers else 1)

    def total(width: int, segments: int) -> float:
        # Growing with the tensor, it keeps out kernels that gain little for their compile time.
        launch = profile.kernel * (4 + width * len(own)) * max(counts @ lengths / 1e6, 1)
        return segments * segment(width) + launch if segments else 0.0

    lengths = np.arange(WIDEST + 1)
    widths = [width for width in profile.widths if limit is None or width <= limit]
    options = []
    for narrow, wide in itertools.combinations_with_replacement(widths, 2):
        worthwhile = math.ceil(segment(wide) / segment(narrow)) - 1
        cut = Cut(wide, narrow, min(worthwhile * narrow + 1, wide))
        in_wide = wide_share(lengths, cut)
        cost = total(wide, counts @ -(-in_wide // wide))
        options.append((cost + total(narrow, counts @ -((in_wide - lengths) // narrow)), cut))
    return min(options, key=lambda option: option[0])


def wide_share(lengths: np.ndarray, cut: Cut) -> np.ndarray:
    """How many nonzeros of each run go into wide segments."""
    remainder = lengths % cut.wide
    return lengths - remainder * (remainder < cut.round_up)


def pass_estimate(
    nnz: float, fibers: float, rows: float, leaf: float, others: Sequence[float], profile: Profile
) -> float:
    """About what a pass costs, from counts alone and so before any sorting."""
    shared = sum(map(profile.row, others))
    per_slot = profile.row(leaf) + profile.segment / WIDEST
    per_run = profile.segment + 2 * per_slot
    loose = nnz * (per_slot + shared) + rows * (per_run + 2 * shared)
    factored = nnz * (per_slot + shared / WIDEST) + fibers * (per_run + shared)
    return min(loose, factored) + profile.kernel * 8
