"""Generalised CP: any loss of a value and the model's value, which JAX differentiates.

`objective` is the sum of that loss over a tensor, `zeros` estimates its part at the absent entries,
and `descent` lowers it. The named losses are in `_methods/losses.py`, as they must not import JAX.
"""

from collections.abc import Callable

from jaxmttkrp._interop.missing import without_missing
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._methods.results import GCPResult
from jaxmttkrp._ops.arguments import as_schedule
from jaxmttkrp._solvers import driver, slices, starts
from jaxmttkrp._solvers.cp import CP, norm_if_full
from jaxmttkrp._solvers.gcp import descent, zeros
from jaxmttkrp._solvers.gcp.objective import Objective
from jaxmttkrp._solvers.gcp.own_loss import OwnLoss
from jaxmttkrp._solvers.state import Method
from jaxmttkrp._tensor.origin import warn_of_summed_repeats
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.checks import checked_choice


def cp_gcp(
    x: object,
    rank: int,
    key: starts.Key = 0,
    init: object = "random",
    max_iters: int = 100,
    tol: float = 1e-5,
    *,
    loss: str | Callable[[Array, Array], Array] = "gaussian",
    loss_parameter: float | None = None,
    absent: str = "zero",
    nonnegative: bool | driver.Modes = False,
    fixed_modes: driver.Modes = (),
    sort: bool = True,
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
    checkpoint: StrPath | None = None,
) -> GCPResult:
    """Minimise the sum of `loss(value, model's value)` over a tensor's entries.

    A sweep is 25 steps, whose size needs no tuning. The other arguments are those of `cp_als`.

    Args:
        key: an int or a JAX key, for a named `init` and for sampling the absent entries.
        tol: the steps shrink when a sweep gains less than this share of all that has been gained,
            and the run stops once they are small.
        loss: `"gaussian"`, `"poisson"`, `"bernoulli"` (the model gives odds), `"logistic"` (their
            logarithm), `"gamma"`, `"negative-binomial"`, `"huber"`, or a function of two numbers
            that JAX can differentiate in the second.
        loss_parameter: Huber's threshold, or the r of a negative binomial whose variance is
            m + m² / r. Both are 1 by default.
        absent: `"zero"`, or `"unknown"` to fit the stored entries alone.
        nonnegative: `True`, or the modes whose factors must have no negative entry. With `True` a
            function sees only positive model values. A named loss that needs them sets it itself.

    >>> from jaxmttkrp import predict
    >>> result = cp_gcp([[1, 1], [1, 0]], 1, loss="poisson")
    >>> round(float(predict(result, [[1, 1]])[0]), 2)
    0.33
    """
    absent = checked_choice("absent", absent, ["zero", "unknown"])
    if absent == "unknown":
        warn_of_summed_repeats(x)
        x = without_missing(x)
    s = as_schedule(x)
    loss_parameter, needs_positive = Objective.checked(loss, loss_parameter)
    loss = OwnLoss(loss, s.dtype) if callable(loss) else loss
    bounded = driver.all_or_some_modes(s, "nonnegative", nonnegative)
    if needs_positive:
        bounded = tuple(range(len(s.shape)))
    options = descent.Options(starts.key_words(key), loss, loss_parameter, absent, bounded)
    objective = options.objective(s)
    objective.check_data(s)
    fixed_modes = driver.modes(s, "fixed_modes", fixed_modes)
    if absent == "unknown" and not fixed_modes:
        slices.warn_if_all_ones(s)
    if len(bounded) == len(s.shape):
        driver.check_nonnegative_fixed(s, init, fixed_modes)
    shared = driver.Shared(
        rank, key, init, max_iters, tol, fixed_modes, sort, progress, callback, checkpoint
    )
    method = _SAMPLING if objective.samples else METHOD if objective.has_zeros else _OF_STORED
    return driver.run(method, s, options, shared)


METHOD = Method(
    result=GCPResult,
    family=CP(),
    passes=3 * descent.STEPS_PER_SWEEP,
    copies=0,
    kept=5,
    starts=starts.STARTS,
    init=descent.init,
    step=descent.step,
)
_SAMPLING = METHOD._replace(kept=METHOD.kept + zeros.COPIES)
_OF_STORED = METHOD._replace(family=CP(typical_norm=norm_if_full))
