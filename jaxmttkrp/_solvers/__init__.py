"""The decompositions: a pure `init` and `step` per method, one driver, and this table of them.

Reading the table imports no JAX. A method's own file is imported when it is first run.
"""

from typing import Any

from jaxmttkrp._solvers import likelihoods, losses
from jaxmttkrp._solvers.listing import Flag, Listing

REG = Flag("reg", "amount", "the weight of the ridge term")
NONNEGATIVE = Flag("nonnegative", "switch", "allow no negative entry in any factor")
NONNEGATIVE_MODES = Flag("nonnegative-modes", "modes", "or in these", keyword="nonnegative")
L1 = Flag("l1", "amounts", "the weight of the term that makes all factors sparse, or some")
ACCELERATE = Flag("accelerate", "switch", "overshoot each update, to need fewer sweeps")
HOLDOUT = Flag("holdout", "share", "set this share of the data aside, and judge the model by it")

# The keys are the values of `--method`, and the first is the default.
METHODS = {
    "als": Listing(
        "jaxmttkrp._solvers.als:cp_als",
        "least squares",
        max_iters=50,
        flags=(REG, L1, NONNEGATIVE, NONNEGATIVE_MODES, ACCELERATE),
        thorough={"init": "svd", "accelerate": True, "max_iters": 200},
    ),
    "apr": Listing(
        "jaxmttkrp._solvers.poisson:cp_apr",
        "Poisson, for counts",
        score="log_likelihood",
        history="log_likelihoods",
        tol=1e-6,
        flags=(NONNEGATIVE, HOLDOUT),
        likelihood=lambda options: likelihoods.POISSON,
    ),
    "complete": Listing(
        "jaxmttkrp._solvers.completion:cp_complete",
        "completion of missing entries",
        flags=(REG, NONNEGATIVE, NONNEGATIVE_MODES, HOLDOUT),
        likelihood=lambda options: likelihoods.GAUSSIAN._replace(absent_are_zeros=False),
    ),
    "gcp": Listing(
        "jaxmttkrp._solvers.gcp:cp_gcp",
        "generalised CP, with the loss that --loss names",
        score="loss",
        history="losses",
        flags=(
            Flag(
                "loss",
                tuple(losses.LOSSES),
                "what to minimise (default: gaussian)",
                default="gaussian",
            ),
            Flag("loss-parameter", "amount", "huber's threshold, or negative-binomial's r"),
            Flag("absent", ("zero", "unknown"), "what an absent entry is (default: zero)"),
            NONNEGATIVE,
            NONNEGATIVE_MODES,
        ),
        likelihood=losses.likelihood,
    ),
}


def listing_for(result: Any) -> Listing:
    """The first method whose results have this one's score."""
    for listing in METHODS.values():
        if hasattr(result, listing.score) or hasattr(result, listing.history):
            return listing
    raise TypeError(f"expected a solver's result, not {type(result).__name__}")
