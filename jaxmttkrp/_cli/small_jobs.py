"""Running a job on the `numpy` back end, if it would finish before JAX had compiled.

The estimate comes from counts and options alone, so a command always makes the same choice.
"""

import argparse
from collections.abc import Sequence

import numpy as np

from jaxmttkrp._methods import METHODS
from jaxmttkrp._methods.results import Result
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import check_norm

# The seconds that compiling takes for each rank: a figure between those with an empty cache and
# with a full one.
# A method that is not here compiles on every back end, or gains nothing.
_COMPILING = {"als": 0.6, "apr": 1.0, "complete": 1.5}
# NumPy's seconds for one update of a mode: a fixed cost, per nonzero, and per nonzero and column.
_CALLS, _NONZERO, _NONZERO_COLUMN = 2.5e-4, 5e-9, 5e-10
# The same per entry of the factor, and per multiply-add of the dense algebra.
_FACTOR_ENTRY, _PRODUCT = 2.5e-8, 2e-10
# A start costs at most about this many sweeps. That of completion is a run of its own.
_START = {"als": 10, "apr": 10, "complete": 55}


def choose_backend(
    args: argparse.Namespace, x: SparseTensor, ranks: Sequence[int], runs: int
) -> str | None:
    """Turn `--backend auto` into `numpy` if `runs` runs at each rank are little work. Say why."""
    on_mesh = getattr(args, "devices", None) or getattr(args, "coordinator", None)
    if args.backend != "auto" or on_mesh or args.method not in _COMPILING:
        return None
    listing = METHODS[args.method]
    sweeps = runs * ((args.iters or listing.max_iters) + _START[args.method])
    seconds = sweeps * listing.method().passes * sum(_pass_seconds(x, rank) for rank in ranks)
    if seconds > _COMPILING[args.method] * len(ranks):
        return None
    # The model must fit the precision that it is written in.
    check_norm(float(np.hypot.reduce(Entries.of(x).values, dtype=float)), _precision())
    args.backend = "numpy"
    return (
        f"using the numpy back end: about {seconds:.2g} s of work, which is less than compiling "
        "takes (--backend names another)"
    )


def in_asked_precision(result: Result) -> Result:
    """A float64 result of the `numpy` back end, in the precision that the command asked for."""
    import jax

    return jax.tree.map(lambda a: a.astype(_precision()) if a.dtype.kind == "f" else a, result)


def _pass_seconds(x: SparseTensor, rank: int) -> float:
    """One update of every mode. The constants are from a 2-core AMD EPYC, like `_COMPILING`."""
    each_mode = _CALLS + x.nnz * (_NONZERO + rank * _NONZERO_COLUMN) + rank**3 * _PRODUCT
    return x.ndim * each_mode + sum(x.shape) * rank * (_FACTOR_ENTRY + rank * _PRODUCT)


def _precision() -> np.dtype:
    import jax

    return np.dtype(jax.dtypes.canonicalize_dtype(float))
