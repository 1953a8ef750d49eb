import itertools

import numpy as np
import pytest

from jaxmttkrp import SparseTensor
from jaxmttkrp._tensor.entries import Entries, count_distinct, digest
from tests.formats.oracle import seeds, skewed


@seeds
def test_small_tensors_are_counted_exactly(seed):
    x = skewed(seed)
    for modes in [*itertools.combinations(range(x.ndim), 2), (0,), tuple(range(x.ndim))]:
        expected = len({tuple(row) for row in x.coords[:, modes].tolist()})
        assert count_distinct(Entries.of(x), modes) == expected
        assert count_distinct(Entries.of(x, slice(0)), modes) == 0


@pytest.mark.parametrize("distinct", [1, 50_000, 600_000])
@pytest.mark.parametrize("step", [1, 1024])
def test_large_tensors_are_estimated_closely(distinct, step):
    keys = np.arange(600_000) % distinct
    entries = Entries([keys // 1000 * step, keys % 1000 * step], np.ones(len(keys)), (2**30,) * 2)
    assert count_distinct(entries, (0, 1)) == pytest.approx(distinct, rel=0.03, abs=10)


def test_the_digest_that_checkpoints_hold_does_not_change():
    x = SparseTensor([[0, 1, 2], [3, 0, 70_000], [3, 4, 5]], [1.5, -2.0, 1e-3])
    assert digest(Entries.of(x)) == 0xDF21997BB46E866C


@seeds
def test_the_digests_of_shards_add_up(seed):
    x = skewed(seed)
    parts = [digest(Entries.of(x, slice(start, None, 3))) for start in range(3)]
    assert sum(parts) % 2**64 == digest(Entries.of(x))


def test_the_digest_sees_entries_and_not_their_types():
    def of(coords, values):
        return digest(Entries.of(SparseTensor(coords, values)))

    coords = [[0, 1], [2, 3]]
    assert of(coords, np.float32([1, 2])) == of(coords, np.float64([1, 2]))
    others = [(coords, [2, 1]), (coords, [-1, -2]), (coords, [1, 2 + 1e-15])]
    others += [([[1, 0], [3, 2]], [1, 2]), ([[0, 3], [2, 1]], [1, 2]), (coords, [1, 2])]
    assert len({of(*other) for other in others}) == len(others)
