import math

from jaxmttkrp._formats.counts import format_costs
from tests.formats.oracle import group_of, seeds, trees


def slice_cost(fibers, group, order):
    nnz = sum(fibers.values())
    nodes = {fiber[:depth] for fiber in fibers for depth in range(1, order)}
    return {
        "coo": (order * nnz, order * nnz),
        "csl": (2 + (order - 1) * nnz, order * nnz),
        "b-csf": (2 * len(nodes) + nnz, 2 * (len(nodes) - 1 + nnz)),
    }[group]


@seeds
def test_words_and_operations(seed):
    grouping = {"coo": lambda _: "coo", "csf": lambda _: "b-csf", "hb-csf": group_of}
    for csf, slices in trees(seed):
        costs, order, nnz = format_costs(csf), len(csf.modes), len(csf.values)
        for format, group in grouping.items():
            each = [slice_cost(fibers, group(fibers), order) for fibers in slices.values()]
            assert costs[format] == tuple(map(sum, zip(*each, strict=True)))
        assert costs["f-coo"] == ((order - 1) * nnz + math.ceil(nnz / 32), order * nnz)
        assert order > 3 or costs["hb-csf"].words <= costs["csf"].words
