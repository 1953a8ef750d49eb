"""Time MTTKRP in each format and mode on this device.

It also shows what each format costs to schedule, and after how many sweeps that is repaid.
"""

import argparse
import functools
import json
import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import jaxmttkrp as jm
from jaxmttkrp._backends import backend_named, backend_names
from jaxmttkrp._cli import inputs, runtime
from jaxmttkrp._cli.columns import aligned
from jaxmttkrp._cli.stats import add_splitting_arguments
from jaxmttkrp._formats.hybrid import FORMATS
from jaxmttkrp._tensor.sparse import SparseTensor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add, count = parser.add_argument, runtime.at_least(1)
    add("-r", "--rank", type=count, default=32, help="columns of the factors (default: 32)")
    add("-i", "--iters", type=count, default=5, help="timed calls per mode (default: 5)")
    add("-t", "--threads", type=count, help="use at most this many cores")
    add(
        "--format",
        type=_formats,
        default=FORMATS,
        metavar="F[,F...]",
        help=f"the formats to time, with the baseline first (default: {','.join(FORMATS)})",
    )
    add("--backend", choices=backend_names(), default="auto", help="default: auto")
    add("--float64", action="store_true", help="time double precision")
    add_splitting_arguments(parser)
    add("--no-merge", action="store_true", help="keep hb-csf from merging modes")
    add("--json", action="store_true", help="print one JSON object, with times in seconds")
    inputs.add_input_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    import jax

    with runtime.configured(args):
        x = inputs.load_input(args).tensor
        # This also starts the device and probes the back end, which no format should pay for.
        probe = jm.build_schedule(np.ones((1, 1)), backend=args.backend)
        on_host = backend_named(probe.backend).on_host
        factors = random_factors(x.shape, args.rank)
        options = {"fiber_threshold": args.fiber_threshold, "block_size": args.block_size}
        options |= {"backend": args.backend, "merge_modes": not args.no_merge}
        results = {f: measure(x, factors, args.iters, format=f, **options)[0] for f in args.format}
    for result in results.values():
        result["sweeps_to_repay"] = sweeps_to_repay(result, results[args.format[0]])
    report = {
        "shape": x.shape,
        "nnz": x.nnz,
        "rank": args.rank,
        "backend": probe.backend,
        "device": "host" if on_host else jax.devices()[0].device_kind,
        "dtype": str(probe.dtype),
        "baseline": args.format[0],
        "formats": results,
    }
    print(json.dumps(report) if args.json else f"{args.tensor}: {_text(report)}")


def sweeps_to_repay(result: dict[str, Any], baseline: dict[str, Any]) -> int | None:
    """From how many sweeps on a format's total time is at most the baseline's. `None` is never."""
    owed = result["preprocessing_seconds"] - baseline["preprocessing_seconds"]
    saved = baseline["sweep_seconds"] - result["sweep_seconds"]
    if saved > 0:
        return max(math.ceil(owed / saved), 0)
    return 0 if saved == 0 and owed <= 0 else None


def random_factors(shape: Sequence[int], rank: int) -> list[np.ndarray]:
    """Seeded factors with entries between 0 and 1."""
    rng = np.random.default_rng(0)
    return [rng.random((length, rank)) for length in shape]


def measure(
    x: SparseTensor, factors: list[Any], calls: int, **options: Any
) -> tuple[dict[str, Any], list[Any]]:
    """The timings of a schedule with these options of `build_schedule`, and each mode's MTTKRP."""
    import jax

    s, preprocessing = _timed(lambda: jm.build_schedule(x, **options))
    factors = [factor.astype(s.dtype, copy=False) for factor in factors]
    factors = factors if backend_named(s.backend).on_host else jax.device_put(factors)
    modes, results = [], []
    for mode in range(x.ndim):
        call = functools.partial(jm.mttkrp, s, factors, mode)
        result, first = _timed(call)
        seconds = statistics.median(_timed(call)[1] for _ in range(calls))
        # Every format is credited with COO's operations, so that the rates can be compared.
        gflops = x.ndim * x.nnz * result.shape[1] / seconds / 1e9
        modes.append({"seconds": seconds, "gflops": gflops, "first_call_seconds": first})
        results.append(result)
    timings = {
        "preprocessing_seconds": preprocessing,
        "sweep_seconds": sum(mode["seconds"] for mode in modes),
        "bytes": s.nbytes,
        "modes": modes,
    }
    return timings, results


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    import jax

    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def _text(report: dict[str, Any]) -> str:
    speeds = [["format", "mode", "ms", "GFLOP/s"]]
    totals = [["format", "MB", "preprocessing s", "first calls s", "sweep ms", "sweeps to repay"]]
    for format, result in report["formats"].items():
        speeds += [
            [format, str(number), f"{mode['seconds'] * 1e3:.3f}", f"{mode['gflops']:.2f}"]
            for number, mode in enumerate(result["modes"], 1)
        ]
        repaid = "never" if result["sweeps_to_repay"] is None else str(result["sweeps_to_repay"])
        totals.append(
            [
                format,
                f"{result['bytes'] / 1e6:.2f}",
                f"{result['preprocessing_seconds']:.3f}",
                f"{sum(mode['first_call_seconds'] for mode in result['modes']):.3f}",
                f"{result['sweep_seconds'] * 1e3:.3f}",
                "baseline" if format == report["baseline"] else repaid,
            ]
        )
    heading = inputs.describe(report["shape"], report["nnz"])
    heading += "\nrank {rank}, {backend} on {device}, {dtype}".format(**report)
    note = (
        "GFLOP/s counts order x nonzeros x rank operations in every format. A sweep is an MTTKRP\n"
        "in every mode. First calls include compiling, which the sweeps to repay leave out."
    )
    return "\n\n".join([heading, aligned(speeds), aligned(totals), note])


def _formats(text: str) -> list[str]:
    names = text.split(",")
    if not set(names) <= set(FORMATS):
        raise argparse.ArgumentTypeError(f"expected some of {','.join(FORMATS)}, not {text!r}")
    return list(dict.fromkeys(names))
