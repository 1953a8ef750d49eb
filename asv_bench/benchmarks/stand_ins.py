"""The whole command on stand-ins for the paper's tensors, which asv runs at a fraction of the size.

`python -m asv_bench.benchmarks.stand_ins NAME FILE` writes one at its full size.
"""

import sys
import warnings

import numpy as np

import jaxmttkrp as jm

from . import measure, memory, tensors

# The shapes and numbers of nonzeros in the paper's Table III.
SIZES = {
    "darpa": ((22_000, 22_000, 23_000_000), 28_000_000),
    "nell2": ((12_000, 9_000, 29_000), 77_000_000),
    "fr_m": ((23_000_000, 23_000_000, 166), 99_000_000),
    "flick": ((320_000, 28_000_000, 2_000_000), 113_000_000),
    "flick-4d": ((320_000, 28_000_000, 2_000_000, 731), 113_000_000),
    "deli": ((533_000, 17_000_000, 2_000_000), 140_000_000),
    "fr_s": ((39_000_000, 39_000_000, 532), 140_000_000),
    "nell1": ((3_000_000, 2_000_000, 25_000_000), 144_000_000),
}
_DIVISOR = 20_000 if tensors.TINY else 4
_TRACKED = ["darpa"] if tensors.TINY else ["darpa", "nell2", "fr_m", "nell1"]


def stand_in(name: str, divisor: int = 1) -> jm.SparseTensor:
    """Independent indices from Zipf's law, with values from 1 to 9. Repeats count once.

    The exponent is 0.5 in a mode longer than ten million, and 0.8 in the others. The divisor
    applies to the nonzeros and to the modes that are longer than 100,000.
    """
    (shape, nnz), rng = SIZES[name], np.random.default_rng(0)
    lengths = [n // divisor if n > 100_000 else n for n in shape]
    coords = np.empty((nnz // divisor, len(shape)), np.int32, order="F")
    for column, length, full in zip(coords.T, lengths, shape, strict=True):
        popularity = np.arange(1.0, length + 1) ** (-0.5 if full > 10_000_000 else -0.8)
        counts = rng.multinomial(len(column), rng.permutation(popularity / popularity.sum()))
        column[:] = np.repeat(np.arange(length, dtype=np.int32), counts)
        rng.shuffle(column)
    x = jm.SparseTensor(coords, np.ones(len(coords), np.float32), lengths)
    x.values = rng.integers(1, 10, x.nnz, np.uint8).astype(np.float32)
    return x


def write(name: str, path: str, divisor: int = 1) -> None:
    """Save a stand-in. Text loses a few empty slices at a mode's end, which changes no figure."""
    with warnings.catch_warnings(action="ignore"):
        jm.save(path, stand_in(name, divisor))


class WholeJob:
    params = (_TRACKED,)
    param_names = ("tensor",)
    timeout = 600

    def setup_cache(self) -> None:
        for name in _TRACKED:
            write(name, f"{name}.bin", _DIVISOR)

    @measure.unit("seconds")
    def track_time(self, tensor: str) -> float:
        return measure.seconds(lambda: self.track_peak(tensor))

    @measure.unit("bytes")
    def track_peak(self, tensor: str) -> int:
        return memory.peak_of_cpd(f"{tensor}.bin", measure.SWEEPS)


if __name__ == "__main__":
    write(*sys.argv[1:3])
