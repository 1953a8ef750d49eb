"""The options that set up JAX for a command: threads, precision, back end and cache.

JAX is imported only when they are applied, so that `--help` does not wait for it.
"""

import argparse
import contextlib
import importlib.util
import os
import pkgutil
from collections.abc import Callable, Iterator

from jaxmttkrp._backends import backend_names
from jaxmttkrp._cli import interrupts
from jaxmttkrp._cli.cache import dropping_cut_entries, keep_compilations
from jaxmttkrp._formats.hybrid import FORMATS
from jaxmttkrp._util.checks import checked_amount

# XLA sizes its pool by the first two, and the libraries under NumPy and SciPy by the others.
_THREAD_VARIABLES = ("PJRT_NPROC", "NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def at_least(low: int) -> Callable[[str], int]:
    """An argument type for whole numbers from `low` up."""

    def whole_number(text: str) -> int:
        if not text.removeprefix("-").isdecimal() or int(text) < low:
            raise argparse.ArgumentTypeError(
                f"must be a whole number of at least {low}, not {text}"
            )
        return int(text)

    return whole_number


def whole_numbers(text: str) -> list[int]:
    """An argument type for lists such as `1,3,5-8`, counted from 1."""
    numbers: list[int] = []
    for item in text.split(","):
        first, _, last = item.strip().partition("-")
        start, end = at_least(1)(first or item), at_least(1)(last or first)
        if end < start:
            raise argparse.ArgumentTypeError(f"the range {item} runs backwards")
        numbers += range(start, end + 1)
    return list(dict.fromkeys(numbers))


def amount(text: str) -> float:
    """An argument type for finite numbers of zero or more."""
    try:
        return checked_amount("it", float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number of zero or more, not {text}") from None


def add_runtime_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `configured`, and those that choose a schedule."""
    group = parser.add_argument_group("how it runs")
    group.add_argument("-t", "--threads", type=at_least(1), help="use at most this many cores")
    group.add_argument("--float64", action="store_true", help="compute in double precision")
    group.add_argument("--format", choices=FORMATS, default="hb-csf", help="default: hb-csf")
    group.add_argument("--backend", choices=backend_names(), default="auto", help="default: auto")


@contextlib.contextmanager
def configured(args: argparse.Namespace) -> Iterator[None]:
    """Apply the options. Threads can only be limited before JAX first computes."""
    limit_threads(args)
    import jax

    interrupts.end_guard()
    keep_compilations()
    precision = jax.enable_x64(True) if args.float64 else contextlib.nullcontext()
    with dropping_cut_entries(), precision:
        yield


def may_use_accelerator() -> bool:
    """Whether JAX has support for a GPU or TPU. Finding out starts no device."""
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return False
    # JAX finds its support for GPUs and TPUs in these. An uninstalled plugin leaves its folder.
    plugins, tpu = map(importlib.util.find_spec, ("jax_plugins", "libtpu"))
    folders = plugins and plugins.submodule_search_locations
    return tpu is not None or any(pkgutil.iter_modules(folders or []))


def limit_threads(args: argparse.Namespace) -> None:
    """Apply `--threads`."""
    if args.threads is None:
        return
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(args.threads)))
    # A GPU driver's threads would inherit the pinning, and queue for a core with the launches.
    if hasattr(os, "sched_setaffinity") and not may_use_accelerator():
        _pin_threads(args.threads)


def _pin_threads(count: int) -> None:
    import psutil

    # No variable limits the threads of XLA's compiler, so they are pinned. Starting from the
    # current core keeps parallel jobs on different cores.
    process = psutil.Process()
    here = process.cpu_num()
    cores = sorted(os.sched_getaffinity(0), key=lambda core: (core < here, core))[:count]
    for thread in process.threads():
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(thread.id, cores)
