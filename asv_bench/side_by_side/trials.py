"""The comparisons. Each gives a row: per tool, its median seconds or why it has none."""

import argparse
import functools
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jaxmttkrp as jm
from asv_bench.benchmarks import measure, tensors

from . import splatt
from .child import Failed, Limits

US = "jaxmttkrp"
_COLD_SWEEPS = 50

# Keyed by a tool and its setting.
Contenders = dict[tuple[str, str], Callable[[], float]]


def rows(tensor: str, args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """All that the options ask for on one tensor."""
    limits = Limits(args.timeout, args.memory)

    def splatts(timer: str, suffix: str, rank: int, sweeps: int, tried: int = 3) -> Contenders:
        def run(setting: str) -> float:
            file = tensors.path(tensor, suffix)
            return getattr(splatt.cpd(args.splatt, file, rank, sweeps, setting, limits), timer)

        settings = splatt.SETTINGS[:tried] if args.splatt else ()
        return {("SPLATT", setting): functools.partial(run, setting) for setting in settings}

    def row(title: str, tools: dict[str, Any]) -> dict[str, Any]:
        return {"measure": title, "tensor": tensor, "tools": tools}

    if "sweep" in args.measures:
        s = jm.build_schedule(tensors.load(tensor))
        for rank in args.ranks:
            ours = functools.partial(_our_sweep, s, rank, args.sweeps)
            ours()
            # The binary file holds the same tensor, and spares SPLATT the text on every repeat.
            both = {(US, ""): ours} | splatts("sweep", ".bin", rank, args.sweeps)
            job = (tensors.path(tensor, ".npz"), rank, args.peer_sweeps)
            peers: Contenders = {
                (peer, ""): functools.partial(_worker, limits, peer, *job) for peer in args.peers
            }
            tools = alternate(both, args.repeats) | alternate(peers, 1)
            yield row(f"Warm ALS sweep, rank {rank}", tools)
    if "read" in args.measures:
        read = functools.partial(_worker, limits, "read", tensors.path(tensor, ".tns"))
        both = {(US, ""): read} | splatts("read", ".tns", 1, 1, tried=1)
        yield row("Reading text", alternate(both, args.repeats))
    if "cold" in args.measures:
        cold = functools.partial(_our_cold_run, limits, tensors.path(tensor, ".tns"))
        both = {(US, ""): cold} | splatts("whole", ".tns", measure.RANK, _COLD_SWEEPS)
        title = f"Cold run, rank {measure.RANK}, {_COLD_SWEEPS} sweeps"
        yield row(title, alternate(both, args.repeats))


def alternate(contenders: Contenders, repeats: int) -> dict[str, dict[str, Any]]:
    """Time the contenders in turn, and keep each tool's best setting. One that fails drops out."""
    samples: dict[tuple[str, str], list[float]] = {key: [] for key in contenders}
    tools: dict[str, dict[str, Any]] = {tool: {} for tool, _ in contenders}
    for _ in range(repeats):
        for key in list(samples):
            try:
                samples[key].append(contenders[key]())
            except Failed as failure:
                tools[key[0]] = {"failure": str(failure)}
                del samples[key]
    for tool in tools:
        tried = {setting: times for (name, setting), times in samples.items() if name == tool}
        if tried:
            seconds, best = min((statistics.median(times), key) for key, times in tried.items())
            tools[tool] = {"seconds": seconds, "setting": best, "samples": tried}
    return tools


def _our_sweep(s: jm.Schedule, rank: int, sweeps: int) -> float:
    return measure.seconds(lambda: measure.sweeps(s, rank, sweeps)) / sweeps


def _worker(limits: Limits, *task: object) -> float:
    # GenTen's OpenMP threads would otherwise fight those of OpenBLAS, as SPLATT's do.
    variables = {"OPENBLAS_NUM_THREADS": "1"} if task[0] == "pygenten" else {}
    command = [sys.executable, "-m", f"{__package__}.worker", *task]
    return float(limits.run(command, variables).output.split()[-1])


def _our_cold_run(limits: Limits, file: Path) -> float:
    options = f"-r {measure.RANK} -i {_COLD_SWEEPS} --tol 0 --nowrite".split()
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-m", US, "cpd", file, *options]
        return limits.run(command, {"JAX_COMPILATION_CACHE_DIR": empty}).seconds
