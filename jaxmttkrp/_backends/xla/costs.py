"""The cost model of `xla`: every choice compares sums of the few constants in a `Profile`."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxmttkrp._schedule.costs import Costs

WIDEST = 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class Profile(Costs):
    """What a kind of device pays, in about nanoseconds at rank 32. Only the ratios matter."""

    gather: float  # to read and multiply in a factor row that is in cache
    far_gather: float  # the same from main memory
    spill: float  # how much more gathers cost past 8 per segment, when registers run out
    segment: float  # to store a segment's sum and add it to its row
    clear: float  # to fill an output row with zeros, beyond storing it
    cell: float  # per entry of a dense matrix product
    kernel: float  # to launch a kernel, and a share of compiling it, per gather in its body
    widths: tuple[int, ...]  # powers of two up to WIDEST
    aligns: bool  # whether a pass may start with an aligned part
    vector_bytes: int  # of a register, or 0 where kernels need not fill whole ones

    def row(self, length: float) -> float:
        """The cost of gathering one row from a factor of this length."""
        # This estimates the share of reads that miss the cache: 0 up to 2^12 rows, and 1 from 2^19.
        # It is squared because popular rows stay cached, which delays the rise.
        far = min(max((math.log2(max(length, 1)) - 12) / 7, 0), 1) ** 2
        return self.gather + far * (self.far_gather - self.gather)

    def slots(self, width: int, own: int, fixed: float) -> float:
        """The cost of a segment that reads `own` rows per slot, besides a `fixed` cost."""
        gather = self.gather * (self.spill if width * own > 8 else 1)
        return fixed + width * own * gather

    def launch(self, gathers: int, nnz: int) -> float:
        """The cost of one more kernel. It grows with the tensor, so that compiling stays short."""
        # A kernel with no gather is priced like four of them.
        return self.kernel * (4 + gathers) * max(nnz / 1e6, 1)

    def sparse_pass(
        self, nnz: float, fibers: float, rows: float, leaf: float, others: Sequence[float]
    ) -> float:
        shared = sum(map(self.row, others))
        per_slot = self.row(leaf) + self.segment / WIDEST
        # A run ends in a segment of its own, with about two slots of padding.
        per_run = self.segment + 2 * per_slot
        # Loose nonzeros read every row each, and a slice is a run. Factored ones read the shared
        # rows once per segment, and a fiber is a run.
        loose = nnz * (per_slot + shared) + rows * (per_run + 2 * shared)
        factored = nnz * (per_slot + shared / WIDEST) + fibers * (per_run + shared)
        return min(loose, factored) + self.launch(4, 0)

    def dense_pass(self, rows: float, columns: float) -> float:
        return rows * columns * self.cell + self.launch(4, 0)

    def expansion(self, keys: float, lengths: Sequence[float]) -> float:
        # Each key has a row in two temporaries. One core writes such a row and another reads it, so
        # both are priced as cache misses.
        return keys * (2 * self.far_gather + self.segment + sum(map(self.row, lengths)))

    def padded_rank(self, rank: int, itemsize: int, gathers: int, rows: int) -> int:
        """The rank to compute at: whole vectors, for `workarounds.in_whole_vectors`.

        That does not pay with fewer gathers than rows to pad, or if one vector is mostly padding.
        """
        lanes = max(self.vector_bytes // itemsize, 1)
        return rank + -rank % lanes if gathers >= rows and 4 * rank > lanes else rank

    def scatters_twice(self, segments: int, length: int) -> bool:
        """Whether a scatter into an array of pieces costs less than cutting them off the output.

        Cutting copies the output. Copying one row costs about as much as twelve segments that a
        second scatter reads and drops.
        """
        return segments < 12 * length


CPU = Profile(
    gather=1.4,
    far_gather=10.0,
    spill=1.5,
    segment=10.0,
    clear=5.0,
    cell=0.6,
    kernel=12000.0,
    widths=(1, 2, 4, 8, 16),
    aligns=True,
    merges=True,
    chunk_bytes=1 << 20,
    vector_bytes=32,
)
# Counts of rows moved, not measurements. An atomic add is taken to cost several loads.
ACCELERATOR = Profile(
    gather=1.0,
    far_gather=1.0,
    spill=1.0,
    segment=4.0,
    clear=0.0,
    cell=math.inf,
    kernel=4000.0,
    widths=(1, 2, 4, 8, 16),
    aligns=False,
    merges=True,
    chunk_bytes=1 << 28,
    vector_bytes=0,
)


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

    def wide_share(self, lengths: np.ndarray) -> np.ndarray:
        """How many nonzeros of each run go into wide segments."""
        remainder = lengths & (self.wide - 1)
        return lengths - remainder * (remainder < self.round_up)


# The run length that each place in a tally stands for.
_LENGTHS = np.append(np.arange(2 * WIDEST), WIDEST)


def tally(lengths: np.ndarray) -> np.ndarray:
    """A histogram of run lengths, of fixed size, which is all that the cost of a cut depends on.

    A long run is first shortened to under 2 * WIDEST by taking off pieces of length WIDEST. The
    last bin counts those pieces.
    """
    counts = np.bincount(np.minimum(lengths, 2 * WIDEST), minlength=len(_LENGTHS))
    shed, kept = np.divmod(lengths[lengths >= 2 * WIDEST] - WIDEST, WIDEST)
    counts[WIDEST:-1] += np.bincount(kept, minlength=WIDEST)
    counts[-1] = shed.sum()
    return counts


def best_cut(
    counts: np.ndarray,
    own: Sequence[int],
    shared: Sequence[int],
    profile: Profile,
    limit: int | None = None,
    taken: int = 0,
) -> tuple[float, Cut]:
    """The cheapest one or two widths up to `limit` for a `tally`, and their cost.

    `own` and `shared` are the lengths of the factors that are read per slot and per segment. The
    first `taken` nonzeros of each run are left out.
    """
    nnz, fixed = int(counts @ _LENGTHS), profile.segment + sum(map(profile.row, shared))
    widths = tuple(width for width in profile.widths if limit is None or width <= limit)
    segment = tuple(profile.slots(width, len(own), fixed) for width in widths)
    cuts, kinds, per_run = _cuts(widths, segment, taken)
    launch = np.array([profile.launch(width * len(own), nnz) for width in widths])
    numbers = per_run @ counts
    costs = (numbers * np.array(segment)[kinds] + (numbers > 0) * launch[kinds]).sum(axis=1)
    cost, cut = float(costs.min()), cuts[costs.argmin()]
    # Padding reads a row that is already in cache, so only the nonzeros can miss.
    return cost + nnz * sum(profile.row(length) - profile.gather for length in own), cut


def best_loose_cut(
    counts: np.ndarray, rows: int, own: Sequence[int], profile: Profile, limit: int | None
) -> tuple[float, int, Cut]:
    """`best_cut` for slices: the cost, the width of an aligned part (0 for none), and the cut."""
    # An output that is too large for the caches gains nothing from an aligned part.
    aligns = profile.aligns and counts[1:].any() and rows <= 2**17
    options = []
    for aligned in (0, *profile.widths) if aligns else (0,):
        cost, cut = best_cut(counts, own, (), profile, limit, aligned)
        if aligned:
            # Its sums are stored in place of the zeros that the output otherwise starts from.
            cost += rows * (profile.slots(aligned, len(own), 0) - profile.clear)
            # It is also one more kernel for each mode to compile, and must clearly repay that.
            cost += 2 * profile.launch(aligned * len(own), int(counts @ _LENGTHS))
        options.append((cost, aligned, cut))
    return min(options, key=lambda option: option[0])


@functools.lru_cache(maxsize=256)
def _cuts(
    widths: tuple[int, ...], segment: tuple[float, ...], taken: int
) -> tuple[list[Cut], np.ndarray, np.ndarray]:
    """Every possible cut, with two arrays that describe them.

    The first has the positions of each cut's two widths in `widths`. The second has how many
    segments of each width it makes of a run in each bin of a `tally`.
    """
    lengths = np.append(np.maximum(_LENGTHS[:-1] - taken, 0), WIDEST)
    kinds = [pair[::-1] for pair in itertools.combinations_with_replacement(range(len(widths)), 2)]
    cuts, per_run = [], []
    for wide, narrow in kinds:
        worthwhile = math.ceil(segment[wide] / segment[narrow]) - 1
        cut = Cut(widths[wide], widths[narrow], min(worthwhile * widths[narrow] + 1, widths[wide]))
        share = cut.wide_share(lengths)
        cuts.append(cut)
        per_run.append([-(-share // cut.wide), -((share - lengths) // cut.narrow)])
    return cuts, np.array(kinds), np.array(per_run)
