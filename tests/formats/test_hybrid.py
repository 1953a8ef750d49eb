import itertools

import numpy as np
import pytest

from jaxmttkrp._formats.hybrid import COO, CSF, CSL, Format, partition, split
from tests.formats.oracle import blocks_of, group_of, seeds, trees


@seeds
def test_partition(seed):
    codes = {"coo": COO, "csl": CSL, "b-csf": CSF}
    for csf, slices in trees(seed):
        assert partition(csf, "hb-csf").tolist() == [codes[group_of(f)] for f in slices.values()]
        for format, group in (("coo", COO), ("csf", CSF), ("b-csf", CSF)):
            assert partition(csf, format).tolist() == [group] * len(slices)


def test_the_seeds_reach_every_group():
    found = {group_of(f) for seed in range(7) for _, slices in trees(seed) for f in slices.values()}
    assert found == {"coo", "csl", "b-csf"}


@seeds
def test_splitting(seed):
    limits = [(None, None), (1, 1), (2, None), (None, 5), (3, 7), (9, 4), (2**70, 2**70)]
    for (csf, slices), (threshold, size) in itertools.product(trees(seed), limits):
        parts = split(csf, threshold, size)
        lengths = np.diff(parts.segment_ptr).tolist()
        blocks = [lengths[start:stop] for start, stop in itertools.pairwise(parts.block_ptr)]
        assert list(zip(parts.block_slices, blocks, strict=True)) == [
            (number, block)
            for number, fibers in enumerate(slices.values())
            for block in blocks_of(fibers, threshold, size)
        ]


def test_plain_csf_is_never_split():
    assert Format.checked("csf", 128, 512) == Format("csf", None, None)


@pytest.mark.parametrize(
    ("options", "cause"),
    [(("csr", 1, 1), "format"), (("coo", 0, 1), "fiber_threshold"), (("coo", 1, 0), "block_size")],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        Format.checked(*options)
