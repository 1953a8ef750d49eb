"""A result acts as a named tuple, and knows its method and options wherever it goes."""

import copy
import functools
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from tests.support import dense_model, on_host, planted

FROZEN = Path(__file__).parent / "frozen"
ROWS = {"who": list("aabbc"), "what": list("pqpqp"), "v": [1, 2, 2, 4, 3]}
X = jm.from_table(ROWS, ["who", "what"], "v")
RESULT = jm.cp_als(on_host(X), 1, reg=0.1, nonnegative=["what"], l1={"who": 0.2})
OPTIONS = {"nonnegative": (1,), "reg": 0.1, "l1": (0.2, 0.0), "accelerate": False}


def test_it_acts_as_a_named_tuple():
    model, fit, fits, iterations, converged = RESULT
    assert RESULT._fields == ("model", "fit", "fits", "iterations", "converged")
    assert (isinstance(RESULT, tuple), len(RESULT), RESULT[1], RESULT.fit) == (True, 5, fit, fit)
    for built in jm.CPResult(*RESULT), jm.CPResult(**RESULT._asdict()), jm.CPResult._make(RESULT):
        assert (built == RESULT, built.method, built.options) == (True, "als", {})
    assert RESULT._replace(fit=2)[:2] == (model, 2)
    assert repr(RESULT).startswith("CPResult(model=CPModel(")
    paths, leaves = zip(*jax.tree.leaves_with_path(RESULT), strict=True)
    expected = model.weights, *model.factors, fit, fits, iterations, converged
    assert list(map(id, leaves)) == list(map(id, expected))
    assert jax.tree_util.keystr(paths[1]) == ".model.factors[0]"
    by_hand = jm.CPResult(*RESULT)
    assert jax.tree.structure(by_hand) == jax.tree.structure(jm.cp_als(on_host(X), 1))
    with pytest.raises(AttributeError):
        RESULT.fit = 1


def test_its_options_survive_whatever_rebuilds_it():
    identity = jax.jit(lambda result: result)
    assert identity(jm.cp_als(on_host(X), 1, max_iters=len(RESULT.fits), tol=0)).options["reg"] == 0
    batch = jax.vmap(lambda _: RESULT)(np.arange(2))
    copies = pickle.loads(pickle.dumps(RESULT)), copy.deepcopy(RESULT), RESULT._replace(fit=0)
    for result in RESULT, identity(RESULT), jax.device_get(batch), *copies:
        assert (result.method, result.options) == ("als", OPTIONS)
    assert jm.cp_als(on_host(X), 1, **RESULT.options).fit == RESULT.fit


def test_a_labelled_model_takes_the_options_and_refuses_others():
    for repeated in {}, {"nonnegative": [1], "l1": [np.float32(0.2), 0], "method": "als"}:
        options = jm.LabelledModel(RESULT, X, **repeated).options
        assert options == {"nonnegative": [1], "reg": 0.1, "l1": [0.2, 0]}
    for wrong in {"reg": 0.2}, {"nonnegative": True}, {"accelerate": True}, {"method": "apr"}:
        with pytest.raises(ValueError, match="contradicts"):
            jm.LabelledModel(RESULT, X, **wrong)


def test_an_option_that_cannot_be_static_must_be_given():
    shapes = jax.eval_shape(lambda reg: jm.cp_als(X, 1, reg=reg, max_iters=1), 0.1)
    traced = shapes._replace(model=RESULT.model)
    with pytest.raises(TypeError, match="reg was traced"):
        jm.LabelledModel(traced, X)
    assert jm.LabelledModel(traced, X, reg=0.1).options == {"reg": 0.1}
    own = jm.cp_gcp(on_host(X), 1, loss=lambda x, m: (x - m) ** 2, absent="unknown", max_iters=1)
    with pytest.raises(TypeError, match="loss was a function"):
        jm.LabelledModel(pickle.loads(pickle.dumps(own)), X)


def test_what_version_0_2_wrote_still_opens(tmp_path):
    """Version 0.2.0 wrote these files. They are never written again."""
    result = pickle.loads((FROZEN / "result.pickle").read_bytes())
    als, gcp = (jm.LabelledModel.load(FROZEN / f"labelled-{name}.npz") for name in ("als", "gcp"))
    assert als.options == {"nonnegative": True, "l1": [0.1, 0]}
    assert als.predict(ROWS) == pytest.approx(jm.LabelledModel(result, X, l1=0.5).predict(ROWS))
    assert als.fold_in(ROWS | {"who": list("ddeef")}).model.factors[0][3:] == pytest.approx(
        als.model.factors[0], rel=0.01
    )
    new = {"who": ["d"], "what": ["q"], "v": [6]}
    assert gcp.fold_in(new).predict(new) == pytest.approx([6], rel=0.01)

    (path := tmp_path / "run.npz").write_bytes((FROZEN / "checkpoint-gcp.npz").read_bytes())
    resumed = jm.cp_gcp(on_host(X), 1, max_iters=4, tol=0, checkpoint=path, **gcp.options)
    with np.load(FROZEN / "checkpoint-gcp.npz") as stored:
        assert resumed.losses[:3].tolist() == stored["history_loss"].tolist()
    # The loss implies non-negative factors, so that option contradicts nothing.
    assert jm.LabelledModel(resumed, X, nonnegative=False).options["absent"] == "unknown"


@pytest.mark.parametrize(
    "solver", [jm.cp_als, jm.cp_complete, functools.partial(jm.cp_complete, reg=0), jm.cp_gcp]
)
def test_signs_flipped_in_pairs_do_not_spoil_a_nonnegative_start(solver):
    (a, _, _), (_, b, c) = (planted((7, 6, 5), 2, signed=signed)[0] for signed in (False, True))
    s, flips = on_host(dense_model([1, 1], [a, b, c])), np.array([1, -1])
    right = solver(s, 2, init=[a, b, c], nonnegative=[0], max_iters=1)
    for start in [-a, -b, c], (flips, [a * flips, b, c]):
        found = solver(s, 2, init=start, nonnegative=[0], max_iters=1)
        assert dense_model(*found.model) == pytest.approx(dense_model(*right.model), abs=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", [jm.cp_complete, functools.partial(jm.cp_gcp, absent="unknown")])
def test_fitting_nothing_but_stored_ones_is_reported(solver):
    with pytest.warns(UserWarning, match="column of values is probably missing") as caught:
        solver(on_host(jm.from_table(ROWS, ["who", "what"])), 1, init="random", max_iters=1)
    assert caught[0].filename == __file__
    solver(on_host(jm.SparseTensor(X.coords, [1, -1, 1, 1, 1])), 1, init="random", max_iters=1)
