"""A run's state in a file, from which the same run resumes exactly."""

import dataclasses
import hashlib
import json
import os
import time
from typing import Any

import jax
import numpy as np

from jaxmttkrp._distributed.processes import Processes
from jaxmttkrp._io.atomic import StrPath, check_writable
from jaxmttkrp._io.npz import load_npz, save_npz
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers.state import Method, Rank, SharedOptions, State
from jaxmttkrp._tensor.model import array_names
from jaxmttkrp._util.arrays import Array

_VERSION = 1
# A run waits this many times as long as the last write took before it writes again.
_WORK_PER_WRITE = 10

History = dict[str, list[float]]


def describe_run(
    method: Method,
    s: Schedule,
    rank: Rank,
    init: str | None,
    source: object,
    options: SharedOptions,
) -> dict[str, Any]:
    """What tells a run from others: its tensor, method, rank, start and options.

    The schedule, the precision, `max_iters` and `tol` are no part of that.
    """
    run = {
        "tensor": [list(s.shape), s.nnz, ops.tensor_digest(s)],
        "method": method.listing.function_name,
        "rank": np.asarray(rank).tolist(),
        "start (init and key)": [init, _digest(source)],
    }
    return run | {field.name: _digest(getattr(options, field.name)) for field in _fields(options)}


class Checkpoint:
    """The file of the run that `describe_run` describes. Only the first process touches it."""

    def __init__(
        self,
        path: StrPath,
        method: Method,
        run: dict[str, Any],
        options: SharedOptions,
        processes: Processes,
    ) -> None:
        self._path = os.fspath(path)
        self._run = run
        self._upgrade = method.upgrade
        self._defaults = {field.name: _digest(field.default) for field in _fields(options)}
        self._tol = float(options.tol)
        self._processes = processes
        self._saved = 0
        self._due = 0.0

    def resume(self, state: State, past: History) -> tuple[State, History]:
        """The state and history in the file, or the given ones if there is no file yet."""
        if self._processes.index == 0:
            check_writable(self._path)
            if os.path.exists(self._path):
                state, past = self._read(jax.block_until_ready(state), past)
        past = self._processes.share(past)[0]
        self._saved = _sweeps(past)
        return jax.tree.map(self._processes.broadcast, state) if self._saved else state, past

    def _read(self, state: State, past: History) -> tuple[State, History]:
        arrays = load_npz(self._path, "checkpoint", _VERSION)

        def read(name: str, like: Array) -> np.ndarray:
            if arrays[name].shape != like.shape:
                raise KeyError(name)
            return arrays[name].astype(like.dtype, order="C")

        try:
            stored = self._defaults | json.loads(str(arrays["run"]))
            for name in self._run | stored:
                if self._run.get(name) != stored.get(name):
                    raise ValueError(
                        f"{self._path}: this checkpoint is of a run with a different {name}; "
                        "repeat that run's arguments, or name another file"
                    )
            arrays = self._upgrade(dict(arrays), _by_name(state))
            state = jax.tree.map(read, _names(state), state)
            past = {name: arrays[f"history_{name}"].tolist() for name in past}
            same_tol = np.float32(arrays["tol"]) == np.float32(self._tol)
        except (KeyError, json.JSONDecodeError) as error:
            raise ValueError(f"{self._path}: this checkpoint is damaged ({error})") from None
        return state._replace(converged=np.asarray(state.converged & same_tol)), past

    def save_if_due(self, state: State, past: History) -> None:
        """Write, unless writing would then take more than a tenth of the run."""
        if time.monotonic() >= self._due:
            self.save(state, past)

    def save(self, state: State, past: History) -> None:
        """Write any new sweeps. The earlier file stays until the new one is whole."""
        if self._processes.index != 0 or _sweeps(past) == self._saved:
            return
        began = time.monotonic()
        arrays: dict[str, Any] = {"run": json.dumps(self._run), "tol": self._tol}
        arrays |= _by_name(state)
        arrays |= {f"history_{name}": values for name, values in past.items()}
        save_npz(self._path, "checkpoint", _VERSION, arrays)
        self._saved = _sweeps(past)
        self._due = began + (time.monotonic() - began) * (1 + _WORK_PER_WRITE)


def _fields(options: SharedOptions) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(options) if field.name != "tol"]


def _by_name(state: State) -> dict[str, np.ndarray]:
    arrays = jax.device_get(jax.tree.leaves(state))
    return dict(zip(jax.tree.leaves(_names(state)), arrays, strict=True))


def _names(state: State) -> State:
    model = array_names(type(state.model), len(state.model.factors))
    scores = {name: f"score_{name}" for name in state.scores}
    return State._make((model, scores, "converged", {k: f"extra_{k}" for k in state.extra}))


def _sweeps(past: History) -> int:
    return len(next(iter(past.values())))


def _digest(tree: object) -> str:
    """A hash of numbers, words and functions' names that is the same in both precisions."""
    digest, tree = hashlib.sha256(), getattr(tree, "__wrapped__", tree)  # as an `OwnLoss` has
    # A mapping's keys count too, and they are not among its leaves.
    for leaf in jax.tree.leaves(sorted(tree.items()) if isinstance(tree, dict) else tree):
        array = np.asarray(jax.device_get(leaf))
        if array.dtype.kind in "biuf":
            digest.update(array.astype("<f4" if array.dtype.kind == "f" else "<i8").tobytes())
        else:
            named = leaf if isinstance(leaf, str) or hasattr(leaf, "__qualname__") else type(leaf)
            digest.update(getattr(named, "__qualname__", str(named)).encode())
    return digest.hexdigest()
