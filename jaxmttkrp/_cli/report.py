"""What `doctor --report` adds: the solvers against the host, and the paper's ablation timed."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import jaxmttkrp as jm
from jaxmttkrp._cli.bench import measure, random_factors
from jaxmttkrp._methods import METHODS
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._tensor.synthetic import KINDS
from jaxmttkrp._util.arrays import Array

_TENSORS = ("long-fibers", "singleton-fibers", "huge-slices", "counts-4way")
_VARIANTS: dict[str, dict[str, Any]] = {
    "coo": {"format": "coo"},
    "csf": {"format": "csf"},
    "fiber splitting alone": {"format": "b-csf", "block_size": None},
    "slice splitting alone": {"format": "b-csf", "fiber_threshold": None},
    "b-csf": {"format": "b-csf"},
    "hb-csf": {"format": "hb-csf", "merge_modes": False},
}
_RANK, _CALLS = 32, 20
# The most relative error in float32: of one MTTKRP, and of a score after a few sweeps.
_KERNEL_ROUNDING, _SOLVER_ROUNDING = 1e-4, 1e-3


def check_solvers(backends: Sequence[str]) -> list[dict[str, Any]]:
    """Each method's score after two sweeps on each back end, against the host's."""
    x = jm.load_example()
    start = random_factors(x.shape, 5)

    def score(backend: str, method: str, options: dict[str, Any]) -> float:
        s, solver = jm.build_schedule(x, backend=backend), METHODS[method].solver()
        return float(solver(s, 5, init=start, max_iters=2, tol=0, **options).score)

    def compare(backend: str, *case: Any) -> dict[str, Any]:
        error = abs(score(backend, *case) / score("numpy", *case) - 1)
        return {"error": error, "ok": error <= _SOLVER_ROUNDING}

    print("\nSolvers against the host")
    cases: dict[str, tuple[str, dict[str, Any]]] = {
        method: (method, dict.fromkeys(listing.chooses, 2.0)) for method, listing in METHODS.items()
    }
    cases["non-negative als"] = ("als", {"nonnegative": True})
    return [
        _attempt(functools.partial(compare, backend, *case), backend=backend, solver=name)
        for backend in backends
        for name, case in cases.items()
    ]


def time_variants(backends: Sequence[str], nonzeros: int) -> list[dict[str, Any]]:
    """An MTTKRP in every mode of each synthetic tensor, timed and checked in each variant."""
    records = []
    for name in _TENSORS:
        x = KINDS[name].scaled(nonzeros).generate()
        factors, host = random_factors(x.shape, _RANK), jm.build_schedule(x, backend="numpy")
        expected = [jm.mttkrp(host, factors, mode) for mode in range(x.ndim)]
        print(f"\n{name}, {' x '.join(map(str, x.shape))}, {x.nnz:,} nonzeros, rank {_RANK}")
        about = {"tensor": name, "shape": x.shape, "nnz": x.nnz, "rank": _RANK}
        for backend in backends:
            for variant, options in _VARIANTS.items():
                run = functools.partial(_timed, x, factors, expected, backend=backend, **options)
                records.append(about | _attempt(run, backend=backend, variant=variant))
    return records


def _timed(
    x: SparseTensor, factors: Sequence[Array], expected: Sequence[Array], **options: Any
) -> dict[str, Any]:
    errors = []

    def compare(mode: int, result: Array) -> None:
        errors.append(np.abs(np.asarray(result) - expected[mode]).max() / expected[mode].max())

    timings = measure(x, factors, _CALLS, compare, **options)
    error = float(np.max(errors))
    return timings | {"error": error, "ok": error <= _KERNEL_ROUNDING}


def _attempt(run: Callable[[], dict[str, Any]], **labels: str) -> dict[str, Any]:
    """Print and return an outcome. A case that fails must not stop the other cases."""
    from jaxmttkrp._building.choice import reason

    try:
        record = run()
        outcome = f"{'ok' if record['ok'] else 'FAILED'}, relative error {record['error']:.0e}"
    except Exception as error:
        record, outcome = {"ok": False, "problem": str(error)}, f"FAILED: {reason(error)}"
    if "sweep_seconds" in record:
        outcome = f"{record['sweep_seconds'] * 1e3:9.3f} ms  {outcome}"
    print("  {:<18}{:<23}{}".format(*labels.values(), outcome), flush=True)
    return labels | record
