"""One of the three processes of `test_processes`. It records how each case ended, as JSON."""

import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxmttkrp as jm
from jaxmttkrp._distributed import processes as _processes
from jaxmttkrp._distributed.placement import MeshPlacement
from jaxmttkrp._distributed.shards import local_shards
from tests.distributed.support import heavy_slice_tensor

DEVICES = (1, 2, 1)
X = heavy_slice_tensor()


def unequal_part(me):
    """Nothing, a few nonzeros and nearly all. The last two share 20 coordinates."""
    values = X.values + 2.0**-40
    values[:20] /= 2
    own = [None, slice(0, 60), np.r_[0:20, 60 : X.nnz]][me]
    return None if own is None else jm.SparseTensor(X.coords[own], values[own])


def cases(me, mesh):
    def shards(part):
        return [
            [np.column_stack(shard.columns).tolist(), shard.values.tolist(), shard.shape]
            for shard in local_shards(part, MeshPlacement(mesh))
        ]

    def loaded(path):
        part = jm.load_part(path)
        return [part.coords.tolist(), part.values.tolist(), part.shape]

    def fit(**options):
        return np.asarray(jm.cp_als(s, 3, tol=0, **{"max_iters": 4} | options).fits).tolist()

    def named(**names):
        return jm.SparseTensor([[0, me]], [1], **names)

    def resumed():
        sweeps = []
        fit(max_iters=2, checkpoint=f"run{me}.npz")
        return fit(checkpoint=f"run{me}.npz", callback=lambda n, _: sweeps.append(n)), sweeps

    def raise_in_process_2(error):
        def callback(*_):
            if me == 2:
                raise error

        return fit(max_iters=1000, callback=callback)

    with warnings.catch_warnings(action="ignore"):
        s = jm.build_schedule(unequal_part(me), mesh=mesh)
    matrix = jm.SparseTensor([[me, 0]], [1])
    return {
        "unequal": lambda: shards(unequal_part(me)),
        "one nonzero": lambda: shards(matrix if me == 2 else None),
        "ranges": lambda: loaded("zero-based.tns"),
        "ranges with a header": lambda: loaded("x.sptensor"),
        "files": lambda: loaded("part{}.tns"),
        "short count": lambda: loaded("short.sptensor"),
        "bad line": lambda: loaded("bad.tns"),
        "missing file": lambda: loaded("missing{}.tns"),
        "different files": lambda: loaded("zero-based.tns" if me else "bad.tns"),
        "no nonzeros": lambda: jm.build_schedule(None, mesh=mesh),
        "orders": lambda: jm.build_schedule(matrix if me else X, mesh=mesh),
        "not a tensor": lambda: jm.build_schedule("text" if me == 1 else matrix, mesh=mesh),
        "formats": lambda: jm.build_schedule(matrix, "coo" if me else "csf", mesh=mesh),
        "variable": lambda: jm.build_schedule(matrix, variable_values=True, mesh=mesh),
        "labels": lambda: jm.build_schedule(named(labels=[[f"user {me}"], None]), mesh=mesh),
        "names": lambda: jm.build_schedule(named(mode_names=["a", "b" * (1 + me)]), mesh=mesh),
        "keys": lambda: fit(key=me),
        "failing callback": lambda: raise_in_process_2(ValueError("no more")),
        "interrupt": lambda: raise_in_process_2(KeyboardInterrupt()),
        "fit": fit,
        "resumed": resumed,
    }


def main(address, me):
    jax.config.update("jax_num_cpu_devices", DEVICES[me])
    jax.distributed.initialize(
        address,
        len(DEVICES),
        me,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    # Small rounds, so that a message takes several.
    _processes.ROUND_BYTES = 256
    outcomes = {}
    mesh = jax.sharding.Mesh(jax.devices(), ("shards",))
    for name, case in cases(me, mesh).items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                outcomes[name] = case()
            except (ValueError, TypeError, OSError, KeyboardInterrupt) as error:
                outcomes[name] = f"{type(error).__name__}: {error}"
        outcomes[f"{name} warnings"] = [str(warning.message) for warning in caught]
    Path(f"outcomes{me}.json").write_text(json.dumps(outcomes))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
