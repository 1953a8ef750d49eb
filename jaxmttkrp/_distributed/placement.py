"""Agreement between the shards of a tensor, so that all get one layout with one shape."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from jaxmttkrp._distributed.processes import Processes
from jaxmttkrp._util.arrays import Array, lengthened


@dataclasses.dataclass(frozen=True)
class Placement:
    """The devices that share a tensor: those of `mesh`, or else one.

    Methods take a list with an item per shard of this process. Where the mesh spans processes
    they are collective, so every process must make the same calls in the same order.
    """

    mesh: Mesh | None = None
    on_host: bool = False

    @functools.cached_property
    def processes(self) -> Processes:
        """The processes that own the devices."""
        return Processes(() if self.mesh is None else self.mesh.devices.flat)

    @property
    def devices(self) -> list[Any]:
        """This process's devices, in the order of the mesh."""
        assert self.mesh is not None
        return [d for d in self.mesh.devices.flat if d.process_index == jax.process_index()]

    @property
    def first_device(self) -> Any:
        """A device that will hold a shard, or `None` on the host."""
        if self.on_host:
            return None
        if self.mesh is not None:
            return self.devices[0]
        return next(iter(jax.device_put(np.zeros(0, np.float32)).devices()))

    def gather(self, items: Sequence[ArrayLike]) -> np.ndarray:
        """The items of all shards, stacked, in their own precision."""
        return self.processes.concatenate(np.array(items))

    def largest(self, items: Sequence[ArrayLike]) -> np.ndarray:
        """The elementwise maximum over all shards, which is what each pays after padding."""
        return self.gather(items).max(axis=0)

    def place(self, trees: Sequence[Any]) -> Any:
        """One tree on the devices, from a host tree of the same structure per shard."""
        if self.mesh is None:
            return trees[0] if self.on_host else jax.device_put(trees[0])

        def stack(*leaves: np.ndarray) -> jax.Array:
            length = int(self.largest([len(leaf) for leaf in leaves]))
            return self._spread([lengthened(leaf, length) for leaf in leaves])

        return jax.tree.map(stack, *trees)

    def replicate(self, array: np.ndarray) -> Any:
        """A small array that is equal in all processes, on every device."""
        if self.mesh is None:
            return self.place([array])
        sharding = NamedSharding(self.mesh, PartitionSpec())
        return jax.make_array_from_callback(array.shape, sharding, lambda _: array)

    def _spread(self, arrays: Sequence[np.ndarray]) -> jax.Array:
        assert self.mesh is not None
        return jax.make_array_from_single_device_arrays(
            (self.mesh.size, *arrays[0].shape),
            NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names)),
            [jax.device_put(a[None], d) for a, d in zip(arrays, self.devices, strict=True)],
        )


def whole(array: Array) -> Array:
    """An array that is not cut along any explicit axis of a mesh."""
    if not isinstance(array, jax.Array) or not any((sharding := jax.typeof(array).sharding).spec):
        return array
    return jax.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))
