"""The cost of ten times the nonzeros, in a tensor of the same shape and kind."""

import jaxmttkrp as jm

from . import measure, tensors


class TenTimes:
    params = (tensors.SYNTHETIC_NAMES,)
    param_names = ("tensor",)

    def setup(self, tensor: str) -> None:
        self.large, self.small = tensors.load(tensor), tensors.load(tensor, 10)

    @measure.unit("times the time")
    def track_schedule(self, tensor: str) -> float:
        return measure.warm_ratio(
            lambda: jm.build_schedule(self.large), lambda: jm.build_schedule(self.small)
        )

    @measure.unit("times the time")
    def track_sweep(self, tensor: str) -> float:
        large, small = jm.build_schedule(self.large), jm.build_schedule(self.small)
        return measure.warm_ratio(lambda: measure.sweeps(large), lambda: measure.sweeps(small))
