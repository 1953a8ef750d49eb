"""Compile with XLA's GPU compiler, which needs no GPU, and count what it made.

Run it with the `cuda-compiler` extra, as `python -m tests.backends.pallas.compile_for_cuda`, and
`kernels` or `sweeps`. It prints a JSON line per case. It is a process of its own because XLA reads
its flags once.
"""

import collections
import contextlib
import dataclasses
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxmttkrp as jm
from jaxmttkrp._backends import backend_named
from jaxmttkrp._backends.pallas import dense
from jaxmttkrp._building.builder import Builder
from jaxmttkrp._dense.algebra import Overshoot
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._methods import METHODS
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries
from tests.backends.pallas.ptx import WIDE_LOAD, inner_loops
from tests.support import random_tensor

KERNELS = (
    "mttkrp_blocks",
    "mttkrp_pieces",
    "entry_sum_blocks",
    "inverse_root",
    "hals",
    "solve_rows",
    "sum_rows",
)
# Compute capability, order, rank, precision and block size.
KERNEL_CASES = [
    (8, 3, 32, "float32", 512),
    (9, 3, 32, "float32", 512),
    (8, 3, 32, "float32", None),
    (8, 5, 64, "float64", None),
    (9, 4, 13, "float64", 512),
    (8, 3, 128, "float32", 512),
    (8, 2, 1, "float32", 512),
    (9, 2, 64, "float32", 512),
    (9, 4, 200, "float32", None),
    (8, 3, 1024, "float32", 512),
]
# The back end, the method and its keywords.
SWEEP_CASES = [
    *((backend, method, {}) for backend in ("pallas", "xla") for method in METHODS),
    ("pallas", "als", {"nonnegative": True}),
]
# One mode is long enough for every loop that a CPU would run over panels or chunks of it.
SWEEP_SHAPE, SWEEP_RANK = (300, 8_000_009, 50), 32

# An A100's limits, which an H100 meets too.
_LIMITS = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "l2_cache_size": 40 << 20,
    "memory_bandwidth": 2 * 10**12,
    "device_memory_size": 80 * 10**9,
}
_NAMES = {8: "NVIDIA A100-SXM4-80GB", 9: "NVIDIA H100 80GB HBM3"}
# HLO instructions that put nothing on the device's queue.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def find_ptxas():
    """The path of NVIDIA's assembler if it and XLA's GPU compiler are installed, or `None`."""
    if not (importlib.util.find_spec("jax_cuda12_plugin") and importlib.util.find_spec("nvidia")):
        return None
    folders = importlib.util.find_spec("nvidia").submodule_search_locations
    return shutil.which("ptxas", path=os.pathsep.join(f"{f}/cuda_nvcc/bin" for f in folders))


def naming_a_gpu(major=8):
    """A context for lowering. From JAX 0.11 on, Triton's asks which GPU it is for."""
    fields = {"device_kind": _NAMES[major], "num_cores": None, "platform": "cuda"}
    known = {field.name for field in dataclasses.fields(jax.sharding.AbstractDevice)}
    gpu = jax.sharding.AbstractDevice(**{name: fields[name] for name in known & set(fields)})
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=gpu))


def on_gpu(tree, major=8):
    """The shapes of a tree's arrays, placed on a GPU that need not exist."""
    limits = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    config = (
        f'platform_name: "CUDA" device_description_str: "{_NAMES[major]}" '
        f"gpu_device_info {{ {limits} cuda_compute_capability {{ major: {major} }} }}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    sharding = jax.sharding.make_single_device_sharding(topology.devices[0])
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)


def compiled(major, function, *args):
    args = on_gpu(args, major)
    with naming_a_gpu(major):
        return jax.jit(function).lower(*args).compile()


