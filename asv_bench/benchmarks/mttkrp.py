"""A warm MTTKRP, by format and mode, and by back end and rank."""

import jax

import jaxmttkrp as jm

from . import measure, tensors


class ByFormat:
    params = (tensors.NAMES, measure.FORMATS, [0] if tensors.TINY else [0, 1, 2, 3, 4])
    param_names = ("tensor", "format", "mode")
    rounds = 1

    def setup(self, tensor: str, format: str, mode: int) -> None:
        x = tensors.load(tensor)
        if mode >= x.ndim:
            raise NotImplementedError("the tensor has no such mode")
        # asv sets up before every sample, and scheduling takes far longer than a sample.
        if not hasattr(self, "s"):
            self.s = jm.build_schedule(x, format)
            self.factors = measure.factors_for(self.s, measure.RANK)
            self.time_mttkrp(tensor, format, mode)

    def time_mttkrp(self, tensor: str, format: str, mode: int) -> None:
        jax.block_until_ready(jm.mttkrp(self.s, self.factors, mode))


class ByBackend:
    params = (tensors.NAMES, [*measure.default_backends(), "numpy"], measure.RANKS)
    param_names = ("tensor", "backend", "rank")
    rounds = 1

    def setup(self, tensor: str, backend: str, rank: int) -> None:
        if not hasattr(self, "s"):
            self.s = jm.build_schedule(tensors.load(tensor), backend=backend)
            self.factors = measure.factors_for(self.s, rank)
            self.time_every_mode(tensor, backend, rank)

    def time_every_mode(self, tensor: str, backend: str, rank: int) -> None:
        measure.every_mode(self.s, self.factors)
