"""Running SPLATT and ALTO at their best, and reading their timers."""

import functools
import platform
import re
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from .child import Failed, Limits, cores

SPLATT_SETTINGS = ("--csf=all", "--csf=two", "--csf=two --tile")

# XLA flushes denormal numbers to zero, and a program that does not can be several times slower.
_FLUSH = """
#include <xmmintrin.h>
__attribute__((constructor)) static void flush(void) { _mm_setcsr(_mm_getcsr() | 0x8040); }
"""


class Times(NamedTuple):
    """Seconds per sweep, for reading the file and for the whole process, and each sweep's fit."""

    sweep: float
    read: float
    whole: float
    fits: list[float]


def splatt(
    binary: Path, file: Path, rank: int, sweeps: int, setting: str, limits: Limits, seed: int = 1
) -> Times:
    """One `splatt cpd` on all cores."""
    options = f"-r {rank} -i {sweeps} --tol 0 --seed {seed} -t {cores()} --nowrite -v {setting}"
    run = limits.run([binary, "cpd", file, *options.split()], _variables())
    timers = dict(re.findall(r"^ +(CPD|IO) +([\d.]+)s$", run.output, re.MULTILINE))
    each = list(map(float, re.findall(r"^ +its = +\d+ \(([\d.]+)s\)", run.output, re.MULTILINE)))
    if "CPD" not in timers or not each:
        raise Failed("failed: SPLATT printed no timers")
    # The sweeps' own timers leave out the start, but count in milliseconds.
    sweep = statistics.mean(each) if min(each) >= 0.1 else float(timers["CPD"]) / len(each)
    fits = list(map(float, re.findall(r" fit = +(\S+)", run.output)))
    return Times(sweep, float(timers.get("IO", 0)), run.seconds, fits)


def alto(binary: Path, file: Path, rank: int, rounds: int, limits: Limits) -> float:
    """The seconds that ALTO's benchmark takes for an MTTKRP in every mode."""
    run = limits.run([binary, "--rank", rank, "-m", rounds, "-i", file, "-p"], _variables())
    if not (timer := re.search(r"^ALTO runtime: +([\d.]+)", run.output, re.MULTILINE)):
        raise Failed("failed: ALTO printed no timer")
    return float(timer[1]) / rounds


@functools.cache
def _variables() -> dict[str, str]:
    """OpenBLAS gets one thread, or its threads would fight the program's."""
    variables = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": str(cores())}
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return variables
    if " avx2 " in Path("/proc/cpuinfo").read_text():
        # OpenBLAS takes its slowest kernels on a processor that is newer than it.
        variables["OPENBLAS_CORETYPE"] = "Haswell"
    library = Path(_scratch().name, "flush.so")
    command = ["cc", "-shared", "-fPIC", "-o", library, "-xc", "-"]
    subprocess.run(command, input=_FLUSH, text=True, check=True)
    return variables | {"LD_PRELOAD": str(library)}


_scratch = functools.cache(tempfile.TemporaryDirectory)
