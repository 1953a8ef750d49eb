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
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._util.arrays import lengthened


@dataclasses.dataclass(frozen=True)
class MeshPlacement(Placement):
    """The devices of a mesh, each with a shard of the tensor.

    Methods take a list with an item per shard of this process. Where the mesh spans processes
    they are collective, so every process must make the same calls in the same order.
    """

    mesh: Mesh

    @functools.cached_property
    def processes(self) -> Processes:
        """The processes that own the devices."""
        return Processes(self.mesh.devices.flat)

    @property
    def devices(self) -> list[jax.Device]:
        """This process's devices, in the order of the mesh."""
        return [d for d in self.mesh.devices.flat if d.process_index == jax.process_index()]

    @property
    def first_device(self) -> jax.Device:
        return self.devices[0]

    def gather(self, items: Sequence[ArrayLike]) -> np.ndarray:
        return self.processes.concatenate(np.array(items))

    def place(self, trees: Sequence[Any]) -> Any:
        def stack(*leaves: np.ndarray) -> jax.Array:
            length = int(self.largest([len(leaf) for leaf in leaves]))
            return self._spread([lengthened(leaf, length) for leaf in leaves])

        return jax.tree.map(stack, *trees)

    def replicate(self, array: np.ndarray) -> jax.Array:
        sharding = NamedSharding(self.mesh, PartitionSpec())
        return jax.make_array_from_callback(array.shape, sharding, lambda _: array)

    def _spread(self, arrays: Sequence[np.ndarray]) -> jax.Array:
        return jax.make_array_from_single_device_arrays(
            (self.mesh.size, *arrays[0].shape),
            NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names)),
            [jax.device_put(a[None], d) for a, d in zip(arrays, self.devices, strict=True)],
        )
