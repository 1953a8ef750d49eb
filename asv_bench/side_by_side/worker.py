"""One measurement that needs a fresh process. Its last line of output is a number of seconds."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxmttkrp as jm
from asv_bench.benchmarks import measure

Run = Callable[[int], object]


def _sptensor(x: jm.SparseTensor) -> Any:
    import pyttb

    subs = np.ascontiguousarray(x.coords, dtype=np.int64)
    return pyttb.sptensor(subs, x.values.astype(float)[:, None], x.shape)


def _pyttb(x: jm.SparseTensor, rank: int) -> list[Run]:
    import pyttb

    als = functools.partial(pyttb.cp_als, _sptensor(x), rank, stoptol=0, printitn=0)
    start = pyttb.ktensor(measure.start(x.shape, rank))
    return [lambda sweeps: als(maxiters=sweeps, init=start)]


def _pygenten(x: jm.SparseTensor, rank: int) -> list[Run]:
    import pygenten

    subs = np.ascontiguousarray(x.coords, dtype=np.uint64)
    tensor = pygenten.Sptensor(x.shape, subs, x.values.astype(float)[:, None], copy=True)

    def als(method: Any, sweeps: int) -> object:
        options = {"rank": rank, "maxiters": sweeps, "tol": 0.0, "printitn": 0, "seed": 1}
        return pygenten.cp_als(tensor, mttkrp_method=method, **options)

    return [functools.partial(als, m) for m in (pygenten.MttkrpDefault, pygenten.MttkrpPerm)]


def _tensorly(x: jm.SparseTensor, rank: int) -> list[Run]:
    import sparse
    from tensorly.contrib.sparse.decomposition import parafac

    tensor = sparse.COO(x.coords.T.astype(np.int64), x.values.astype(float), x.shape)
    als = functools.partial(parafac, tensor, rank, init="random", tol=0, random_state=0)
    return [lambda sweeps: als(n_iter_max=sweeps)]


# Each gives a run per setting that is worth trying.
PEERS = {"pygenten": _pygenten, "pyttb": _pyttb, "tensorly": _tensorly}


def _sweep_seconds(run: Run, sweeps: int) -> float:
    """A warm sweep without the peer's set-up, unless that is too small to tell from noise."""
    _, short, long = (measure.seconds(functools.partial(run, n)) for n in (1, 1, 1 + sweeps))
    return (long - short) / sweeps if long > short else long / (1 + sweeps)


def main(task: str, file: str, *options: str) -> None:
    """`read FILE`, `wait FILE BACKEND`, or `PEER FILE RANK SWEEPS`."""
    if task == "read":
        seconds = measure.seconds(lambda: jm.load(file))
    elif task == "wait":
        s = jm.build_schedule(jm.load(file), backend=options[0])
        first, second = (measure.seconds(lambda: measure.sweeps(s, count=1)) for _ in range(2))
        seconds = first - second
    else:
        rank, sweeps = map(int, options)
        seconds = min(_sweep_seconds(run, sweeps) for run in PEERS[task](jm.load(file), rank))
    print(f"\n{seconds}")


if __name__ == "__main__":
    main(*sys.argv[1:])
