"""Time MTTKRP in each format and mode on this device.

It also shows what each format costs to schedule, and after how many sweeps that is repaid.
"""

import argparse
import contextlib
import functools
import json
import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

import jaxmttkrp as jm
from jaxmttkrp._backends import backend_named, backend_names
from jaxmttkrp._cli import inputs, runtime
from jaxmttkrp._cli.bench_output import as_figure, as_text
from jaxmttkrp._cli.stats import add_splitting_arguments
from jaxmttkrp._formats.hybrid import FORMATS
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.arrays import Array

Result = TypeVar("Result")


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
    add(
        "--baseline",
        type=_baseline,
        metavar="PREPROCESSING,SWEEP",
        help="another program's seconds, to count the sweeps to repay against",
    )
    add("--plot", metavar="FILE", help="plot the results, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print one JSON object, with times in seconds")
    inputs.add_input_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    import jax

    from jaxmttkrp._models import save_figure

    inputs.check_outputs(args, [], [args.plot] if args.plot else [])
    with runtime.configured(args):
        x = inputs.load_input(args).tensor
        # This also starts the device and probes the back end, which no format should pay for.
        probe = jm.build_schedule(np.ones((1, 1)), backend=args.backend)
        on_host = backend_named(probe.backend).on_host
        factors = random_factors(x.shape, args.rank, probe.dtype)
        results = _time_formats(x, factors if on_host else jax.device_put(factors), args)
    timed = {format: result for format, result in results.items() if result is not None}
    if not timed:
        raise MemoryError(f"no format fits in memory at rank {args.rank}")
    baseline = args.baseline or next(iter(timed.values()))
    for result in timed.values():
        result["sweeps_to_repay"] = sweeps_to_repay(result, baseline)
    report = {
        "shape": x.shape,
        "nnz": x.nnz,
        "rank": args.rank,
        "backend": probe.backend,
        "device": "host" if on_host else jax.devices()[0].device_kind,
        "dtype": str(probe.dtype),
        "baseline": args.baseline or next(iter(timed)),
        "formats": timed,
        "out_of_memory": [format for format in results if format not in timed],
    }
    print(json.dumps(report) if args.json else f"{args.tensor}: {as_text(report)}", flush=True)
    if args.plot:
        save_figure(as_figure(report, args.tensor), args.plot)


def sweeps_to_repay(result: Mapping[str, float], baseline: Mapping[str, float]) -> int | None:
    """From how many sweeps on a format's total time is at most the baseline's. `None` is never."""
    owed = result["preprocessing_seconds"] - baseline["preprocessing_seconds"]
    saved = baseline["sweep_seconds"] - result["sweep_seconds"]
    if saved > 0:
        return max(math.ceil(owed / saved), 0)
    return 0 if saved == 0 and owed <= 0 else None


def random_factors(shape: Sequence[int], rank: int, dtype: DTypeLike = float) -> list[np.ndarray]:
    """Seeded factors with entries between 0 and 1."""
    rng = np.random.default_rng(0)
    return [rng.random((n, rank), np.float32).astype(dtype, copy=False) for n in shape]


def measure(
    x: SparseTensor,
    factors: Sequence[Array],
    calls: int,
    inspect: Callable[[int, Array], None] = lambda mode, result: None,
    **options: Any,
) -> dict[str, Any]:
    """The timings of a schedule with these options of `build_schedule`.

    `inspect` is shown each mode's MTTKRP. None is kept, since a large tensor leaves no room.
    """
    import jax

    s, preprocessing = _timed(lambda: jm.build_schedule(x, **options))
    factors = [f if f.dtype == s.dtype else f.astype(s.dtype) for f in factors]
    factors = factors if backend_named(s.backend).on_host else jax.device_put(factors)
    # Every format is credited with COO's operations, so that the rates can be compared.
    operations, modes = x.ndim * x.nnz * factors[0].shape[1], []
    for mode in range(x.ndim):
        call = functools.partial(jm.mttkrp, s, factors, mode)
        result, first = _timed(call)
        inspect(mode, result)
        del result
        seconds = statistics.median(_timed(call)[1] for _ in range(calls))
        gflops = operations / seconds / 1e9
        modes.append({"seconds": seconds, "gflops": gflops, "first_call_seconds": first})
    return {
        "preprocessing_seconds": preprocessing,
        "sweep_seconds": sum(mode["seconds"] for mode in modes),
        "bytes": s.nbytes,
        "merged_modes": [list(group) for group in s._groups if len(group) > 1],
        "modes": modes,
    }


def _time_formats(
    x: SparseTensor, factors: Sequence[Array], args: argparse.Namespace
) -> dict[str, dict[str, Any] | None]:
    """Each format's timings, or `None` for one that runs out of memory."""
    options = {"fiber_threshold": args.fiber_threshold, "block_size": args.block_size}
    options |= {"backend": args.backend, "merge_modes": not args.no_merge}
    # The first large schedule compiles the code that sorts, which all formats then share.
    with _unless_out_of_memory():
        jm.build_schedule(x, format=args.format[0], **options)
    results: dict[str, dict[str, Any] | None] = dict.fromkeys(args.format)
    for format in results:
        with _unless_out_of_memory():
            results[format] = measure(x, factors, args.iters, format=format, **options)
    return results


@contextlib.contextmanager
def _unless_out_of_memory() -> Iterator[None]:
    import jax

    try:
        yield
    except MemoryError:
        pass
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise


def _timed(call: Callable[[], Result]) -> tuple[Result, float]:
    import jax

    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def _baseline(text: str) -> dict[str, float]:
    with contextlib.suppress(ValueError):
        preprocessing, sweep = map(float, text.split(","))
        if 0 <= preprocessing < math.inf and 0 < sweep < math.inf:
            return {"preprocessing_seconds": preprocessing, "sweep_seconds": sweep}
    raise argparse.ArgumentTypeError(f"expected two times in seconds, as in 12.5,0.8, not {text!r}")


def _formats(text: str) -> list[str]:
    names = text.split(",")
    if not set(names) <= set(FORMATS):
        raise argparse.ArgumentTypeError(f"expected some of {','.join(FORMATS)}, not {text!r}")
    return list(dict.fromkeys(names))
