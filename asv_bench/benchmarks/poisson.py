"""How much sooner `cp_apr` reaches the likelihood that pyttb's ends at, from the same start."""

import importlib.util
import math

import numpy as np

import jaxmttkrp as jm

from . import measure, tensors

_RANK = 8
_PYTTB_ITERATIONS = 2 if tensors.TINY else 20
# pyttb takes minutes beyond this.
_MOST_NONZEROS = 400_000
# Likelihoods this close count as equal, since ours is a sum in single precision.
_ROUNDING = 1e-6


class Poisson:
    params = (tensors.NAMES,)
    param_names = ("tensor",)

    def setup(self, tensor: str) -> None:
        if importlib.util.find_spec("pyttb") is None:
            raise NotImplementedError("pyttb is not installed")
        self.x = tensors.load(tensor, 10 if tensor in tensors.SYNTHETIC_NAMES else 1)
        if self.x.nnz > _MOST_NONZEROS or self.x.values.min() < 0:
            raise NotImplementedError("the tensor is too large for pyttb, or holds no counts")

    @measure.unit("times sooner than pyttb")
    def track_speedup(self, tensor: str) -> float:
        """0 if ten times pyttb's iterations fall short, and no result if its end is not finite."""
        import pyttb

        x, start = self.x, measure.start(self.x.shape, _RANK)
        theirs = pyttb.sptensor(x.coords.astype(int), x.values.astype(float)[:, None], x.shape)
        ends = []

        def run_pyttb() -> None:
            options = {"init": pyttb.ktensor(start), "maxiters": _PYTTB_ITERATIONS, "printitn": 0}
            ends.append(pyttb.cp_apr(theirs, _RANK, **options)[2]["obj"])

        their_seconds = measure.seconds(run_pyttb)
        if not math.isfinite(target := float(ends[0])):
            return math.nan
        s = jm.build_schedule(x)
        trial = jm.cp_apr(s, _RANK, init=start, max_iters=10 * _PYTTB_ITERATIONS, tol=0)
        reached = np.asarray(trial.log_likelihoods) >= target - _ROUNDING * abs(target)
        if not reached.any():
            return 0.0
        count = int(reached.argmax()) + 1
        ours = measure.warm_seconds(lambda: jm.cp_apr(s, _RANK, init=start, max_iters=count, tol=0))
        # pyttb runs on both sides of our timing, and its better time counts.
        return min(their_seconds, measure.seconds(run_pyttb)) / ours
