"""Seeded count tensors that imitate the kinds of real ones."""

import dataclasses

import numpy as np

from jaxmttkrp._tensor.sparse import SparseTensor

_FIBERS_PER_CHUNK = 1 << 14


@dataclasses.dataclass(frozen=True)
class Kind:
    """A recipe for a tensor with exactly `nnz` nonzeros.

    Attributes:
        fiber_length: the mean nonzeros of a fiber along the last mode.
        fiber_spread: the deviation of the logarithm of that length.
        skews: per mode, the power to which a uniform number is raised to pick an index. 1 is
            uniform, and more gives a power law.
    """

    shape: tuple[int, ...]
    nnz: int
    fiber_length: float
    fiber_spread: float
    skews: tuple[float, ...]

    def tiny(self) -> "Kind":
        """The same kind, just large enough to show that a benchmark runs."""
        shape = tuple(min(length, 200) for length in self.shape)
        fiber_length = min(self.fiber_length, 50)
        return dataclasses.replace(self, shape=shape, nnz=3000, fiber_length=fiber_length)

    def scaled(self, nnz: int) -> "Kind":
        """The same kind with this many nonzeros, in fibers as long and about as crowded."""
        growth = (nnz / self.nnz) ** (1 / (len(self.shape) - 1))
        lengths = [*(round(length * growth) + 1 for length in self.shape[:-1]), self.shape[-1]]
        return dataclasses.replace(self, shape=tuple(min(n, nnz) for n in lengths), nnz=nnz)

    def generate(self) -> SparseTensor:
        """The tensor. It is written in sorted order, a chunk at a time, to need little memory."""
        rng = np.random.default_rng(0)
        # Real data does not keep its popular indices side by side.
        labels = [rng.permutation(length) for length in self.shape]
        fibers = self._fibers(rng, labels)
        lengths = self._lengths(rng, len(fibers))
        coords = np.empty((self.nnz, len(self.shape)), np.int32, order="F")
        values = np.empty(self.nnz, np.float32)
        done = 0
        for start in range(0, len(fibers), _FIBERS_PER_CHUNK):
            chunk = slice(start, start + _FIBERS_PER_CHUNK)
            cells = self._cells(rng, fibers[chunk], lengths[chunk], labels[-1])
            rows = slice(done, done := done + len(cells))
            coords[rows] = np.transpose(np.unravel_index(cells, self.shape))
            values[rows] = rng.geometric(0.5, len(cells))
        return SparseTensor(coords, values, self.shape)

    def _fibers(self, rng: np.random.Generator, labels: list[np.ndarray]) -> np.ndarray:
        """Distinct fibers in order, each as a flat index into all modes but the last."""
        count = round(self.nnz / self.fiber_length)
        found = np.zeros(0, np.int64)
        while len(found) < count:
            drawn = [
                label[(len(label) * rng.random(count) ** skew).astype(np.int64)]
                for label, skew in zip(labels[:-1], self.skews[:-1], strict=True)
            ]
            found = np.sort(np.append(found, np.ravel_multi_index(drawn, self.shape[:-1])))
            found = found[np.diff(found, prepend=-1) > 0]
        return np.sort(rng.choice(found, count, replace=False))

    def _lengths(self, rng: np.random.Generator, count: int) -> np.ndarray:
        weights = rng.lognormal(sigma=self.fiber_spread, size=count)
        lengths = np.ones(count, np.int64)
        while missing := self.nnz - lengths.sum():
            weights[lengths == self.shape[-1]] = 0
            lengths += rng.multinomial(missing, weights / weights.sum())
            lengths = np.minimum(lengths, self.shape[-1])
        return lengths

    def _cells(
        self, rng: np.random.Generator, fibers: np.ndarray, lengths: np.ndarray, label: np.ndarray
    ) -> np.ndarray:
        """The flat indices of these fibers' nonzeros, in order."""
        base = np.repeat(fibers * len(label), lengths)
        room = np.repeat(len(label) - lengths + 1, lengths)
        drawn = np.sort(base + (room * rng.random(len(base)) ** self.skews[-1]).astype(np.int64))
        # Sorted draws become distinct when each is raised by its place in the fiber.
        place = np.arange(len(base)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return np.sort(base + label[drawn - base + place])


KINDS = {
    "long-fibers": Kind((1200, 900, 2900), 1_000_000, 100, 1, (2, 2, 2)),
    "singleton-fibers": Kind((250_000, 250_000, 166), 1_000_000, 1, 0, (1.5, 1.5, 3)),
    "huge-slices": Kind((2200, 2200, 500_000), 1_000_000, 50, 2.5, (8, 2, 1)),
    "counts-4way": Kind((183, 24, 1140, 1717), 1_000_000, 4, 1, (1, 1.5, 4, 4)),
    "long-4m": Kind((3000, 2000, 7000), 4_000_000, 200, 1, (2, 2, 2)),
    "hypersparse-4m": Kind((1_000_000,) * 3, 4_000_000, 1.05, 1, (2, 2, 2)),
}
ON_REQUEST = {"nell2-size": Kind((12_000, 9000, 29_000), 77_000_000, 226, 1, (2, 2, 2))}
