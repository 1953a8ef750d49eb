"""What the benchmarks share: their parameters, their inputs, and ways to time."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxmttkrp as jm
from jaxmttkrp._backends import BACKENDS, backend_named

from .tensors import TINY

RANK = 32
RANKS = [8] if TINY else [8, 32, 128]
FORMATS = ["hb-csf"] if TINY else ["coo", "csf", "b-csf", "hb-csf"]
SWEEPS = 2 if TINY else 10
_ROUNDS = 1 if TINY else 7


def unit(name: str) -> Callable[[Any], Any]:
    """Give a `track_` benchmark its unit."""

    def decorate(function: Any) -> Any:
        function.unit = name
        return function

    return decorate


def default_backends() -> list[str]:
    """The back ends that `auto` may take on this machine's device."""
    usable = {name: backend_named(name) for name in BACKENDS}
    return [n for n, b in usable.items() if b.automatic and not b.unsuited(jax.devices()[0])]


def start(shape: Sequence[int], rank: int) -> list[np.ndarray]:
    """The seeded factors that every method and every peer can start from."""
    rng = np.random.default_rng(0)
    return [rng.random((length, rank)) for length in shape]


def factors_for(s: jm.Schedule, rank: int) -> list[Any]:
    """Factors where the schedule's back end wants them, so that no call converts or moves them."""
    factors = [factor.astype(s.dtype) for factor in start(s.shape, rank)]
    return factors if backend_named(s.backend).on_host else jax.device_put(factors)


def every_mode(x: Any, factors: list[Any], mttkrp: Callable[..., Any] = jm.mttkrp) -> None:
    """One MTTKRP per mode, as separate calls."""
    for mode in range(len(factors)):
        jax.block_until_ready(mttkrp(x, factors, mode))


def sweeps(s: jm.Schedule, rank: int = RANK, count: int = SWEEPS, **options: Any) -> Any:
    """A whole run of exactly `count` ALS sweeps."""
    return jax.block_until_ready(jm.cp_als(s, rank, max_iters=count, tol=0, **options))


def seconds(call: Callable[[], Any]) -> float:
    """How long one call takes, until its result is ready."""
    begin = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - begin


def warm_seconds(call: Callable[[], Any]) -> float:
    """The median time of a call that has been compiled."""
    seconds(call)
    return statistics.median(seconds(call) for _ in range(_ROUNDS))


def warm_ratio(top: Callable[[], Any], bottom: Callable[[], Any]) -> float:
    """The median ratio of two warm times. The calls alternate, so a drifting machine slows both."""
    _, *warm = (seconds(top) / seconds(bottom) for _ in range(1 + _ROUNDS))
    return statistics.median(warm)
