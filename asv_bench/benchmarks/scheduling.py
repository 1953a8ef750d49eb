"""Building the schedule of all modes."""

import jaxmttkrp as jm

from . import measure, tensors


class Schedule:
    params = (tensors.NAMES, measure.FORMATS, measure.default_backends())
    param_names = ("tensor", "format", "backend")

    def setup(self, tensor: str, format: str, backend: str) -> None:
        self.x = tensors.load(tensor)
        jm.build_schedule([[1.0]])  # starts the device

    @measure.unit("seconds per million nonzeros")
    def track_build(self, tensor: str, format: str, backend: str) -> float:
        runs = [
            measure.seconds(lambda: jm.build_schedule(self.x, format, backend)) for _ in range(3)
        ]
        return sorted(runs)[1] / self.x.nnz * 1e6
