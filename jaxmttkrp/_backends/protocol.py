"""What a back end provides."""

from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._backends import portable
from jaxmttkrp._dense import algebra, hashing, rowwise, sampling
from jaxmttkrp._dense.gathers import sample
from jaxmttkrp._dense.hals import hals
from jaxmttkrp._dense.kronecker import Window
from jaxmttkrp._dense.sums import matmul, times_in_blocks
from jaxmttkrp._formats.csf import Csf, build_csf, fiber_counts, mode_order
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._plumbing.formula import EntryFunction
from jaxmttkrp._schedule.costs import Costs
from jaxmttkrp._schedule.layout import Core, Dense, Pass
from jaxmttkrp._schedule.merging import pack_dense
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries, digest
from jaxmttkrp._tensor.sampling import sample_on_host
from jaxmttkrp._util.arrays import Array, Factors
from jaxmttkrp._util.threads import map_ahead


class Work(NamedTuple):
    """What a GPU kernel does in one pass, counted in its layout."""

    programs: int
    slots: int  # its lanes times their steps
    nonzeros: int
    rows_read: int  # of the factors
    rows_written: int


class Backend:
    """A way to store one mode's tree, and kernels that run it.

    Only `pack`, or else `passes`, is required. The parts say where their nonzeros are, and from
    that the kernels here compute everything in plain JAX. A back end overrides what it does faster.

    A kernel sees one shard, with the values in its parts. It needs no derivative, no batching rule
    and no knowledge of meshes or merged modes, as `_ops` adds all of those.

    Attributes:
        xp: the array namespace. With NumPy's, the schedule stays on the host and cannot be traced.
        automatic: whether `auto` may take it.
        optional: whether it may fail to run on a sound install, for want of a library or a newer
            device. `auto` then probes it first, and `doctor` counts only a wrong answer against it.
        ttmc_term_bytes: the most that one row of every factor may take together in `ttmc`. With 0
            it has no such kernel, and `_ops` makes the TTMc of MTTKRPs.
    """

    xp: ModuleType = jnp
    automatic = False
    optional = False
    ttmc_term_bytes = 0

    @property
    def on_host(self) -> bool:
        """Whether it computes with NumPy."""
        return self.xp is np

    def unsuited(self, device: jax.Device) -> str | None:
        """The kind of device that it needs, such as "a GPU", or `None` if `device` is one."""
        return None

    def costs(self, platform: str) -> Costs:
        """What its passes cost on a JAX platform. They reach the kernels as `Core.costs`."""
        return Costs()

    def compiler_options(self, costs: Costs) -> dict[str, int]:
        """XLA options for an outermost `jit` that runs its kernels."""
        return {}

    def mode_order(
        self, mode: int, shape: Sequence[int], fibers: np.ndarray, nnz: int
    ) -> tuple[int, ...]:
        """The levels of a mode's tree, given the `fibers` that each mode would make as the leaf."""
        return mode_order(mode, shape, fibers)

    def survey(self, entries: Entries) -> tuple[int, np.ndarray]:
        """A shard's `digest`, and its `fiber_counts` or estimates as good."""
        return digest(entries), fiber_counts(entries)

    def sorting_bytes(self, shape: Sequence[int], nnz: int, value_bytes: int) -> int:
        """About the host memory that `passes` needs at its peak, beyond a finished schedule's."""
        return nnz * (32 + 8 * len(shape))

    def passes(
        self,
        shards: Sequence[Entries],
        orders: Sequence[tuple[int, ...]],
        fibers: np.ndarray,
        format: Format,
        costs: Costs,
        placement: Placement,
    ) -> Iterator[list[Pass]]:
        """For each order of the modes, what `pack` gives. One is sorted while another is packed."""
        forests = map_ahead(lambda modes: [build_csf(shard, modes) for shard in shards], orders)
        return (self.pack(next(forests), format, costs, placement) for _ in orders)

    def pack(
        self, trees: Sequence[Csf], format: Format, costs: Costs, placement: Placement
    ) -> list[Pass]:
        """A pass of NumPy arrays for each shard's tree, all of one pytree structure."""
        raise NotImplementedError

    def pack_dense(self, matrix: Entries, mode: int) -> Dense:
        """A matrix as one dense part, where `costs` favour that."""
        return pack_dense(matrix, mode)

    def mttkrp(self, core: Core, factors: Factors, mode: int) -> Array:
        """The MTTKRP in `mode`. `factors[mode]` is `None`."""
        return portable.mttkrp(core, factors, mode)

    def mttkrp_in_sweep(
        self, core: Core, factors: Factors, mode: int, memo: Any, alone: Callable[..., Array]
    ) -> tuple[Array, Any]:
        """`alone(core, factors)`, which is the MTTKRP in `mode`, and a memo for the next mode's.

        `memo` is from the call before, or `None`. Only that call's factor has changed since.
        """
        return alone(core, factors), None

    def reweighted_mttkrp(
        self, core: Core, factors: Factors, mode: int, function: EntryFunction
    ) -> Array:
        """The entrywise pass: the MTTKRP with `function(value, model)` in place of each value."""
        return portable.mttkrp(core, factors, mode, function)

    def entry_sum(self, core: Core, factors: Factors, function: EntryFunction) -> Array:
        """The sum of `function(value, model)` over the stored entries of the first pass."""
        return portable.entry_sum(core, factors, function)

    def ttmc(self, core: Core, factors: Factors, mode: int, window: Window) -> Array:
        """Some rows of the TTMc in `mode`, as a matrix. `factors[mode]` is `None`."""
        return portable.ttmc(core, factors, mode, window)

    def wide_gram(self, matrix: Array) -> Array:
        """The inner products of the columns of a window of a TTMc."""
        return matmul(matrix.T, matrix)

    def slice_moments(
        self,
        core: Core,
        means: Factors,
        variances: Factors,
        scale: Array,
        mode: int,
        composed: Callable[..., tuple[Array, Array, Array]],
    ) -> tuple[Array, Array, Array]:
        """See `slice_sums.slice_moments`. `composed` makes it of two entrywise passes."""
        return composed(core, means, variances, scale)

    def slice_squares(
        self, core: Core, factors: Factors, mode: int, composed: Callable[..., Array]
    ) -> Array:
        """See `slice_sums.slice_squares`. `composed` makes it of an entrywise pass."""
        return composed(core, factors)

    def model_at(self, costs: Costs, factors: Factors, indices: Sequence[Array]) -> Array:
        """The model's values at entries that are given by their indices in each mode."""
        if self.on_host:
            return sample_on_host(factors, [np.asarray(index) for index in indices])
        return sample(factors, dict(enumerate(indices)), costs.chunk_bytes)

    def lookup_tables(self, factor: Array, counts: Array, slots: int) -> tuple[Array, Array]:
        """Tables to draw a mode's indices from, as `sampling.lookup_tables` defines them."""
        return sampling.lookup_tables(self.xp, factor, counts, slots)

    def draw(self, tables: Sequence[Array], words: Array, number: Array, count: int) -> list[Array]:
        """Indices from those tables, as `sampling.draw` defines them."""
        return sampling.draw(self.xp, tables, words, number, count)

    def add_gradients(
        self, totals: dict[int, Array], factors: Factors, indices: Sequence[Array], weights: Array
    ) -> dict[int, Array]:
        """The transpose of `model_at`, as `sampling.add_gradients` defines it."""
        return sampling.add_gradients(self.xp, totals, factors, indices, weights)

    def dense_step(self, step: rowwise.Step, rows: tuple, shared: tuple) -> tuple[tuple, Any]:
        """A function of factors' rows and of small matrices, as `rowwise` defines it."""
        return rowwise.run(rows, shared, step=step, xp=self.xp)

    def least_squares(self, costs: Costs, *args: Any) -> algebra.Solution:
        """The dense half of an ALS update, from the arguments of `algebra.least_squares`."""
        return algebra.least_squares(*args)

    def normalised(self, factor: Array, weights: Array) -> tuple[Array, Array, Array]:
        """A factor as the first three fields of a `Solution`. `weights` guess at its norms."""
        return algebra.unit_columns_and_gram(self.xp, factor)

    def map_columns(
        self, function: Callable[..., Array], arrays: Sequence[Array]
    ) -> tuple[Array, Array]:
        """An elementwise function of a matrix and of what broadcasts to it; its column sums."""
        return portable.map_columns(arrays, function)

    def uniform(self, rows: int, seed: Array, column_words: Array, scale: Array) -> Array:
        """A random matrix, as `hashing.uniform` defines it."""
        return hashing.uniform(self.xp, rows, seed, column_words, scale)

    def times(self, factor: Array, square: Array) -> Array:
        """`factor @ square`. A large product can take the memory of `factor`."""
        return times_in_blocks(factor, square)

    def hals(self, guess: Array, rhs: Array, normal: Array, passes: int) -> Array:
        """The dense half of a non-negative update, as `hals.hals` defines it."""
        return hals(guess, rhs, normal, passes)

    def obstacle(self, device: jax.Device) -> str | None:
        """What it still lacks on a suitable device, such as a library. `auto` warns of that."""
        return None

    def work(self, one: Pass) -> Work | None:
        """The counts of a pass of NumPy arrays, if a kernel with lanes runs it."""
        return None
