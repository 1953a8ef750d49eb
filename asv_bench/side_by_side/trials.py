"""The comparisons. Each gives rows: per tool, its median seconds or why it has none."""

import argparse
import functools
import math
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxmttkrp as jm
from asv_bench.benchmarks import ceiling, measure, tensors
from jaxmttkrp._util.cache import OFF_SWITCH

from . import programs
from .child import Failed, Limits

US = "jaxmttkrp"
_COLD_SWEEPS = 50
_PLAIN_SWEEPS, _NEAR = 200, 1e-4
# A slower tool gets fewer sweeps where ours take longer than this.
_SECONDS_OF_OURS = 1.0

# Keyed by a tool and its setting.
Contenders = dict[tuple[str, str], Callable[[], float]]
Rows = Iterator[tuple[str, dict[str, Any]]]


class Trials:
    """The comparisons on one tensor. Each public method is a value of `--measures`."""

    def __init__(self, tensor: str, args: argparse.Namespace) -> None:
        self._args, self._limits = args, Limits(args.timeout, args.memory)
        self._file = functools.partial(tensors.path, tensor)
        self._x = tensors.load(tensor)
        self._schedule = functools.cache(lambda name: jm.build_schedule(self._x, backend=name))

    def sweep(self) -> Rows:
        """A warm ALS sweep."""
        args = self._args
        for rank in args.ranks:
            ours = _per_run(
                functools.partial(measure.sweeps, self._schedule("auto"), rank), args.sweeps
            )
            fewer = int(np.clip(_SECONDS_OF_OURS / ours(), 2, args.sweeps))
            others = self._backends(
                lambda s, r=rank, n=fewer: _per_extra(functools.partial(measure.sweeps, s, r), n)
            )
            # The binary file holds the same tensor, and spares SPLATT the text on every repeat.
            others = self._splatts("sweep", ".bin", rank, fewer) | others
            job = (self._file(".npz"), rank, args.peer_sweeps)
            peers = {(peer, ""): functools.partial(self._worker, peer, *job) for peer in args.peers}
            tools = self._alternate({(US, ""): ours} | others) | alternate(peers, 1)
            yield f"Warm ALS sweep, rank {rank}", tools

    def mttkrp(self) -> Rows:
        """An MTTKRP in every mode, against ALTO; and the gathers, against their ceiling."""
        s, rank = self._schedule("auto"), measure.RANK
        factors = measure.factors_for(s, rank)
        ours = _per_run(lambda n: [measure.every_mode(s, factors) for _ in range(n)], 3)
        run = (self._file(".tns"), rank, 3, self._limits)
        altos = {
            ("ALTO", b.name): functools.partial(programs.alto, b, *run) for b in self._args.alto
        }
        yield f"An MTTKRP in every mode, rank {rank}", self._alternate({(US, ""): ours} | altos)
        try:
            gathers = ceiling.Gathers(self._x, rank)
        except NotImplementedError:
            return
        runs = {(US, ""): gathers.kernels()}
        runs |= {("bare loop", str(number)): run for number, run in enumerate(gathers.bare())}
        billions = gathers.count * ceiling.REPEATS / 1e9
        timed = {key: _per_run(lambda _, run=run: run(), billions) for key, run in runs.items()}
        yield f"A billion gathered rows, rank {rank}", self._alternate(timed)

    def solvers(self) -> Rows:
        """A Poisson round against an ALS sweep, and a completion sweep against other back ends'."""
        s, rank = self._schedule("auto"), measure.RANK

        def sweeps(solver: Callable[..., Any], s: jm.Schedule) -> Callable[[int], Any]:
            return lambda count: solver(s, rank, init="random", max_iters=count, tol=0)

        step = _per_extra(sweeps(jm.cp_apr, s), 1)  # of ten rounds
        both = {
            (US, ""): _per_extra(sweeps(jm.cp_als, s), 10),
            ("Poisson round", ""): lambda: step() / 10,
        }
        yield f"An ALS sweep and a Poisson round, rank {rank}", self._alternate(both)
        completions = self._backends(lambda s: _per_extra(sweeps(jm.cp_complete, s), 1), ours=True)
        yield f"A completion sweep, rank {rank}", self._alternate(completions)

    def fit(self) -> Rows:
        """The time to come within 0.01% of the fit that the tool's own 200 plain sweeps reach."""
        s, rank = self._schedule("auto"), measure.RANK
        keys = iter(range(self._args.repeats))
        seeds = iter(range(1, self._args.repeats + 1))

        def ours() -> float:
            run = functools.partial(measure.sweeps, s, rank, key=next(keys))
            target = float(run(_PLAIN_SWEEPS).fit)
            count = _sweeps_to(target, run(_PLAIN_SWEEPS, accelerate=True).fits.tolist())
            return measure.seconds(lambda: run(count, accelerate=True)) if count else math.inf

        def theirs() -> float:
            options = (rank, _PLAIN_SWEEPS, programs.SPLATT_SETTINGS[0], self._limits, next(seeds))
            times = programs.splatt(self._args.splatt, self._file(".bin"), *options)
            return times.sweep * _sweeps_to(times.fits[-1], times.fits)

        both = {(US, ""): ours} | ({("SPLATT", ""): theirs} if self._args.splatt else {})
        yield f"To the fit of {_PLAIN_SWEEPS} plain sweeps, rank {rank}", self._alternate(both)

    def schedule(self) -> Rows:
        """`build_schedule`."""
        names = {US: "auto"} | {name: name for name in self._args.backends}
        runs = {
            (tool, ""): _per_run(lambda _, name=name: jm.build_schedule(self._x, backend=name), 1)
            for tool, name in names.items()
        }
        yield "Scheduling", self._alternate(runs)

    def wait(self) -> Rows:
        """A first `cp_als` less a second, in a fresh process."""
        names = {US: "auto"} | {name: name for name in self._args.backends}
        wait = functools.partial(self._worker, "wait", self._file(".npz"))
        runs = {(tool, ""): functools.partial(wait, name) for tool, name in names.items()}
        yield f"The wait in a first cp_als, rank {measure.RANK}", self._alternate(runs)

    def read(self) -> Rows:
        """Reading the text file."""
        ours = {(US, ""): functools.partial(self._worker, "read", self._file(".tns"))}
        yield "Reading text", self._alternate(ours | self._splatts("read", ".tns", 1, 1, tried=1))

    def cold(self) -> Rows:
        """The whole command, with an empty compilation cache."""

        def ours() -> float:
            options = f"-r {measure.RANK} -i {_COLD_SWEEPS} --tol 0 --nowrite".split()
            with tempfile.TemporaryDirectory() as empty:
                command = [sys.executable, "-m", US, "cpd", self._file(".tns"), *options]
                return self._limits.run(command, {"XDG_CACHE_HOME": empty}).seconds

        def importing() -> float:
            return self._limits.run([sys.executable, "-c", "import jax"], {}).seconds

        runs = {(US, ""): ours} | self._splatts("whole", ".tns", measure.RANK, _COLD_SWEEPS)
        runs["import jax", ""] = importing
        yield f"Cold run, rank {measure.RANK}, {_COLD_SWEEPS} sweeps", self._alternate(runs)

    def _alternate(self, contenders: Contenders) -> dict[str, dict[str, Any]]:
        return alternate(contenders, self._args.repeats)

    def _backends(
        self, timer: Callable[[jm.Schedule], Callable[[], float]], ours: bool = False
    ) -> Contenders:
        names = ({US: "auto"} if ours else {}) | {name: name for name in self._args.backends}
        return {(tool, ""): timer(self._schedule(name)) for tool, name in names.items()}

    def _splatts(
        self, timer: str, suffix: str, rank: int, sweeps: int, tried: int = 3
    ) -> Contenders:
        def run(setting: str) -> float:
            options = (self._file(suffix), rank, sweeps, setting, self._limits)
            return getattr(programs.splatt(self._args.splatt, *options), timer)

        settings = programs.SPLATT_SETTINGS[:tried] if self._args.splatt else ()
        return {("SPLATT", setting): functools.partial(run, setting) for setting in settings}

    def _worker(self, *task: object) -> float:
        # GenTen's OpenMP threads would otherwise fight those of OpenBLAS, as SPLATT's do.
        variables = {"OPENBLAS_NUM_THREADS": "1"} if task[0] == "pygenten" else {OFF_SWITCH: "1"}
        command = [sys.executable, "-m", f"{__package__}.worker", *task]
        return float(self._limits.run(command, variables).output.split()[-1])


