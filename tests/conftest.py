"""The fixtures that run one suite on every back end and in both precisions."""

import os
import types

import jax
import pytest

from jaxmttkrp._backends import BACKENDS, backend_named

# Meshes need several devices, and the number is fixed once JAX first computes.
jax.config.update("jax_num_cpu_devices", 8)

_SETTINGS = {
    # A caller may have these on.
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    # Compiling is most of what the tests do.
    "jax_disable_most_optimizations": True,
}
for _name, _value in _SETTINGS.items():
    jax.config.update(_name, _value)
    os.environ[_name.upper()] = str(_value)  # for the processes that tests start

_SOME_GPU = types.SimpleNamespace(platform="gpu")


def _cases(traceable):
    """Each back end on the CPU if it runs there, and on a GPU if `auto` may take it."""
    for name in BACKENDS:
        backend = backend_named(name)
        if not (backend.unsuited(jax.devices("cpu")[0]) or (traceable and backend.on_host)):
            # The quick suite leaves the interpreter to its own tests and the differential test.
            marks = [pytest.mark.slow] * (name == "pallas-interpret")
            yield pytest.param((name, "cpu"), id=name, marks=marks)
        if backend.automatic and not backend.unsuited(_SOME_GPU):
            yield pytest.param((name, "gpu"), id=f"{name}-gpu", marks=pytest.mark.gpu)


def pytest_generate_tests(metafunc):
    for fixture in {"backend", "jax_backend"}.intersection(metafunc.fixturenames):
        metafunc.parametrize(fixture, list(_cases(fixture == "jax_backend")), indirect=True)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("JAX sees no GPU")


def _on_its_device(name, platform):
    with jax.default_device(jax.devices(platform)[0]):
        yield name


@pytest.fixture
def backend(request):
    """Each back end's name, with its device as JAX's default."""
    yield from _on_its_device(*request.param)


@pytest.fixture
def jax_backend(request):
    """The same without `numpy`, for tests that trace."""
    yield from _on_its_device(*request.param)


@pytest.fixture
def x64():
    """Double precision for one test."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimising_compiler():
    """XLA as users have it, for tests of what its optimisations might change."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    """Keep the command line's compilation cache out of the user's folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield
