"""A warm ALS sweep, as a whole run of `cp_als` divided by its sweeps."""

import jaxmttkrp as jm

from . import measure, tensors


class Sweep:
    params = (tensors.NAMES, measure.RANKS, measure.default_backends())
    param_names = ("tensor", "rank", "backend")

    @measure.unit("ms")
    def track_sweep(self, tensor: str, rank: int, backend: str) -> float:
        s = jm.build_schedule(tensors.load(tensor), backend=backend)
        return 1e3 * measure.warm_seconds(lambda: measure.sweeps(s, rank)) / measure.SWEEPS


class Options:
    params = (tensors.NAMES, ["nonnegative", "accelerate"])
    param_names = ("tensor", "option")

    @measure.unit("times a plain sweep")
    def track_cost(self, tensor: str, option: str) -> float:
        s = jm.build_schedule(tensors.load(tensor))
        return measure.warm_ratio(
            lambda: measure.sweeps(s, **{option: True}), lambda: measure.sweeps(s)
        )
