"""The options that set up JAX for a command: threads, precision, back end and cache."""

import argparse
import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import psutil

from jaxmttkrp._backends.choice import BACKENDS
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
    group.add_argument("--backend", choices=BACKENDS, default="auto", help="default: auto")


@contextlib.contextmanager
def configured(args: argparse.Namespace) -> Iterator[None]:
    """Apply the options. Threads can only be limited before JAX first computes."""
    if args.threads is not None:
        _limit_threads(args.threads)
    keep_compilations()
    with jax.enable_x64(True) if args.float64 else contextlib.nullcontext():
        yield


def keep_compilations() -> None:
    """Use JAX's compilation cache, in the user's cache folder unless JAX has been given one."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxmttkrp")
            # Whoever can write there can run code as this user.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _limit_threads(count: int) -> None:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(count)))
    if not hasattr(os, "sched_setaffinity"):
        return
    # XLA's compiler obeys no variable. Starting from this core keeps parallel jobs apart.
    process = psutil.Process()
    here = process.cpu_num()
    cores = sorted(os.sched_getaffinity(0), key=lambda core: (core < here, core))[:count]
    for thread in process.threads():
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(thread.id, cores)
