import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorly

from jaxmttkrp import CPModel
from jaxmttkrp._interop import as_model, to_pyttb, to_tensorly

RNG = np.random.default_rng(0)
WEIGHTS = np.array([3.0, 2.0])
A, B, C = (RNG.random((n, 2)) for n in (4, 2, 3))
DENSE = np.einsum("r,ir,jr,kr->ijk", WEIGHTS, A, B, C)


@pytest.mark.parametrize(
    "source",
    [
        CPModel(WEIGHTS, [A, B, C]),
        SimpleNamespace(model=CPModel(WEIGHTS, [A, B, C])),
        (WEIGHTS.tolist(), (A.tolist(), B, C)),
        (None, [A * WEIGHTS, B, C]),
        [A * WEIGHTS, B, C],
    ],
)
def test_forms(source):
    weights, factors = as_model(source)
    np.testing.assert_allclose(np.einsum("r,ir,jr,kr->ijk", weights, *factors), DENSE)


def test_two_factors_are_not_taken_for_a_pair():
    assert as_model((A.tolist(), B.tolist())).shape == (4, 2)


def test_tracers():
    model = jax.jit(as_model)((WEIGHTS, [A, B]))
    np.testing.assert_allclose(model.weights, WEIGHTS)


@pytest.mark.parametrize(
    ("convert", "full"), [(to_tensorly, tensorly.cp_to_tensor), (to_pyttb, lambda k: k.full().data)]
)
def test_round_trip(convert, full):
    foreign = convert(jax.tree.map(jnp.asarray, CPModel(WEIGHTS, [A, B, C])))
    np.testing.assert_allclose(full(foreign), DENSE, rtol=1e-5)
    weights, factors = as_model(foreign)
    np.testing.assert_allclose(np.einsum("r,ir,jr,kr->ijk", weights, *factors), DENSE, rtol=1e-5)
    assert not np.shares_memory(as_model(convert([A, B])).factors[0], A)


@pytest.mark.parametrize(("convert", "name"), [(to_tensorly, "tensorly"), (to_pyttb, "pyttb")])
def test_a_missing_library_is_named(convert, name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=f"pip install '{name}'"):
        convert([A, B])


@pytest.mark.parametrize(
    ("source", "error", "cause"),
    [
        (A, TypeError, "expected a CP model"),
        ([A, B * 1j], TypeError, "factor 1 must be real"),
        ([A], ValueError, "at least 2 factors"),
        ([A, B[0]], ValueError, "factor 1 must have shape"),
        ([A, C.T], ValueError, "factor 1 has 3 columns"),
        ((np.ones(3), [A, B]), ValueError, r"weights must have shape \(2,\)"),
    ],
)
def test_refusals(source, error, cause):
    with pytest.raises(error, match=cause):
        as_model(source)
