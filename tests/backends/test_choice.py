"""How `auto` chooses, with the CPU standing in for a GPU."""

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends import choice as _backends
from jaxmttkrp._backends.pallas import kernel as pallas

pytestmark = pytest.mark.filterwarnings("error")
X = jm.SparseTensor([[0, 0], [0, 1]], [1, 2])


@pytest.fixture
def cpu():
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def gpu(cpu, monkeypatch):
    """Call the CPU a GPU. The result makes the kernel run there, and counts its traces."""
    monkeypatch.setattr("jaxmttkrp._backends.pallas.is_gpu", lambda device: True)
    real, traces = pallas.add_blocks, []

    def interpret(scale=1.0):
        def add_blocks(*args, interpret):
            traces.append(args[0].dtype)
            return real(*args, interpret=True) * scale

        monkeypatch.setattr(pallas, "add_blocks", add_blocks)
        return traces

    _backends._first_that_works.cache_clear()
    yield interpret
    _backends._first_that_works.cache_clear()
    jax.clear_caches()


def test_auto_is_xla_on_a_cpu_and_says_nothing(cpu):
    assert jm.build_schedule(X).backend == "xla"


def test_pallas_on_a_cpu_is_refused_with_the_way_out(cpu):
    with pytest.raises(ValueError, match=r"needs a GPU.*pallas-interpret"):
        jm.build_schedule(X, backend="pallas")


def test_auto_takes_pallas_after_one_probe_per_precision_even_while_tracing(gpu):
    traces, chosen = gpu(), []
    jax.jit(lambda: chosen.append(jm.build_schedule(X).backend))()
    chosen.append(jm.build_schedule(X).backend)
    with jax.enable_x64(True):
        chosen.append(jm.build_schedule(X).backend)
    assert chosen == ["pallas"] * 3
    assert traces == [np.float32, np.float64]


@pytest.mark.parametrize(
    ("scale", "why"), [(None, "ValueError: .*interpret"), (1.001, "disagrees"), (np.nan, "nan")]
)
def test_auto_says_once_why_a_kernel_that_fails_or_is_wrong_is_not_taken(gpu, scale, why):
    if scale is not None:
        gpu(scale)
    with pytest.warns(RuntimeWarning, match=f"using the xla back end.*{why}") as caught:
        assert jm.build_schedule(X).backend == "xla"
    assert [warning.filename for warning in caught] == [__file__]
    assert jm.build_schedule(X).backend == "xla"


def test_a_named_back_end_never_falls_back(gpu):
    s = jm.build_schedule(X, "b-csf", "pallas")
    assert s.backend == "pallas"
    with pytest.raises(ValueError, match="interpret"):
        jm.mttkrp(s, [None, np.ones((2, 1))], 0)


@pytest.mark.gpu
def test_auto_takes_pallas_on_a_real_gpu():
    assert jm.build_schedule(X).backend == "pallas"
