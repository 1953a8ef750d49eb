"""What every method in the table must do. A toy joins it with one file and one line."""

import inspect
import json
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxmttkrp as jm
from jaxmttkrp._cli import main, runtime
from jaxmttkrp._methods import METHODS, likelihoods
from jaxmttkrp._methods.listing import Flag, Listing
from jaxmttkrp._methods.options import plain_options
from jaxmttkrp._solvers import driver
from tests.support import assert_close, dense_model, on_host, planted

DAMPING = Flag("damping", "amount", "the share of each update to forgo")
TOY = Listing(
    "tests.solvers.toy:cp_toy", "a toy", "explained", defaults={"damping": 0.0}, flags=(DAMPING,)
)

# Every count is positive, so that it makes no difference what an absent entry means.
FACTORS = [factor + 0.2 for factor in planted((9, 8, 7), 2, signed=False)[0]]
COUNTS = jm.as_tensor(np.random.default_rng(0).poisson(dense_model([3000, 2000], FACTORS)))
X = jm.SparseTensor(COUNTS.coords, COUNTS.values, COUNTS.shape, mode_names=("who", "what", "when"))


@pytest.fixture(params=[*METHODS, "toy"])
def name(request, monkeypatch):
    monkeypatch.setitem(METHODS, "toy", TOY)
    return request.param


@pytest.fixture
def solver(name):
    return METHODS[name].solver()


@pytest.fixture
def given(name):
    """What a solver would otherwise search for, which it cannot do when it is traced."""
    return dict.fromkeys(METHODS[name].chooses, 2.0)


# A model of whether entries are there finds nothing in X, where all are.
of_values = pytest.mark.parametrize(
    "name", [name for name in (*METHODS, "toy") if name != "implicit"], indirect=True
)


@pytest.fixture
def cpd(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "keep_compilations", lambda: None)
    jm.save("x.npz", X)

    def run(flags):
        assert main(f"cpd x.npz -r 2 -i 4 --json --backend numpy {flags}".split()) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_the_table_tells_the_truth(name, solver):
    listing, parameters = METHODS[name], inspect.signature(solver).parameters
    assert set(driver.Shared._fields) <= set(parameters)
    assert (listing.max_iters, listing.tol) == (
        parameters["max_iters"].default,
        parameters["tol"].default,
    )
    assert listing.method().result.method == name
    assert listing.validates == ("validation" in parameters)
    defaults = {option: parameters[option].default for option in listing.defaults}
    assert plain_options(listing, defaults, 3) == listing.defaults
    taken = {flag.keyword for flag in listing.flags} & set(parameters)
    assert taken <= set(listing.defaults)


@of_values
def test_it_finds_planted_components_and_predicts_the_data(name, solver):
    result, listing = jm.best_of(on_host(X), 2, 2, solver=solver), METHODS[name]
    assert jm.match_score(result, FACTORS) > 0.98
    assert result.score == getattr(result, listing.score)
    assert result.history[-1] == result.score
    assert len(result.history) == result.iterations
    assert_close([np.linalg.norm(f, axis=0) for f in result.model.factors], np.ones((3, 2)), 1e-6)
    assert np.all(np.diff(np.abs(result.model.weights)) <= 0)

    likelihood, model_values = listing.likelihood({}), jm.predict(result, X.coords)
    assert_close(likelihood.prediction(model_values), X.values, 0.15)
    spoiled = X.values + 1000 * (np.arange(X.nnz) == 5)
    dispersion = likelihood.dispersion(X.values, model_values)
    assert likelihood.surprise(spoiled, model_values, dispersion).argmax() == 5


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_fixed_modes_keep_their_columns_in_the_starts_order(name, solver, order):
    columns = [f[:, order] / np.linalg.norm(f[:, order], axis=0) for f in FACTORS]
    start = [np.ones((9, 2)), *columns[1:]]
    found = solver(on_host(X), 2, init=start, fixed_modes=[1, 2], sort=False).model.factors
    assert_close(found[1], columns[1], 1e-6)
    assert_close(found[2], columns[2], 1e-6)
    assert name == "implicit" or np.sum(found[0] * columns[0], axis=0).min() > 0.99


def test_it_resumes_from_a_checkpoint(solver, tmp_path):
    s, path = on_host(X), tmp_path / "run.npz"
    solver(s, 2, max_iters=2, tol=0, checkpoint=path)
    sweeps = []
    watch = {"checkpoint": path, "callback": lambda sweep, _: sweeps.append(sweep)}
    resumed = solver(s, 2, max_iters=4, tol=0, **watch)
    unbroken = solver(s, 2, max_iters=4, tol=0)
    assert sweeps == [3, 4]
    assert all(map(np.array_equal, jax.tree.leaves(resumed), jax.tree.leaves(unbroken)))


