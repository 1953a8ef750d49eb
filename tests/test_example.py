from importlib import resources

import numpy as np

from jaxmttkrp._io.example import load_example


def test_the_table_holds_the_flights_of_the_tensor_file():
    x = load_example()
    assert x.mode_names == ("airline", "dest", "month", "hour")
    assert (x.nnz, x.values.sum()) == (14_775, 336_776)
    *indices, counts = np.loadtxt(resources.files("jaxmttkrp") / "data/flights.tns.gz", int).T
    hours = x.labels[3].astype(int)[x.coords[:, 3]]
    for ours, theirs in zip([*x.coords.T[1:3], hours], indices[1:], strict=True):
        np.testing.assert_array_equal(np.bincount(ours, x.values), np.bincount(theirs - 1, counts))
