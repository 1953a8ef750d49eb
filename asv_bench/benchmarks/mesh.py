"""A schedule that is sharded over a mesh, against one on a single device."""

import jax
from jax.sharding import Mesh

import jaxmttkrp as jm

from . import measure, tensors


class Sharded:
    params = (tensors.NAMES, [2] if tensors.TINY else [1, 2, 4])
    param_names = ("tensor", "devices")

    def setup(self, tensor: str, devices: int) -> None:
        # asv gives each case a process of its own, in which JAX has not computed yet.
        jax.config.update("jax_num_cpu_devices", devices)
        if jax.device_count() < devices:
            raise NotImplementedError("there are too few devices")
        x = tensors.load(tensor)
        self.whole = jm.build_schedule(x)
        self.sharded = jm.build_schedule(x, mesh=Mesh(jax.devices()[:devices], ("shards",)))

    @measure.unit("times one device's sweep")
    def track_sweep(self, tensor: str, devices: int) -> float:
        return measure.warm_ratio(
            lambda: measure.sweeps(self.sharded), lambda: measure.sweeps(self.whole)
        )

    @measure.unit("of one device's bytes")
    def track_bytes_per_device(self, tensor: str, devices: int) -> float:
        return self.sharded.nbytes / devices / self.whole.nbytes
