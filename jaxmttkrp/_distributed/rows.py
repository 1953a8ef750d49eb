"""Dividing the dense half of an update, so that each device solves for its own rows of a factor."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from jaxmttkrp._dense.algebra import Solution, ratio
from jaxmttkrp._util.arrays import Array

# With fewer rows for each device, the further collectives would cost more than the work they save.
_FEWEST_ROWS = 256


@dataclasses.dataclass(frozen=True)
class AllRows:
    """Every device updates the whole factor. `axes` are those of the mesh, if there is one."""

    axes: tuple[str, ...]
    length: int

    def summed(self, mttkrp: Array) -> Array:
        """This device's rows of the sum of all shards' MTTKRPs."""
        return lax.psum(mttkrp, self.axes) if self.axes else mttkrp

    def own(self, columns: Array, weights: Array) -> tuple[Array, Array]:
        """This device's rows of a factor, again as columns of length near 1 and their weights."""
        return columns, weights

    def joined(self, own: Solution) -> Solution:
        """The whole factor on every device, from each one's solution for its rows."""
        return own


class OwnRows(AllRows):
    """Each device updates an equal range of rows. Rows of zeros fill up the last ranges."""

    def summed(self, mttkrp: Array) -> Array:
        return lax.psum_scatter(self._padded(mttkrp), self.axes, tiled=True)

    def own(self, columns: Array, weights: Array) -> tuple[Array, Array]:
        start, gain = lax.axis_index(self.axes) * self._share, self._devices**0.5
        rows = lax.dynamic_slice_in_dim(self._padded(columns), start, self._share)
        return rows * gain, weights / gain

    def joined(self, own: Solution) -> Solution:
        # Each device has scaled its columns by itself. Relative to the largest of those scales,
        # their squares stay in range. A column that is zero everywhere stays constant.
        largest = lax.all_gather(own.weights, self.axes).max(axis=0)
        is_zero = largest == 0
        scales = jnp.where(is_zero, 1, ratio(jnp, own.weights, largest))
        gram, inner = lax.psum((own.gram * jnp.outer(scales, scales), own.inner), self.axes)
        # The padding rows are dropped. Only constant columns have nonzero entries there.
        kept = self.length / (self._share * self._devices)
        gram = jnp.where(jnp.outer(is_zero, is_zero), gram * kept, gram)
        norms = jnp.sqrt(jnp.diagonal(gram))
        columns = lax.all_gather(own.columns * (scales / norms)[None, :], self.axes, tiled=True)
        return Solution(
            largest * norms, columns[: self.length], gram / jnp.outer(norms, norms), inner
        )

    @property
    def _devices(self) -> int:
        return lax.axis_size(self.axes)

    @property
    def _share(self) -> int:
        return -(-self.length // self._devices)

    def _padded(self, matrix: Array) -> Array:
        return jnp.pad(matrix, ((0, self._share * self._devices - self.length), (0, 0)))


def divided_rows(axes: tuple[str, ...], length: int) -> AllRows:
    """Who updates which rows of a mode, if each row's update is independent of the others'."""
    devices = lax.axis_size(axes) if axes else 1
    is_long = devices > 1 and length >= _FEWEST_ROWS * devices
    return (OwnRows if is_long else AllRows)(axes, length)
