"""Every public function that takes a tensor or a model gives one answer for all their forms."""

import importlib.util
import inspect
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import pyttb
import scipy.sparse
import sparse
import tensorly
from jax.experimental.sparse import BCOO

import jaxmttkrp as jm
from jaxmttkrp._methods import METHODS

_rng = np.random.default_rng(0)
DENSE = _rng.integers(1, 5, (3, 4, 2)).astype(float)  # no zeros, which dense completion would fit
X = jm.as_tensor(DENSE)
FACTORS = [_rng.integers(1, 9, (length, 2)) / 4 for length in DENSE.shape]
MODEL = jm.CPModel(np.ones(2), FACTORS)


TENSORS = {
    "numpy": lambda: DENSE,
    "list": DENSE.tolist,
    "jax": lambda: jnp.asarray(DENSE),
    "bcoo": lambda: BCOO((X.values, X.coords), shape=X.shape),
    "scipy": lambda: scipy.sparse.coo_array(DENSE),
    "pydata": lambda: sparse.COO(X.coords.T, X.values, X.shape, has_duplicates=False, sorted=True),
    "sptensor": lambda: pyttb.sptensor(X.coords.copy(), X.values[:, None].copy(), X.shape),
    "pyttb": lambda: pyttb.tensor(DENSE),
}
if importlib.util.find_spec("torch"):
    TENSORS["torch"] = lambda: importlib.import_module("torch").tensor(DENSE).to_sparse()
MODELS = {
    "result": lambda: jm.CPResult(MODEL, *[0] * (len(jm.CPResult._fields) - 1)),
    "pair": lambda: (np.ones(2), FACTORS),
    "no-weights": lambda: (None, FACTORS),
    "factors": lambda: FACTORS,
    "jax": lambda: tuple(map(jnp.asarray, FACTORS)),
    "lists": lambda: [factor.tolist() for factor in FACTORS],
    "ktensor": lambda: pyttb.ktensor(FACTORS),
    "tensorly": lambda: tensorly.cp_tensor.CPTensor((None, FACTORS)),
    "labelled": lambda: jm.LabelledModel(MODEL, X, method="als"),
}


def _saved(save, load, thing):
    save("saved.npz", thing)
    return load("saved.npz")


def _ranking(model, x):
    with warnings.catch_warnings(action="ignore"):  # of losing to popularity
        return jm.judge_ranking(model, DENSE > 3, x, count=1)


def _solver_call(listing):
    given = dict.fromkeys(listing.chooses, 2.0)
    return lambda x, model: listing.solver()(x, 2, init=model, max_iters=1, **given).score


# Each takes what its parameters name, and returns numbers or text.
CALLS = {
    "as_model": lambda model: np.vstack(jm.as_model(model).factors),
    "as_tensor": lambda x: jm.as_tensor(x).values,
    "best_of": lambda x: jm.best_of(x, 1, 2, max_iters=1).score,
    "build_schedule": lambda x: jm.mttkrp(jm.build_schedule(x), FACTORS, 1),
    "compare_ranks": lambda x: jm.compare_ranks(x, [1], 2, backend="numpy").trials[0].score,
    "core_consistency": lambda x, model: jm.core_consistency(x, model),
    "drop_empty_slices": lambda x: jm.drop_empty_slices(x)[0].values,
    "judge_ranking": lambda x, model: _ranking(model, x),
    "LabelledModel": lambda x, model: jm.LabelledModel(model, x, method="als").dispersion,
    "match_score": lambda model: jm.match_score(model, MODEL) + jm.match_score(MODEL, model),
    "mttkrp": lambda x: jm.mttkrp(x, FACTORS, 0),
    "plot_factors": lambda x, model: jm.plot_factors(model, x, components=[0]).axes[0].get_xlim(),
    "predict": lambda model: jm.predict(model, X.coords),
    "save": lambda x: _saved(jm.save, jm.load, x).values,
    "save_model": lambda model: np.vstack(_saved(jm.save_model, jm.load_model, model).factors),
    "split": lambda x: jm.split(x, 0.5)[1].values,
    "squared_error": lambda x, model: jm.squared_error(x, model),
    "stats": lambda x: str(jm.stats(x)),
    "to_pyttb": lambda model: jm.to_pyttb(model).full().data,
    "to_tensorly": lambda model: jm.to_tensorly(model).to_tensor(),
    "top_components": lambda x, model: str(jm.top_components(model, x)),
    "ttmc": lambda x: jm.ttmc(x, FACTORS, 0),
    "tucker_als": lambda x: jm.tucker_als(x, 2, max_iters=1).score,
    **{listing.function_name: _solver_call(listing) for listing in METHODS.values()},
}


@pytest.fixture(autouse=True)
def _without_compiling(monkeypatch, tmp_path):
    """Forms are told apart before any back end is met, so the one that starts at once will do."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jm.build_schedule, "__defaults__", ("hb-csf", "numpy"))


def test_no_public_function_is_left_out():
    functions = {name: f for name in jm.__all__ if inspect.isfunction(f := getattr(jm, name))}
    takers = {
        n for n, f in functions.items() if {"x", "model"} & {*inspect.signature(f).parameters}
    }
    assert takers <= CALLS.keys()


@pytest.mark.parametrize(
    ("name", "kind"),
    [(n, kind) for n, f in CALLS.items() for kind in inspect.signature(f).parameters],
)
def test_all_forms_agree(name, kind):
    call = CALLS[name]
    plain = {p: {"x": X, "model": MODEL}[p] for p in inspect.signature(call).parameters}
    expected = call(**plain)
    for form, make in {"x": TENSORS, "model": MODELS}[kind].items():
        found = call(**plain | {kind: make()})
        if isinstance(expected, str):
            assert found == expected, form
        else:
            np.testing.assert_allclose(found, expected, rtol=1e-4, err_msg=form)
