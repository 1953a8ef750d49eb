"""Where a schedule's arrays go."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike


@dataclasses.dataclass(frozen=True)
class Placement:
    """JAX's default device, or the host.

    Methods take a list with an item per shard. Here there is one, and `MeshPlacement` has several.
    """

    mesh: Mesh | None = None
    on_host: bool = False

    @property
    def first_device(self) -> jax.Device | None:
        """A device that will hold a shard, or `None` on the host."""
        if self.on_host:
            return None
        return next(iter(jax.device_put(np.zeros(0, np.float32)).devices()))

    def gather(self, items: Sequence[ArrayLike]) -> np.ndarray:
        """The items of all shards, stacked, in their own precision."""
        return np.array(items)

    def largest(self, items: Sequence[ArrayLike]) -> np.ndarray:
        """The elementwise maximum over all shards, which is what each pays after padding."""
        return self.gather(items).max(axis=0)

    def place(self, trees: Sequence[Any]) -> Any:
        """One tree on the devices, from a host tree of the same structure per shard."""
        return trees[0] if self.on_host else jax.device_put(trees[0])

    def replicate(self, array: np.ndarray) -> Any:
        """A small array that is equal in all processes, on every device."""
        return self.place([array])
