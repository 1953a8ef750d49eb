"""Running `splatt cpd`, and reading its timers."""

import re
from pathlib import Path
from typing import NamedTuple

from .child import Failed, Limits, cores

SETTINGS = ("--csf=all", "--csf=two", "--csf=two --tile")


class Times(NamedTuple):
    """Seconds per sweep, for reading the file, and for the whole process."""

    sweep: float
    read: float
    whole: float


def cpd(binary: Path, file: Path, rank: int, sweeps: int, setting: str, limits: Limits) -> Times:
    """One run on all cores. OpenBLAS gets one thread, or its threads would fight SPLATT's."""
    options = f"-r {rank} -i {sweeps} --tol 0 --seed 1 -t {cores()} --nowrite -v {setting}"
    run = limits.run([binary, "cpd", file, *options.split()], {"OPENBLAS_NUM_THREADS": "1"})
    timers = dict(re.findall(r"^ +(CPD|IO) +([\d.]+)s$", run.output, re.MULTILINE))
    done = len(re.findall(r"^ +its =", run.output, re.MULTILINE))
    if "CPD" not in timers or not done:
        raise Failed("failed: SPLATT printed no timers")
    return Times(float(timers["CPD"]) / done, float(timers.get("IO", 0)), run.seconds)
