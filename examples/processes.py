"""Decompose a file in two processes, neither of which holds the whole tensor.

Both run on this machine's CPU and meet on the loopback address. On a cluster, run `work` once on
each machine, with the address of the machine that runs process 0.
"""

import multiprocessing
import socket
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

import jaxmttkrp as jm

PROCESSES = 2


def work(path: Path, address: str, index: int) -> str:
    jax.distributed.initialize(
        address,
        PROCESSES,
        index,
        cluster_detection_method="deactivate",
        # JAX would otherwise listen on every interface, and its coordinator trusts anyone.
        coordinator_bind_address=address,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("shards",))
    part = jm.load_part(path)
    s = jm.build_schedule(part, mesh=mesh)
    result = jm.cp_als(s, 8, max_iters=10, tol=0)
    jax.distributed.shutdown()
    return f"process {index} read {part.nnz} of {s.nnz} nonzeros: fit {float(result.fit):.5f}"


def use_the_cpu() -> None:
    jax.config.update("jax_platforms", "cpu")


def main() -> None:
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # JAX does not survive a fork.
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(PROCESSES, spawn, use_the_cpu) as pool,
    ):
        jm.save(path := Path(folder, "flights.npz"), jm.load_example())
        for job in [pool.submit(work, path, address, index) for index in range(PROCESSES)]:
            print(job.result())


if __name__ == "__main__":
    main()
