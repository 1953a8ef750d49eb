"""The host's peak memory over a whole decomposition, from reading the text on."""

import itertools
import os
import sys
from pathlib import Path

import jaxmttkrp as jm
from jaxmttkrp._util.cache import OFF_SWITCH

from . import measure, tensors

_DIVISORS = (1, 10)


class Peak:
    params = (tensors.NAMES,)
    param_names = ("tensor",)

    def setup_cache(self) -> None:
        """asv runs this in another process, so writing the files adds to no peak."""
        for tensor in tensors.NAMES:
            tensors.path(tensor, ".tns")

    def peakmem_decompose(self, tensor: str) -> None:
        measure.sweeps(jm.build_schedule(jm.load(tensors.path(tensor, ".tns"))), count=2)


class Growth:
    params = (tensors.SYNTHETIC_NAMES,)
    param_names = ("tensor",)

    def setup_cache(self) -> None:
        for tensor, divisor in itertools.product(tensors.SYNTHETIC_NAMES, _DIVISORS):
            tensors.path(tensor, ".tns", divisor)

    @measure.unit("bytes per nonzero")
    def track_growth(self, tensor: str) -> float:
        """The slope from a tenth of the nonzeros to all of them."""
        large, small = (peak_of_cpd(tensors.path(tensor, ".tns", d)) for d in _DIVISORS)
        # Only now, because a child's peak is never reported below its parent's.
        many, few = (tensors.load(tensor, d).nnz for d in _DIVISORS)
        return (large - small) / (many - few)


def peak_of_cpd(path: Path | str, sweeps: int = 2) -> int:
    """The most memory that the whole command holds, with an empty cache."""
    command = [sys.executable, "-m", "jaxmttkrp", "cpd", str(path), "-r", str(measure.RANK)]
    environment = os.environ | {
        OFF_SWITCH: "1",  # compiling takes memory, so both runs must do it
        "PYTHONPATH": str(Path(jm.__file__).parents[1]),  # the package that asv imported
    }
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    child = os.posix_spawn(
        sys.executable,
        [*command, "-i", str(sweeps), "--tol", "0", "--nowrite"],
        environment,
        file_actions=quiet,
    )
    _, status, usage = os.wait4(child, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
