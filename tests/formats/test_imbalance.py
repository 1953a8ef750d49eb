import itertools
from statistics import fmean

import pytest

from jaxmttkrp._formats.imbalance import imbalance
from tests.formats.oracle import blocks_of, seeds, trees


@seeds
def test_the_model_agrees_with_dealing_segments_by_hand(seed):
    settings = [(None, None, 16), (2, None, 2), (3, 7, 3), (2, 40, 1)]
    for (csf, slices), (threshold, size, warps) in itertools.product(trees(seed), settings):
        blocks = [block for f in slices.values() for block in blocks_of(f, threshold, size)]
        segments = list(itertools.chain(*blocks))
        cycles = [max(sum(block[warp::warps]) for warp in range(warps)) for block in blocks]
        expected = (max(segments) / fmean(segments), max(cycles) / fmean(cycles), max(cycles))
        assert imbalance(csf, threshold, size, warps) == pytest.approx(expected)
