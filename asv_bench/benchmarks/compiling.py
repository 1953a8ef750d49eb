"""The wait before the first result, which is a first call's time less a second's."""

import os
from collections.abc import Callable
from typing import Any

import jax

import jaxmttkrp as jm
from jaxmttkrp._util.cache import OFF_SWITCH

from . import measure, tensors


class Compile:
    params = (tensors.NAMES, measure.default_backends())
    param_names = ("tensor", "backend")

    def setup(self, tensor: str, backend: str) -> None:
        os.environ[OFF_SWITCH] = "1"
        jax.config.update("jax_enable_compilation_cache", False)
        self.s = jm.build_schedule(tensors.load(tensor), backend=backend)

    @measure.unit("seconds")
    def track_mttkrp(self, tensor: str, backend: str) -> float:
        factors = measure.factors_for(self.s, measure.RANK)
        return _wait(lambda: measure.every_mode(self.s, factors))

    @measure.unit("seconds")
    def track_cp_als(self, tensor: str, backend: str) -> float:
        return _wait(lambda: measure.sweeps(self.s, count=1))


def _wait(call: Callable[[], Any]) -> float:
    return measure.seconds(call) - measure.seconds(call)