def test_an_interrupted_run_pickles(solver):
    def press(*_):
        raise KeyboardInterrupt

    with pytest.raises(jm.Interrupted) as stop:
        solver(on_host(X), 2, callback=press)
    copy = pickle.loads(pickle.dumps(stop.value))
    assert str(copy) == "stopped after 1 sweeps"
    assert np.array_equal(dense_model(*copy.result.model), dense_model(*stop.value.result.model))


def test_the_command_runs_it(name, solver, cpd):
    report = cpd(f"--method {name} -o first.npz --plot-convergence c.svg")
    result = solver(on_host(X), 2, max_iters=4)
    assert report[result._fields[2]] == result.history.tolist()

    weights, factors = jm.load_model("first.npz")
    jm.save_model("first.npz", jm.CPModel(weights[::-1], [f[:, ::-1] for f in factors]))
    cpd(f"--method {name} --init first.npz --fixed-modes what,3 --no-sort -o second.npz")
    assert_close(jm.load_model("second.npz").factors[1], factors[1][:, ::-1], 1e-6)


@pytest.mark.parametrize("name", ["toy"], indirect=True)
def test_a_methods_own_flag_reaches_it_and_no_other(solver, cpd, capsys):
    damped = solver(on_host(X), 2, max_iters=4, damping=0.5)
    assert cpd("--method toy --damping 0.5")["shares"] == damped.shares.tolist()
    assert cpd("--method toy")["shares"] != damped.shares.tolist()
    assert main(["cpd", "x.npz", "--damping", "0.5"]) == 1
    assert "--damping is for --method toy, not als" in capsys.readouterr().err


def test_the_table_needs_no_heavy_import():
    code = (
        "import sys; from jaxmttkrp._methods import METHODS, options, results;"
        "[listing.likelihood({}) for listing in METHODS.values()];"
        "print(*{'jax', 'scipy', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


def test_surprise_is_the_likelihood_lost_against_a_perfect_model():
    from scipy.stats import norm, poisson

    values, model = np.array([0.0, 1, 4, 30]), np.array([0.5, 1, 9, 2])
    lost = poisson.logpmf(values, values) - poisson.logpmf(values, model)
    assert_close(likelihoods.POISSON.surprise(values, model, 1), lost)
    lost = norm.logpdf(values, values, 3) - norm.logpdf(values, model, 3)
    assert_close(likelihoods.GAUSSIAN.surprise(values, model, 9), lost)
    assert likelihoods.GAUSSIAN.dispersion(values, values + 3) == 9


def test_each_device_of_the_callers_shard_map_may_have_its_own_key(solver, given):
    mesh, each = Mesh(jax.devices()[:2], ("starts",)), PartitionSpec("starts")

    def score(s, keys):
        return solver(s, 2, keys[0], max_iters=2, **given).score[None]

    mapped = jax.shard_map(score, mesh=mesh, in_specs=(PartitionSpec(), each), out_specs=each)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        scores = jax.jit(mapped)(jm.build_schedule(X), np.array([[0, 0], [0, 1]], np.uint32))
    assert_close(
        scores, [solver(on_host(X), 2, key, max_iters=2, **given).score for key in (0, 1)], 1e-3
    )
    assert scores[0] != scores[1]


def test_it_runs_under_jaxs_strictest_flags(solver, given):
    s, options = jm.build_schedule(X), {"init": FACTORS, "max_iters": 2, **given}
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
    ):
        result = solver(s, 2, **options)
    assert_close(result.history, solver(on_host(X), 2, **options).history, 1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["apr", "complete"], indirect=True)
def test_a_run_of_fixed_length_is_differentiable_in_the_values(solver):
    def prediction(values, s):
        model = solver(s.with_values(values), 2, init=FACTORS, max_iters=1, tol=0).model
        return model.weights @ (model.factors[0][1] * model.factors[1][2] * model.factors[2][3])

    gradient = jax.jit(jax.grad(prediction))(X.values, jm.build_schedule(X, variable_values=True))
    direction, host = np.random.default_rng(0).random(X.nnz), on_host(X, variable_values=True)
    above, below = (prediction(X.values + h * direction, host) for h in (1e-4, -1e-4))
    assert gradient @ direction == pytest.approx((above - below) / 2e-4, rel=1e-4)
