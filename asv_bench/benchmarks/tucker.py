"""A warm `tucker_als`: its default start with one sweep, the fit that gives, and a later sweep."""

import jaxmttkrp as jm

from . import measure, tensors


class Tucker:
    params = (tensors.NAMES, [10])
    param_names = ("tensor", "rank")

    def setup(self, tensor: str, rank: int) -> None:
        self.s = jm.build_schedule(tensors.load(tensor))
        self.ranks = [min(rank, length) for length in self.s.shape]

    def _run(self, init: object = "cp") -> jm.TuckerResult:
        return jm.tucker_als(self.s, self.ranks, init=init, max_iters=1)

    @measure.unit("ms")
    def track_start_and_first_sweep(self, tensor: str, rank: int) -> float:
        return 1e3 * measure.warm_seconds(self._run)

    @measure.unit("fit")
    def track_first_fit(self, tensor: str, rank: int) -> float:
        return float(self._run().fit)

    @measure.unit("ms")
    def track_sweep(self, tensor: str, rank: int) -> float:
        model = self._run().model
        return 1e3 * measure.warm_seconds(lambda: self._run(model))
