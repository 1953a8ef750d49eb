"""A solver in one file, as small as one can be: alternating least squares with damping."""

import dataclasses
from typing import Any

import jax

from jaxmttkrp._dense import sums
from jaxmttkrp._methods.results import Result
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._solvers import dense, driver, starts
from jaxmttkrp._solvers.cp import CP
from jaxmttkrp._solvers.state import Method, SharedOptions, State
from jaxmttkrp._tensor.model import CPModel


class ToyResult(Result, method="toy"):
    model: CPModel
    explained: Any
    shares: Any
    iterations: Any
    converged: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    damping: Any = 0.0


def cp_toy(x, rank, key=0, init="random", max_iters=100, tol=1e-5, *, damping=0.0,
           fixed_modes=(), sort=True, progress=False, callback=None, checkpoint=None):  # fmt: skip
    s = as_schedule(x)
    shared = driver.Shared(
        rank, key, init, max_iters, tol, fixed_modes, sort, progress, callback, checkpoint
    )
    return driver.run(METHOD, s, Options(driver.amount(s, "damping", damping)), shared)


def init(s, start, options):
    xp = ops.namespace(s)
    return State(start, {"explained": xp.asarray(-xp.inf, dtype=s.dtype)}, xp.asarray(False), {})


def step(s, state, options):
    xp, weights, factors = ops.namespace(s), state.model.weights, list(state.model.factors)
    for mode in options.free_modes(s):
        normal = dense.hadamard(sums.gram(f) for m, f in enumerate(factors) if m != mode)
        best = sums.matmul(ops.mttkrp(s, factors, mode), xp.linalg.pinv(normal))
        update = best + options.damping * (factors[mode] * weights[None, :] - best)
        weights, factors[mode] = dense.unit_columns(xp, update, factors[mode])
    inner = xp.sum(ops.mttkrp(s, factors, 0) * factors[0] * weights[None, :])
    squared = xp.sum(dense.hadamard(map(sums.gram, factors)) * xp.outer(weights, weights))
    explained = (2 * inner - squared) / ops.scale(s) ** 2
    converged = xp.abs(explained - state.scores["explained"]) < options.tol
    return State(CPModel(weights, factors), {"explained": explained}, converged, {})


METHOD = Method(
    result=ToyResult,
    family=CP(),
    passes=2,
    copies=3,
    starts=starts.STARTS,
    init=init,
    step=step,
)
