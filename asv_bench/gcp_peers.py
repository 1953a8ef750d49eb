"""How soon `cp_gcp` reaches the losses at which pyttb's and GenTen's GCP end.

    python -m asv_bench.gcp_peers flights-tail.tns.gz poisson --keep runs

The peers take minutes, so each one's model and times are kept in a folder and read from there the
next time. They run with their defaults, from their own random starts. Every model is judged by one
estimate that shares no code with any of the solvers.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import jaxmttkrp as jm

_SAMPLES = 2_000_000
_GUARD = 1e-10  # what the peers add to a model's value before its logarithm


def estimated_loss(x: jm.SparseTensor, model: jm.CPModel, loss: str) -> float:
    """The Poisson loss exactly, or an estimate of the Bernoulli loss.

    That has Σ log(1 + m) over all entries, estimated from entries drawn in proportion to m.
    """
    weights, factors = np.float64(model.weights), [np.float64(f) for f in model.factors]

    def values_at(columns: Any) -> np.ndarray:
        return np.prod([f[index] for f, index in zip(factors, columns, strict=True)], 0) @ weights

    stored = -float(x.values @ np.log(values_at(x.coords.T) + _GUARD))
    masses = weights * np.prod([f.sum(0) for f in factors], 0)
    if loss == "poisson":
        return stored + masses.sum()
    rng, absent = np.random.default_rng(0), 0.0
    for r in np.flatnonzero(masses):
        count = _SAMPLES // len(masses)
        drawn = values_at([rng.choice(len(f), count, p=f[:, r] / f[:, r].sum()) for f in factors])
        absent += masses[r] * np.mean(np.log1p(drawn) / drawn)
    return stored + absent


def _timed(run: Callable[[], Any]) -> tuple[Any, float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    return run(), time.perf_counter() - wall, time.process_time() - cpu


def _is_in_sorted(items: np.ndarray, among: np.ndarray) -> np.ndarray:
    return among.take(np.searchsorted(among, items), mode="clip") == items


def _run_peer(peer: str, x: jm.SparseTensor, args: argparse.Namespace) -> dict[str, Any]:
    """Each peer sizes its samples by its limit on epochs, so those are set as for its own limit."""
    import pyttb
    from pyttb.gcp import handles, optimizers, samplers

    tensor = pyttb.sptensor(x.coords.astype(np.int64), x.values.astype(float)[:, None], x.shape)
    tensor.subs = np.ascontiguousarray(tensor.subs)
    np.random.seed(0)  # noqa: NPY002, since pyttb draws from the global generator

    def run() -> Any:
        if peer == "pyttb":
            loss = handles.Objectives["POISSON" if args.loss == "poisson" else "BERNOULLI_ODDS"]
            adam = optimizers.Adam(max_iters=args.epochs or 1000)
            # Its sampler sorts all nonzeros at every step. Without that it finds the same model.
            with mock.patch("numpy.isin", _is_in_sorted):
                sampler = samplers.GCPSampler(tensor)
                return pyttb.gcp_opt(tensor, args.rank, loss, adam, sampler=sampler)
        size = min(x.nnz, max(1000, -(-3 * x.nnz // 100)))
        options = {"num_samples_nonzeros_grad": size, "num_samples_zeros_grad": size}
        options |= {"rank": args.rank, "gcp_seed": 1, "maxiters": args.epochs or 100}
        return importlib.import_module(peer).gcp_sgd(
            tensor, loss_function_type=args.loss, **options
        )

    (model, *_), wall, cpu = _timed(run)
    factors = {f"factor{mode}": f for mode, f in enumerate(model.factor_matrices)}
    return {"weights": model.weights, **factors, "wall": wall, "cpu": cpu}


def _peer_losses(x: jm.SparseTensor, args: argparse.Namespace) -> dict[str, float]:
    losses = {}
    for peer in args.peers:
        path = args.keep / f"{peer}-{args.tensor.name}-{args.loss}-{args.rank}.npz"
        if not path.exists():
            if importlib.util.find_spec(peer) is None:
                print(f"{peer} is not installed")
                continue
            np.savez(path, **_run_peer(peer, x, args))
        with np.load(path) as kept:
            model = jm.CPModel(kept["weights"], [kept[f"factor{mode}"] for mode in range(x.ndim)])
            losses[peer] = estimated_loss(x, model, args.loss)
            _show(peer, losses[peer], kept["wall"], kept["cpu"])
    return losses


def _show(name: str, loss: float, wall: float, cpu: float) -> None:
    print(f"| {name} | {loss:,.0f} | {wall:.1f} s | {cpu:.1f} s of CPU |", flush=True)


def main() -> None:
    """Print a row for each peer, and for each length of our run that first beats one."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tensor", type=Path)
    parser.add_argument("loss", choices=("poisson", "bernoulli"))
    parser.add_argument("--keep", type=Path, required=True, help="the folder of the peers' runs")
    parser.add_argument("--rank", type=int, default=16)
    parser.add_argument("--peers", nargs="*", default=["pyttb", "pygenten"])
    parser.add_argument("--epochs", type=int, help="stop the peers after this many")
    parser.add_argument("--peers-only", action="store_true")
    args = parser.parse_args()
    args.keep.mkdir(parents=True, exist_ok=True)
    x = jm.load(args.tensor)
    targets = _peer_losses(x, args)
    if args.peers_only:
        return

    def ours(sweeps: int) -> tuple[float, float, float]:
        def run() -> Any:
            return jm.cp_gcp(x, args.rank, loss=args.loss, max_iters=sweeps).model

        model, wall, cpu = _timed(run)
        return estimated_loss(x, model, args.loss), wall, cpu

    _show("cp_gcp, compiling and 1 sweep", *ours(1))
    for sweeps in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64):
        if not targets:
            break
        loss, *times = ours(sweeps)
        if beaten := [peer for peer, target in targets.items() if loss <= target]:
            _show(f"cp_gcp, {sweeps} sweeps, below {' and '.join(beaten)}", loss, *times)
        targets = {peer: target for peer, target in targets.items() if peer not in beaten}
    _show("cp_gcp, to its end", *ours(100))


if __name__ == "__main__":
    main()
