"""The real tensor that comes with the package."""

from importlib import resources

from jaxmttkrp._io.table import from_table
from jaxmttkrp._tensor.sparse import SparseTensor


def load_example() -> SparseTensor:
    """The flights from New York City in 2013, counted by airline, destination, month and hour.

    The data is from the US Bureau of Transportation Statistics, compiled by Hadley Wickham in
    nycflights13 (CC0).

    >>> x = load_example()
    >>> x.mode_names, x.shape
    (('airline', 'dest', 'month', 'hour'), (16, 105, 12, 20))
    """
    with resources.as_file(resources.files("jaxmttkrp") / "data" / "flights.csv.gz") as path:
        return from_table(path, ["airline", "dest", "month", "hour"], "flights")
