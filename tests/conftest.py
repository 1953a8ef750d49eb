"""The fixtures that run one suite on every back end and in both precisions."""

import jax
import pytest

# Meshes need several devices, and the number is fixed once JAX first computes.
jax.config.update("jax_num_cpu_devices", 8)

_XLA = pytest.param(("xla", "cpu"), id="xla")
_INTERPRETER = pytest.param(("pallas-interpret", "cpu"), id="pallas-interpret")
_NUMPY = pytest.param(("numpy", "cpu"), id="numpy")
_ON_GPU = [
    pytest.param((name, "gpu"), id=f"{name}-gpu", marks=pytest.mark.gpu)
    for name in ("xla", "pallas")
]


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("JAX sees no GPU")


def _on_its_device(name, platform):
    with jax.default_device(jax.devices(platform)[0]):
        yield name


@pytest.fixture(params=[_XLA, _INTERPRETER, _NUMPY, *_ON_GPU])
def backend(request):
    """Each back end's name, with its device as JAX's default."""
    yield from _on_its_device(*request.param)


@pytest.fixture(params=[_XLA, _INTERPRETER, *_ON_GPU])
def jax_backend(request):
    """The same without `numpy`, for tests that trace."""
    yield from _on_its_device(*request.param)


@pytest.fixture
def x64():
    """Double precision for one test."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    """Keep the command line's compilation cache out of the user's folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield
