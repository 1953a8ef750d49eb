"""The rows of docs/migrating.md, against the libraries themselves."""

import inspect

import numpy as np
import pytest
import pyttb
import tensorly
from pyttb.gcp import handles
from pyttb.gcp.optimizers import LBFGSB
from tensorly import decomposition, metrics, tenalg

import jaxmttkrp as jm

RNG = np.random.default_rng(0)
DENSE = RNG.poisson(0.7, (6, 5, 4)).astype(float)
FACTORS = [RNG.random((n, 2)) + 0.1 for n in DENSE.shape]
X, MODEL = pyttb.tensor(DENSE).to_sptensor(), pyttb.ktensor(FACTORS)


def on_host(x):
    return jm.build_schedule(x, backend="numpy")


def assert_all_close(ours, *theirs, atol=1e-9):
    for other in theirs:
        np.testing.assert_allclose(ours, other, atol=atol)


def test_tensors_and_files(tmp_path):
    arguments = np.array([[0, 4], [2, 1], [0, 4]]), np.array([[1.0], [2], [3]]), (4, 5)
    ours, theirs = jm.SparseTensor(*arguments), pyttb.sptensor.from_aggregator(*arguments)
    pyttb.export_data(theirs, str(tmp_path / "theirs.sptensor"))
    jm.save(tmp_path / "ours.sptensor", ours)
    for a, b in [
        (ours, theirs),
        (jm.load(tmp_path / "theirs.sptensor"), pyttb.import_data(str(tmp_path / "ours.sptensor"))),
        (jm.drop_empty_slices(ours)[0], theirs.squash()),
    ]:
        assert a.shape == b.shape
        assert (a.coords.tolist(), a.values.tolist()) == (b.subs.tolist(), b.vals[:, 0].tolist())


def test_products():
    assert_all_close(
        jm.mttkrp(on_host(X), FACTORS, 1),
        X.mttkrp(FACTORS, 1),
        tenalg.unfolding_dot_khatri_rao(DENSE, (None, FACTORS), 1),
    )
    assert_all_close(
        np.moveaxis(jm.ttmc(on_host(X), FACTORS, 1), 0, 1),
        X.ttm(FACTORS, exclude_dims=1, transpose=True).full().data,
        tenalg.multi_mode_dot(DENSE, FACTORS, skip=1, transpose=True),
    )


def test_values_and_scores():
    whole = tensorly.cp_to_tensor((None, FACTORS))
    assert_all_close(jm.predict(MODEL, X.subs), MODEL.mask(X)[:, 0], whole[tuple(X.subs.T)])
    other = [factor**2 for factor in FACTORS]
    for sign in 1, -1:
        signed = [sign * other[0], *other[1:]]
        theirs = MODEL.score(pyttb.ktensor(signed), weight_penalty=False)[0]
        assert_all_close(theirs, metrics.congruence_coefficient(FACTORS, signed)[0])
        assert_all_close(jm.match_score(FACTORS, signed), theirs if sign > 0 else 0)


def test_fixed_factors():
    ours = jm.cp_als(on_host(X), 2, init=FACTORS, fixed_modes=[1], max_iters=3, tol=0)
    first = pyttb.cp_als(X, 2, init=MODEL, optdims=[0, 2], maxiters=3, stoptol=0, printitn=0)[0]
    second = decomposition.parafac(DENSE, 2, 3, jm.to_tensorly(FACTORS), fixed_modes=[1], tol=0)
    assert_all_close(*(jm.predict(model, X.subs) for model in (ours, first, second)), atol=1e-6)


def test_tucker():
    ranks, start = [2, 2, 2], [np.linalg.qr(factor)[0] for factor in FACTORS]
    ours = jm.tucker_als(on_host(X), ranks, init=start, max_iters=3, tol=0)
    first = pyttb.tucker_als(X, ranks, init=start, maxiters=3, stoptol=0, printitn=0)[0]
    second = decomposition.tucker(DENSE, ranks, init=(np.ones(ranks), start), n_iter_max=3, tol=0)
    assert_all_close(*(jm.predict(model, X.subs) for model in (ours, first, second)), atol=1e-6)


@pytest.mark.slow
def test_gaps_nonnegative_factors_and_counts():
    whole, known = MODEL.full().data, DENSE < 2
    spoiled, gaussian = np.where(known, whole, 0.5), handles.Objectives.GAUSSIAN
    start = [factor + 0.1 for factor in FACTORS]
    masked = {"init": pyttb.ktensor(start), "mask": pyttb.tensor(known), "printitn": 0}
    for model in [
        jm.cp_complete(spoiled, 2, init=start, mask=known, reg=0),
        decomposition.parafac(spoiled, 2, init=jm.to_tensorly(start), mask=known),
        pyttb.gcp_opt(pyttb.tensor(spoiled), 2, gaussian, LBFGSB(), **masked)[0],
        jm.cp_als(on_host(whole), 2, init=start, nonnegative=[0]),
        decomposition.non_negative_parafac_hals(whole, 2, nn_modes={0}),
    ]:
        assert_all_close(jm.predict(model, np.argwhere(~known)), whole[~known], atol=0.05)
    ours, theirs = jm.cp_apr(on_host(X), 1), pyttb.cp_apr(X, 1, printitn=0)[0]
    assert_all_close(jm.predict(ours, X.subs), jm.predict(theirs, X.subs), atol=1e-4)


@pytest.mark.parametrize(
    ("function", "defaults", "others"),
    [
        (pyttb.cp_als, {"maxiters": 1000, "stoptol": 1e-4, "init": "random"}, "printitn"),
        (
            decomposition.parafac,
            {"n_iter_max": 100, "tol": 1e-8, "init": "svd", "normalize_factors": False},
            "random_state l2_reg linesearch verbose callback",
        ),
        (jm.cp_als, {"max_iters": 50, "tol": 1e-5, "init": "random", "key": 0}, "reg accelerate"),
    ],
)
def test_options(function, defaults, others):
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in defaults} == defaults
    assert set(others.split()) <= set(parameters)
