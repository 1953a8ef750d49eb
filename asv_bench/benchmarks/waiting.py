"""How long small jobs take, in units of the time of `python -c "import jax"` in the same run.

`python -m asv_bench.benchmarks.waiting` prints the figures as a table.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxmttkrp as jm
from jaxmttkrp._tensor.synthetic import Kind

from . import measure
from .tensors import TINY

_COUNTS = Kind((4000, 100, 365), 300_000, 6, 1, (1.5, 2, 1))
_RATINGS = Kind((950, 1700), 100_000, 111, 0.9, (1, 2))
_COMMANDS = {
    "als": "cpd counts.tns -r 32 -i 50 --tol 0",
    "complete": "cpd ratings.csv --modes user,film --value stars --method complete -i 10",
    "gcp": "cpd ones.tns -r 16 --method gcp --loss bernoulli -i 1",
    "ranks": "ranks example:flights -r 1-8",
}
_CACHES = ("empty cache", "second run")
_CHANGES = ("another 80%", "the next rank")
_ROUNDS, _FOLDS, _RANKS = (1, 1, [7]) if TINY else (3, 7, range(2, 17))


class Waiting:
    timeout = 900

    def setup_cache(self) -> dict[str, float]:
        return figures()

    @measure.unit("imports of JAX")
    def track_command(self, found: dict[str, float], command: str, cache: str) -> float:
        return found[f"{command}, {cache}"]

    @measure.unit("imports of JAX")
    def track_first_cp_als(self, found: dict[str, float], change: str) -> float:
        """The median of a first call's time less a second's, in a process that has run another."""
        return found[change]

    track_command.params = (list(_COMMANDS), _CACHES)
    track_command.param_names = ("command", "cache")
    track_first_cp_als.params = (_CHANGES,)
    track_first_cp_als.param_names = ("change",)


def figures() -> dict[str, float]:
    """Each figure by name, as the median over a few rounds, and the `unit` in seconds."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_inputs(folder)
        _python(folder, "-m", "compileall", "-q", str(Path(jm.__file__).parent))  # as pip does
        rounds = [dict(_round(folder, number)) for number in range(_ROUNDS)]
        found = {key: statistics.median(one[key] for one in rounds) for key in rounds[0]}
        script = f"import {__spec__.name} as waiting; waiting.print_waits()"
        waits = json.loads(_python(folder, "-c", script, cache="waits"))
    return found | {change: seconds / found["unit"] for change, seconds in waits.items()}


def print_waits() -> None:
    """Print the median seconds that a first `cp_als` waits, after each kind of change."""
    x = _tensor(_COUNTS)

    def fold(seed: int) -> jm.Schedule:
        kept = np.random.default_rng(seed).random(x.nnz) < 0.8
        return jm.build_schedule(jm.SparseTensor(x.coords[kept], x.values[kept], x.shape))

    def wait(s: jm.Schedule, rank: int) -> float:
        first, second = (measure.seconds(lambda: measure.sweeps(s, rank)) for _ in range(2))
        return first - second

    _, *folds = (wait(fold(seed), measure.RANK) for seed in range(1 + _FOLDS))
    s = jm.build_schedule(x)
    _, *ranks = (wait(s, rank) for rank in (_RANKS[0] - 1, *_RANKS))
    print(json.dumps(dict(zip(_CHANGES, map(statistics.median, (folds, ranks)), strict=True))))


def _round(folder: Path, number: int) -> Iterator[tuple[str, float]]:
    def seconds(*arguments: str, cache: str = "none") -> float:
        return measure.seconds(lambda: _python(folder, *arguments, cache=cache))

    for name, command in _COMMANDS.items():
        # The unit is taken on both sides of a command, so a drifting machine slows both.
        before, cache = seconds("-c", "import jax"), f"{name}-{number}"
        runs = [seconds("-m", "jaxmttkrp", *command.split(), cache=cache) for _ in _CACHES]
        for written in folder.glob("*.mat"):
            written.unlink()
        yield "unit", (unit := (before + seconds("-c", "import jax")) / 2)
        yield from ((f"{name}, {c}", run / unit) for c, run in zip(_CACHES, runs, strict=True))


def _python(folder: Path, *arguments: str, cache: str = "none") -> str:
    """The output of a new process, which has the named cache and imports what this one did."""
    roots = Path(jm.__file__).parents[1], Path(__file__).parents[__spec__.name.count(".")]
    overridden = ("JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE", "JAXMTTKRP_NO_CACHE")
    environment = {name: value for name, value in os.environ.items() if name not in overridden}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, roots))
    environment["XDG_CACHE_HOME"] = str(folder / "caches" / cache)
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def _tensor(kind: Kind) -> jm.SparseTensor:
    return (kind.tiny() if TINY else kind).generate()


def _write_inputs(folder: Path) -> None:
    x, rated, rng = _tensor(_COUNTS), _tensor(_RATINGS), np.random.default_rng(0)
    jm.save(folder / "counts.tns", x)
    jm.save(folder / "ones.tns", jm.SparseTensor(x.coords, np.ones(x.nnz), x.shape))
    users, films = (rng.normal(size=(n, 4))[rated.coords[:, m]] for m, n in enumerate(rated.shape))
    stars = (3.5 + 0.4 * np.sum(users * films, axis=1) + rng.normal(0, 0.8, rated.nnz)).round()
    rows = rng.permutation(np.column_stack([rated.coords + 1, stars.clip(1, 5)]))
    np.savetxt(folder / "ratings.csv", rows, "%d", ",", header="user,film,stars", comments="")


def _print_table() -> None:
    found = figures()
    print(f"In units of {found['unit']:.2f} s:\n\n| command | {' | '.join(_CACHES)} |")
    print("|---|---:|---:|")
    for name, command in _COMMANDS.items():
        print(f"| `{command}` |", *(f"{found[f'{name}, {cache}']:.2f} |" for cache in _CACHES))
    print("\n| the first `cp_als` on | waits |\n|---|---:|")
    for change in _CHANGES:
        print(f"| {change} | {found[change]:.3f} |")


if __name__ == "__main__":
    _print_table()