MEASURES = [name for name in vars(Trials) if not name.startswith("_")]


def alternate(contenders: Contenders, repeats: int) -> dict[str, dict[str, Any]]:
    """Time the contenders in turn, and keep each tool's best setting.

    One that fails drops out, and so does a setting whose best time is far above another's.
    """
    samples: dict[tuple[str, str], list[float]] = {key: [] for key in contenders}
    tools: dict[str, dict[str, Any]] = {tool: {} for tool, _ in contenders}
    for _ in range(repeats):
        for key in list(samples):
            try:
                samples[key].append(contenders[key]())
            except Failed as failure:
                tools[key[0]] = {"failure": str(failure)}
                del samples[key]
        best = {key: min(times) for key, times in samples.items()}
        for key, seconds in best.items():
            if any(other[0] == key[0] and 1.3 * theirs < seconds for other, theirs in best.items()):
                del samples[key]
    for tool in tools:
        tried = {setting: times for (name, setting), times in samples.items() if name == tool}
        if tried:
            seconds, setting = min((statistics.median(times), key) for key, times in tried.items())
            tools[tool] = {"seconds": seconds, "setting": setting, "samples": tried}
    return tools


def _per_run(run: Callable[[Any], Any], count: float) -> Callable[[], float]:
    """A timer of a whole warm `run(count)`, over that count."""
    measure.seconds(lambda: run(1))
    return lambda: measure.seconds(lambda: run(count)) / count


def _per_extra(run: Callable[[int], Any], count: int) -> Callable[[], float]:
    """A timer of `count` more steps than one, over that count, which leaves out any set-up."""
    short, long = _per_run(run, 1), _per_run(run, 1 + count)
    return lambda: (long() * (1 + count) - short()) / count


def _sweeps_to(target: float, fits: list[float]) -> int:
    """How many sweeps come near enough to a fit, or 0 if none does."""
    return next((n for n, fit in enumerate(fits, 1) if fit >= target - _NEAR * abs(target)), 0)
