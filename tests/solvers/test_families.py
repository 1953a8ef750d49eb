"""The driver, checkpoints and model files serve a kind of model that is not CP."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._io import model_files
from jaxmttkrp._methods import METHODS
from jaxmttkrp._methods.listing import Listing
from jaxmttkrp._methods.results import Result
from jaxmttkrp._ops import ops
from jaxmttkrp._solvers import driver
from jaxmttkrp._solvers.state import Family, Method, SharedOptions, State
from tests.support import on_host, random_tensor

X = random_tensor((4, 5), 12)


class Blocks(NamedTuple):
    core: np.ndarray
    factors: list

    rank = property(lambda self: self.core.shape)


class BlocksFamily(Family):
    def checked_rank(self, s, rank):
        return tuple(rank)

    def checked_start(self, s, init):
        return init

    def width(self, rank):
        return max(rank)


class BlocksResult(Result, method="blocks"):
    model: Blocks
    fit: np.ndarray
    fits: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    pass


def ones(s, rank, _):
    xp = ops.namespace(s)
    factors = [xp.ones(shape, s.dtype) for shape in zip(s.shape, rank, strict=True)]
    return Blocks(xp.ones(rank, s.dtype), factors)


def scored(s, model, _):
    return State(model, {"fit": model.core.sum()}, ops.namespace(s).asarray(False), {})


def doubled(s, state, _):
    return scored(s, state.model._replace(core=2 * state.model.core), None)


METHOD = Method(BlocksResult, BlocksFamily(), 1, 1, (("ones", ones),), scored, doubled)


def solve(s, sweeps, init="ones", checkpoint=None):
    shared = driver.Shared([2, 3], 0, init, sweeps, 0, (), True, False, None, checkpoint)
    return driver.run(METHOD, s, Options(), shared)


def test_it_runs_resumes_and_is_saved(tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "blocks", Listing(f"{__name__}:solve", "doubling"))
    monkeypatch.setitem(model_files.KINDS, Blocks, model_files.Kind("block model", 1, lambda m: m))
    s, run, saved = on_host(X), tmp_path / "run.npz", tmp_path / "model.npz"
    solve(s, 2, checkpoint=run)
    result = solve(jm.build_schedule(X, backend="xla"), 3, checkpoint=run)
    assert result.fits.tolist() == jax.jit(lambda: solve(jm.build_schedule(X), 3))().fits.tolist()
    assert result.fits.tolist() == [12, 24, 48]

    jm.save_model(saved, result)
    assert solve(s, 1, init=jm.load_model(saved)).fit == 96
    with pytest.raises(TypeError, match="only CP models"):
        jm.save_model(tmp_path / "model.ktensor", result)
