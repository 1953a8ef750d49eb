"""Compile the Pallas kernel with XLA's GPU compiler, which needs no GPU, and report on its code.

Run it with the `cuda-compiler` extra, as `python -m tests.backends.pallas.compile_for_cuda`. It
prints a JSON line per case. It is a process of its own because XLA reads its flags once.
"""

import importlib.util
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
from jax.experimental import topologies

import jaxmttkrp as jm
from jaxmttkrp._backends.xla.costs import ACCELERATOR
from tests.support import build, random_tensor

# Compute capability, order, rank and precision.
CASES = [
    *((major, order, 32, "float32") for major in (8, 9) for order in (3, 4)),
    (8, 3, 32, "float64"),
    (9, 4, 32, "float64"),
    (8, 2, 1, "float32"),
    (8, 3, 13, "float32"),
    (9, 3, 128, "float32"),
    (9, 4, 200, "float32"),
]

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


def find_ptxas():
    """The path of NVIDIA's assembler if it and XLA's GPU compiler are installed, or `None`."""
    if not (importlib.util.find_spec("jax_cuda12_plugin") and importlib.util.find_spec("nvidia")):
        return None
    folders = importlib.util.find_spec("nvidia").submodule_search_locations
    return shutil.which("ptxas", path=os.pathsep.join(f"{f}/cuda_nvcc/bin" for f in folders))


def imagined_gpu(major):
    limits = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    config = (
        f'platform_name: "CUDA" device_description_str: "sm_{major}0" '
        f"gpu_device_info {{ {limits} cuda_compute_capability {{ major: {major} }} }}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return topology.devices[0]


def report(dumps, major, order, rank, dtype):
    sharding = jax.sharding.SingleDeviceSharding(imagined_gpu(major))
    with jax.enable_x64(dtype == "float64"):
        # The long mode has 32-bit indices, and the others 16-bit ones.
        x = random_tensor((6, 70_000, 5, 4)[:order], 300, skew=20)
        s = build(x, "pallas", ACCELERATOR, format="b-csf")
        factors = [jax.ShapeDtypeStruct((length, rank), dtype) for length in x.shape]
        s, factors = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), (s, factors)
        )
        jax.jit(jm.mttkrp, static_argnums=2).lower(s, factors, 0).compile()
    (ptx,) = (p for p in dumps.glob("*.ptx") if ".entry mttkrp_blocks" in p.read_text())
    text = ptx.read_text()
    target = re.search(r"\.target (\w+)", text)[1]
    command = [find_ptxas(), "-v", f"-arch={target}", "-o", dumps / "cubin", ptx]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    ptx.unlink()
    log = log.partition("entry function 'mttkrp_blocks")[2]
    body = text.partition(".entry mttkrp_blocks")[2].partition(".entry")[0]
    return {
        "target": target,
        "order": order,
        "rank": rank,
        "dtype": dtype,
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        "spilled_bytes": sum(map(int, re.findall(r"(\d+) bytes spill", log)[:2])),
        "stack_bytes": int(re.search(r"(\d+) bytes stack frame", log)[1]),
        "global_writes": sorted(set(re.findall(r"\b(?:atom|red|st)\.[\w.]*global[\w.]*", body))),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XLA_FLAGS"] = f"--xla_dump_to={folder}"
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_enable_compilation_cache", False)
        for case in CASES:
            print(json.dumps(report(Path(folder), *case)), flush=True)
