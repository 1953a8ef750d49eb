"""A skewed tensor, and real processes that meet on the loopback address."""

import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxmttkrp as jm

# Only a guard against hanging.
PATIENCE = 300


def heavy_slice_tensor(shape=(30, 20, 24), nnz=600):
    """Counts, half of which are in slice 3 of mode 0."""
    rng = np.random.default_rng(0)
    cells = shape[1] * shape[2]
    heavy = 3 * cells + rng.choice(cells, nnz // 2, replace=False)
    light = 4 * cells + rng.choice((shape[0] - 4) * cells, nnz // 2 - 1, replace=False)
    coords = np.column_stack(np.unravel_index(np.concatenate([[0], heavy, light]), shape))
    return jm.SparseTensor(coords, rng.integers(1, 9, nnz), shape)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@contextlib.contextmanager
def started(commands, folders, cache):
    """A Python process for each list of arguments. None outlives the block."""
    root = str(Path(__file__).parents[2])
    env = os.environ | {"XDG_CACHE_HOME": str(cache), "JAX_PLATFORMS": "cpu", "PYTHONPATH": root}
    # Compiling is most of what these processes do.
    env["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        processes = []
        for command, folder in zip(commands, folders, strict=True):
            folder.mkdir(exist_ok=True)
            process = subprocess.Popen(
                [sys.executable, *map(str, command)], cwd=folder, env=env, **pipes
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            processes.append(process)
        yield processes


def finished(process):
    """Its stdout, its stderr and its exit status."""
    return *process.communicate(timeout=PATIENCE), process.returncode
