import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxmttkrp._interop import like, to_host_or_jax

ARRAY = np.arange(6, dtype=np.float32).reshape(2, 3)


@pytest.mark.parametrize("library", ["numpy", "jax.numpy", "array_api_strict", "torch"])
@pytest.mark.parametrize("compute", [np.array, jnp.array])
def test_there_and_back(library, compute):
    template = pytest.importorskip(library).asarray(ARRAY.copy())
    inside = to_host_or_jax(template)
    assert inside is template if library == "jax.numpy" else type(inside) is np.ndarray
    result = like(compute(inside), template)
    assert type(result) is type(template)
    assert result.dtype == template.dtype
    np.testing.assert_array_equal(np.from_dlpack(result), ARRAY)


@pytest.mark.parametrize("template", [ARRAY, ARRAY.tolist(), None])
def test_numpy_results_are_writable(template):
    source = jnp.asarray(ARRAY)
    result = like(source, template)
    result += 1
    np.testing.assert_array_equal(result, np.asarray(source) + 1)


def test_a_result_goes_to_the_device_of_the_template():
    template = array_api_strict.asarray(ARRAY, device=array_api_strict.Device("device1"))
    assert like(to_host_or_jax(template), template).device == template.device


def test_tracers_pass_through():
    result = jax.jit(lambda a: like(to_host_or_jax(a), ARRAY))(ARRAY)
    np.testing.assert_array_equal(result, ARRAY)


def test_a_gradient_is_not_lost_silently():
    torch = pytest.importorskip("torch")
    with pytest.raises(ValueError, match="requires grad"):
        to_host_or_jax(torch.ones(2, requires_grad=True))


@pytest.mark.parametrize("source", [None, "abc", scipy.sparse.eye_array(2)])
def test_refusals(source):
    with pytest.raises(TypeError, match=r"expected .* array"):
        to_host_or_jax(source)
