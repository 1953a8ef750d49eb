"""The Tucker decomposition, by higher-order orthogonal iteration."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxmttkrp._dense import sums
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._methods.results import TuckerResult
from jaxmttkrp._ops import ops
from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._ops.unfolding import Unfolding
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import driver, starts, stopping
from jaxmttkrp._solvers.state import Method, SharedOptions, State
from jaxmttkrp._solvers.tucker.family import Tucker
from jaxmttkrp._solvers.tucker.products import products_of
from jaxmttkrp._solvers.tucker.singular import leading_vectors
from jaxmttkrp._solvers.tucker.start import STARTS
from jaxmttkrp._tensor.model import TuckerModel
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.blas import one_blas_thread


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `tucker_als`, which has only the shared ones."""


def tucker_als(
    x: object,
    ranks: int | Sequence[int],
    key: starts.Key = 0,
    init: object = "cp",
    max_iters: int = 50,
    tol: float = 1e-5,
    *,
    fixed_modes: driver.Modes = (),
    sort: bool = True,
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
    checkpoint: StrPath | None = None,
) -> TuckerResult:
    """Minimise ‖X − M‖² over Tucker models M, taking absent entries as zeros.

    Args:
        x: a schedule, or a tensor to schedule.
        ranks: the columns of every factor, or of each. Static under `jit`, like `max_iters`.
        key: an int or a JAX key, for a named `init`.
        init: `"cp"`, for the subspaces of a rough CP model; `"random"`; a list of factors, which
            need not be orthonormal; or a model.
        max_iters: the most sweeps. A sweep updates modes 0, 1, … in turn.
        tol: stop when the fit changes by less. 0 runs exactly `max_iters` sweeps.
        fixed_modes: modes, by number or name, that keep the columns of `init`, made orthonormal.
        sort: whether each free factor's heaviest column comes first, and each column's largest
            loading is positive.
        progress: whether to show a progress bar.
        callback: called with the number and the fit of each sweep, a few sweeps at a time.
        checkpoint: a file that keeps the run's state, and that the same call resumes from.

    >>> result = tucker_als([[1, 2], [2, 4]], 1)
    >>> round(float(result.model.core[0, 0]), 3), round(float(result.fit), 2)
    (5.0, 1.0)
    """
    shared = driver.Shared(
        ranks, key, init, max_iters, tol, fixed_modes, sort, progress, callback, checkpoint
    )
    s = as_schedule(x)
    # After each small eigenproblem, BLAS's idle threads would spin on the kernels' cores.
    with contextlib.nullcontext() if ops.namespace(s) is np else one_blas_thread():
        return driver.run(METHOD, s, Options(), shared)


def init(s: Schedule, start: TuckerModel, options: Options) -> State:
    """The state before the first sweep."""
    xp, factors = ops.namespace(s), list(start.factors)
    for mode in options.fixed_modes:
        basis, triangle = xp.linalg.qr(factors[mode])
        factors[mode] = xp.where(xp.diagonal(triangle)[None, :] < 0, -basis, basis)
    is_free = np.isin(range(len(factors)), options.free_modes(s))
    extra = {"window": stopping.empty_window(xp, s.dtype), "is_free": xp.asarray(is_free)}
    fit = xp.asarray(-xp.inf, dtype=s.dtype)
    return State(TuckerModel(start.core, factors), {"fit": fit}, xp.asarray(False), extra)


def step(s: Schedule, state: State, options: Options) -> State:
    """One sweep: each free factor in turn becomes the leading left singular vectors of its TTMc."""
    xp, scale, ranks = ops.namespace(s), ops.scale(s), state.model.rank
    core, factors = state.model.core / scale, list(state.model.factors)
    for mode in (free := options.free_modes(s)):
        guess = xp.moveaxis(core, mode, 0)
        factors[mode], unfolded = leading_vectors(
            s, _scaled_ttmc(s, factors, mode), factors[mode], guess.reshape(ranks[mode], -1)
        )
        core = xp.moveaxis(unfolded.reshape(guess.shape), 0, mode)
    if not free:
        y = products_of(s, _scaled_ttmc(s, factors, 0))
        core = y.transposed_times(factors[0]).T.reshape(ranks)

    # With orthonormal factors the model is a projection, so ‖X − M‖² = ‖X‖² − ‖core‖².
    squared = (ops.norm(s) / scale) ** 2 - sums.total(xp.square(core).reshape(-1, ranks[-1]))
    eps = xp.finfo(s.dtype).eps
    fit = 1 - xp.where(squared <= 0, 0, xp.sqrt(xp.maximum(squared, eps**2)))
    rounding = 32 * eps
    noise = rounding / xp.sqrt(xp.maximum(squared, rounding))
    gain, exact = fit - state.scores["fit"], 4 * squared <= rounding
    converged, window = stopping.settled(xp, state.extra["window"], gain, options.tol, noise, exact)
    extra = state.extra | {"window": window}
    return State(TuckerModel(core * scale, factors), {"fit": fit}, converged, extra)


def _scaled_ttmc(s: Schedule, factors: list[Array], mode: int) -> Unfolding:
    """The TTMc of the tensor divided by its norm, so that squares stay in range."""
    shortest = min((m for m in range(len(factors)) if m != mode), key=s.shape.__getitem__)
    scaled = [f / ops.scale(s) if m == shortest else f for m, f in enumerate(factors)]
    return Unfolding(s, scaled, mode)


METHOD = Method(
    result=TuckerResult,
    family=Tucker(),
    passes=2,
    copies=1,
    kept=1,
    starts=STARTS,
    init=init,
    step=step,
)