def count_hlo(text):
    """Launches with loops run out, calls of each library, conditionals, and each loop's length."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    counts, loops = collections.Counter(launches=0, conditionals=0), []

    def visit(name, times):
        for line in bodies[name].splitlines():
            kind = re.search(r" = .*? ([a-z][a-z-]*)\(", line)[1]
            if kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                loops.append(known and int(known[1]))
                visit(re.search(r"body=%([\w.-]+)", line)[1], times * (loops[-1] or 1))
            elif kind == "call":
                visit(re.search(r"to_apply=%([\w.-]+)", line)[1], times)
            elif kind == "conditional":
                counts["conditionals"] += times
            elif kind not in _FREE and not kind.endswith("-done"):
                counts["launches"] += times
                counts["cusolver"] += times * ('custom_call_target="cusolver' in line)

    visit(re.search(r"^ENTRY %(\S+)", text, re.M)[1], 1)
    return {**counts, "loops": loops}


def gpu_schedule(x, backend, format="hb-csf", fiber_threshold=128, block_size=512):
    """The schedule that a GPU would get, on whichever device is present."""
    chosen, costs = (
        Format.checked(format, fiber_threshold, block_size),
        backend_named(backend).costs("gpu"),
    )
    builder = Builder(chosen, backend, np.dtype(jnp.result_type(float)), costs, Placement())
    return builder.schedule([Entries.of(x)], variable=False, merge=True)


def assembled(dumps):
    """What `ptxas` says of each of our kernels that XLA has dumped since the last call."""
    for file in sorted(dumps.glob("*.ptx")):
        text = file.read_text()
        if entries := re.findall(rf"\.entry (({'|'.join(KERNELS)})\w*)", text):
            target = re.search(r"\.target (\w+)", text)[1]
            command = [find_ptxas(), "-v", f"-arch={target}", "-o", dumps / "cubin", file]
            logs = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        for entry, name in entries:
            log = logs.partition(f"entry function '{entry}'")[2]
            body = text.partition(f".entry {entry}(")[2].partition(".entry")[0]
            yield {
                "name": name,
                "target": target,
                "registers": int(re.search(r"Used (\d+) registers", log)[1]),
                "spilled_bytes": sum(map(int, re.findall(r"(\d+) bytes spill", log)[:2])),
                "atomics": len(re.findall(r"\b(?:atom|red)\.", body)),
                "inner_loops": list(inner_loops(body)),
                "wide_loads": bool(re.search(WIDE_LOAD, body)),
            }
        file.unlink()


def report_kernels(dumps, major, order, rank, dtype, block_size):
    def surprise(value, model):
        return value / jnp.maximum(model, 1e-9)

    functions = {
        "mttkrp": lambda s, f: jm.mttkrp(s, f, 0),
        "entrywise": lambda s, f: ops.reweighted_mttkrp(s, f, 0, surprise),
        "entry_sum": lambda s, f: ops.entry_sum(s, f, surprise),
        "hals": lambda s, f: ops.hals(s, f[1], f[1], f[1][:rank], 5),
    }
    if rank <= 64:
        functions["inverse_root"] = lambda s, f: dense.inverse_root(f[1][:rank], interpret=False)
    if rank <= 64 and dtype == "float32":
        functions["update"] = lambda s, f: ops.least_squares(s, f[1], f[1][:rank], f[1][0])
        functions["overshoot"] = lambda s, f: ops.least_squares(
            s, f[1], f[1][:rank], f[1][0], Overshoot(-f[1], f[1][0, 0])
        )
        functions["normalised"] = lambda s, f: ops.normalised(s, f[1], f[1][0])
    with jax.enable_x64(dtype == "float64"):
        # The long mode has 32-bit indices, and the others 16-bit ones.
        x = random_tensor((6, 70_000, 5, 4, 3, 2, 2, 2)[:order], 30_000, skew=4)
        s = gpu_schedule(x, "pallas", block_size=block_size)
        factors = [jax.ShapeDtypeStruct((length, rank), dtype) for length in x.shape]
        for name, function in functions.items():
            program = compiled(major, function, s, factors)
            yield {
                "case": [major, order, rank, dtype, block_size],
                "function": name,
                "launches": count_hlo(program.as_text())["launches"],
                "temporary_bytes": program.memory_analysis().temp_size_in_bytes,
                "nnz": x.nnz,
                "kernels": list(assembled(dumps)),
            }


class _CaughtError(Exception):
    pass


def sweep_of(name, s, rank, **keywords):
    """A solver's step, and the shapes of the arguments that the driver gives it."""

    def catch(*args):
        shapes.extend(jax.eval_shape(lambda: args))
        raise _CaughtError

    shapes, solver, method = [], METHODS[name].solver(), METHODS[name].method()
    keywords = dict.fromkeys(METHODS[name].chooses, 2.0) | keywords
    patch = mock.patch(f"{solver.__module__}.METHOD", method._replace(step=catch))
    with patch, contextlib.suppress(_CaughtError):
        jax.eval_shape(lambda s: solver(s, rank, **keywords), s)
    return method.step, *shapes


def report_sweep(backend, method, keywords):
    x = random_tensor(SWEEP_SHAPE, 20_000, skew=4)
    s = gpu_schedule(jm.SparseTensor(x.coords, np.ceil(np.abs(x.values)), x.shape), backend)
    text = compiled(8, *sweep_of(method, s, SWEEP_RANK, **keywords)).as_text()
    return {"case": [backend, method, keywords], **count_hlo(text)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_enable_compilation_cache", False)
        jax.config.update("jax_disable_most_optimizations", False)  # the suite turns it on
        if sys.argv[1:] == ["kernels"]:
            os.environ["XLA_FLAGS"] = f"--xla_dump_to={folder} --xla_dump_emitter_re=ptx"
            reports = (r for case in KERNEL_CASES for r in report_kernels(Path(folder), *case))
        else:
            reports = (report_sweep(*case) for case in SWEEP_CASES)
        for report in reports:
            print(json.dumps(report), flush=True)
