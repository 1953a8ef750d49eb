import subprocess
import sys

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.sparse
import sparse
from jax.experimental.sparse import BCOO, BCSR

from jaxmttkrp._interop import as_tensor


def sample(*shape):
    rng = np.random.default_rng(0)
    array = rng.integers(1, 9, shape) * (rng.random(shape) < 0.4)
    array[..., -1] = 0  # The shape must come from the source, not from the largest index.
    return array.astype(np.float32)


def assert_holds(source, expected):
    x = as_tensor(source)
    dense = np.zeros(x.shape)
    dense[tuple(x.coords.T)] = x.values
    np.testing.assert_array_equal(dense, expected.astype(float), strict=True)


def compiled(function, **options):
    """One compilation, which is much quicker than one for each operation."""
    return jax.jit(lambda array: function(array, **options))


SOURCES = {
    "numpy": np.asarray,
    "list": np.ndarray.tolist,
    "jax": jnp.asarray,
    "bfloat16": lambda a: a.astype(jnp.bfloat16),
    "strict": array_api_strict.asarray,
    "pydata": sparse.COO.from_numpy,
    "scipy": scipy.sparse.coo_array,
    "pyttb-dense": pyttb.tensor,
    "pyttb-sparse": lambda a: pyttb.tensor(a).to_sptensor(),
    "bcoo-padded": compiled(BCOO.fromdense, nse=60),
    "bcoo-batch-dense": compiled(BCOO.fromdense, n_batch=1, n_dense=1, nse=4),
    "bcsr-batch-padded": compiled(BCSR.fromdense, n_batch=1, nse=20),
}


@pytest.mark.parametrize("name", SOURCES)
def test_libraries(name):
    array = sample(3, 4, 5)
    assert_holds(SOURCES[name](array), array)


@pytest.mark.parametrize("kind", ["csr_matrix", "csc_array", "lil_array", "dok_array", "bsr_array"])
def test_scipy_matrices(kind):
    assert_holds(getattr(scipy.sparse, kind)(sample(4, 6)), sample(4, 6))


def test_bcoo_with_shared_negative_repeated_and_padding_indices():
    data = np.arange(1.0, 9).reshape(2, 4)
    x = BCOO((data, np.array([[[0], [-1], [3], [0]]])), shape=(2, 3))
    assert_holds(x, np.array([[5, 0, 2], [13, 0, 6]]))


def test_stored_zeros_stay_and_a_tensor_is_returned_itself():
    x = as_tensor(scipy.sparse.coo_array(([0.0, 1.0], ([0, 1], [0, 1]))))
    assert x.values.tolist() == [0, 1]
    assert as_tensor(x) is x


@pytest.mark.filterwarnings("ignore:Sparse")
def test_torch():
    torch = pytest.importorskip("torch")
    array = sample(4, 6, 3)
    dense = torch.from_numpy(array)
    for source in [dense, dense.bfloat16(), dense.to_sparse(), dense.to_sparse(1)]:
        assert_holds(source, array)
    assert_holds(dense.to_sparse_csr(dense_dim=1), array)
    matrix = dense[..., 0].contiguous()
    for layout, block in [("csr", None), ("csc", None), ("bsr", (2, 3)), ("bsc", (2, 3))]:
        for source in [matrix, torch.stack([matrix, 2 * matrix])]:
            converted = source.to_sparse(layout=getattr(torch, f"sparse_{layout}"), blocksize=block)
            assert_holds(converted, source.numpy())
    repeated = torch.sparse_coo_tensor([[0, 0], [1, 1]], [200, 200], (1, 2), dtype=torch.uint8)
    assert_holds(repeated, np.array([[0, 400]]))
    with pytest.raises(ValueError, match="detach"):
        as_tensor(dense.to_sparse().requires_grad_())


@pytest.mark.parametrize(
    ("source", "error", "cause"),
    [
        ("x.tns", TypeError, "jaxmttkrp.load"),
        (pd.DataFrame({"a": [1], "b": [2]}), TypeError, "from_table"),
        (([[0, 0]], [1.0]), TypeError, "SparseTensor"),
        (None, TypeError, "NoneType"),
        (np.array([["a"]]), TypeError, "numbers"),
        (np.ones(3), ValueError, "at least 2 modes"),
        (np.zeros((2, 2)), ValueError, "no nonzeros"),
        (pyttb.sptensor(shape=(2, 2)), ValueError, "no nonzeros"),
        (np.full((2, 2), np.nan), ValueError, "NaN"),
        (np.ma.masked_equal(np.eye(2), 1), ValueError, "mask"),
        (sparse.full((2, 2), 1.0), ValueError, "fill value is 1"),
    ],
)
def test_refusals(source, error, cause):
    with pytest.raises(error, match=cause):
        as_tensor(source)


@pytest.mark.parametrize("name", ["jax", "bcoo-padded", "bcsr-batch-padded"])
def test_a_tensor_may_be_closed_over_but_not_traced(name):
    array = sample(3, 4, 5)
    source = SOURCES[name](array)
    with pytest.raises(TypeError, match="build_schedule outside jit"):
        jax.eval_shape(as_tensor, source)
    jax.eval_shape(lambda: assert_holds(source, array))


def test_no_optional_library_is_imported():
    code = (
        "import sys, jaxmttkrp._io.example, jaxmttkrp._models, jaxmttkrp._interop as interop;"
        "interop.as_tensor([[1]]); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"matplotlib", "pandas", "polars", "pyttb", "sparse", "tensorly", "torch"}
    assert not heavy.intersection(loaded)
