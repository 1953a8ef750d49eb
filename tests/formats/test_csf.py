import numpy as np

from jaxmttkrp._formats.csf import build_csf, fiber_counts, mode_order
from jaxmttkrp._tensor.entries import Entries
from tests.formats.oracle import seeds, skewed, slices_of, trees


@seeds
def test_pointers_mark_the_slices_and_fibers(seed):
    for csf, slices in trees(seed):
        assert csf.slice_rows.tolist() == list(slices)
        assert np.diff(csf.slice_ptr).tolist() == [len(fibers) for fibers in slices.values()]
        assert csf.slice_lengths.tolist() == [sum(f.values()) for f in slices.values()]
        above = np.transpose([csf.indices[mode] for mode in csf.modes[:-1]]).tolist()
        fibers = [pair for fibers in slices.values() for pair in fibers.items()]
        assert csf.fiber_lengths.tolist() == [length for _, length in fibers]
        assert above == [list(fiber) for fiber, length in fibers for _ in range(length)]


@seeds
def test_a_tree_holds_each_nonzero_once(seed):
    x = skewed(seed)
    for csf, _ in trees(seed):
        order = np.lexsort(csf.indices[::-1])
        np.testing.assert_array_equal(np.transpose(csf.indices)[order], x.coords)
        np.testing.assert_array_equal(csf.values[order], x.values)


@seeds
def test_the_chosen_order_has_the_fewest_fibers_to_within_a_near_tie(seed):
    x = skewed(seed)
    entries, every = Entries.of(x), range(x.ndim)
    fibers = [
        sum(map(len, slices_of(x, [*(m for m in every if m != leaf), leaf]).values()))
        for leaf in every
    ]
    assert fiber_counts(entries).tolist() == fibers
    for mode in every:
        modes = mode_order(mode, x.shape, np.array(fibers))
        assert (modes[0], sorted(modes)) == (mode, list(every))
        assert len(build_csf(entries, modes).fiber_lengths) <= 1.02 * min(np.delete(fibers, mode))
        between = [x.shape[m] for m in modes[1:-1]]
        assert between == sorted(between)
