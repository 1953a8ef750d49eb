"""What each method is: its name, options, likelihood and result, and this table of them all.

Nothing here imports JAX. A method's solver is imported when it is first run.
"""

from jaxmttkrp._methods import likelihoods, losses
from jaxmttkrp._methods.listing import Flag, Listing

REG = Flag("reg", "amount", "the weight of the ridge term")
NONNEGATIVE = Flag("nonnegative", "switch", "allow no negative entry in any factor")
NONNEGATIVE_MODES = Flag("nonnegative-modes", "modes", "or in these", sets="nonnegative")
L1 = Flag("l1", "amounts", "the weight of the term that makes all factors sparse, or some")
ACCELERATE = Flag("accelerate", "switch", "overshoot each update, to need fewer sweeps")
HOLDOUT = Flag("holdout", "share", "set this share of the data aside, and judge the model by it")
ITEMS = Flag("items", "mode", "the mode to recommend; --holdout then judges how it is ranked")

# Tucker has a command of its own, since its model and its rank are unlike those of CP's methods.
TUCKER = Listing(
    "jaxmttkrp._solvers.tucker:tucker_als",
    "higher-order orthogonal iteration",
    max_iters=50,
    least_squares=True,
)


def listing_named(method: str) -> Listing:
    """The listing of a result's method, whatever its kind of model."""
    return TUCKER if method == "tucker" else METHODS[method]


# The keys are the values of `--method`, and the first is the default.
METHODS = {
    "als": Listing(
        "jaxmttkrp._solvers.als:cp_als",
        "least squares",
        max_iters=50,
        defaults={"nonnegative": (), "reg": 0.0, "l1": 0.0, "accelerate": False},
        flags=(REG, L1, NONNEGATIVE, NONNEGATIVE_MODES, ACCELERATE, HOLDOUT, ITEMS),
        least_squares=True,
        thorough={"init": "svd", "accelerate": True, "max_iters": 200},
    ),
    "apr": Listing(
        "jaxmttkrp._solvers.poisson:cp_apr",
        "Poisson, for counts",
        score="log_likelihood",
        tol=1e-6,
        flags=(NONNEGATIVE, HOLDOUT, ITEMS),
        implied=lambda options: {"nonnegative": True},
        likelihood=lambda options: likelihoods.POISSON,
    ),
    "complete": Listing(
        "jaxmttkrp._solvers.completion:cp_complete",
        "completion of missing entries",
        defaults={"reg": None, "nonnegative": ()},
        flags=(REG, NONNEGATIVE, NONNEGATIVE_MODES, HOLDOUT, ITEMS),
        least_squares=True,
        validates=True,
        likelihood=lambda options: likelihoods.GAUSSIAN._replace(absent_are_zeros=False),
    ),
    "gcp": Listing(
        "jaxmttkrp._solvers.gcp:cp_gcp",
        "generalised CP, with the loss that --loss names",
        score="loss",
        defaults={"loss": "gaussian", "loss_parameter": None, "absent": "zero", "nonnegative": ()},
        flags=(
            Flag("loss", tuple(losses.LOSSES), "what to minimise (default: gaussian)"),
            Flag("loss-parameter", "amount", "huber's threshold, or negative-binomial's r"),
            Flag("absent", ("zero", "unknown"), "what an absent entry is (default: zero)"),
            NONNEGATIVE,
            NONNEGATIVE_MODES,
        ),
        required=("loss",),
        implied=losses.implied,
        likelihood=losses.likelihood,
    ),
    "implicit": Listing(
        "jaxmttkrp._fitting.implicit:cp_implicit",
        "recommending, from a log of what was clicked, bought or played",
        score="loss",
        max_iters=15,
        defaults={"weight": None, "reg": None, "items": 1},
        flags=(Flag("weight", "amount", "what a stored 1 weighs"), REG, HOLDOUT, ITEMS),
        chooses=("weight", "reg"),
        likelihood=lambda options: likelihoods.PRESENCE,
    ),
}
