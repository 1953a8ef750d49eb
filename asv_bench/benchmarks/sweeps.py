"""A warm ALS sweep, as a whole run of `cp_als` divided by its sweeps."""

import jaxmttkrp as jm

from . import measure, tensors


class Sweep:
    params = (tensors.NAMES, measure.RANKS)
    param_names = ("tensor", "rank")

    @measure.unit("ms")
    def track_sweep(self, tensor: str, rank: int) -> float:
        s = jm.build_schedule(tensors.load(tensor))
        return 1e3 * measure.warm_seconds(lambda: measure.sweeps(s, rank)) / measure.SWEEPS


class Nonnegative:
    params = (tensors.NAMES,)
    param_names = ("tensor",)

    @measure.unit("times a plain sweep")
    def track_nonnegative(self, tensor: str) -> float:
        s = jm.build_schedule(tensors.load(tensor))
        return measure.warm_ratio(
            lambda: measure.sweeps(s, nonnegative=True), lambda: measure.sweeps(s)
        )
