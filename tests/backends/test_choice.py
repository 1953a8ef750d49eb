"""How `auto` chooses, with the CPU standing in for a GPU."""

import sys
import types
from unittest import mock

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends import BACKENDS
from jaxmttkrp._backends.pallas import kernel as pallas
from jaxmttkrp._building import choice as _backends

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
    real, traces = pallas.mttkrp, []

    def interpret(scale=1.0):
        def mttkrp(one, *args):
            traces.append(one.parts[0].values.dtype)
            return real(one, *args[:-1], interpret=True) * scale

        monkeypatch.setattr(pallas, "mttkrp", mttkrp)
        return traces

    _backends._first_that_works.cache_clear()
    with mock.patch.dict(BACKENDS):  # this puts back the order too, which `auto` follows
        del BACKENDS["llvm"]
        yield interpret
    _backends._first_that_works.cache_clear()
    jax.clear_caches()


def test_auto_is_llvm_on_a_cpu_and_says_nothing(cpu):
    assert jm.build_schedule(X).backend == "llvm"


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


def test_without_triton_auto_says_so_once_and_everything_runs_on_xla(gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.pallas.triton", None)
    for name in ("dense", "kernel", "launching"):
        monkeypatch.setitem(sys.modules, f"jaxmttkrp._backends.pallas.{name}", None)
    with pytest.warns(RuntimeWarning) as caught:
        assert jm.mttkrp(X, [None, np.ones((2, 1))], 0).tolist() == [[3]]
    assert [str(warning.message) for warning in caught] == [
        "using the xla back end, since pallas needs Pallas's Triton back end, "
        f"which JAX {jax.__version__} cannot import"
    ]
    assert float(jm.cp_als(X, 1, nonnegative=[0]).fit) > 0.99
    assert jm.stats(X)["modes"][1]["live_lanes"] == 2 / 8
    for name in ("pallas", "pallas-interpret"):
        with pytest.raises(ValueError, match=r"needs Pallas's Triton.*use backend='auto'"):
            jm.build_schedule(X, backend=name)


def test_a_card_older_than_ampere_gets_one_line_and_no_probe(gpu):
    class Card(types.SimpleNamespace):
        __hash__ = object.__hash__

    traces, card = gpu(), Card(platform="gpu", device_kind="Tesla T4", compute_capability="7.5")
    line = r"needs a GPU from Ampere \(compute capability 8.0\) on, and Tesla T4 has 7.5"
    with pytest.warns(RuntimeWarning, match=f"^using the xla back end, since pallas {line}$"):
        assert _backends.resolve_backend("auto", card, np.dtype("float32")) == "xla"
    with pytest.raises(ValueError, match=line):
        _backends.resolve_backend("pallas", card, np.dtype("float32"))
    assert not traces
    card.compute_capability = "10.0"
    assert _backends.resolve_backend("pallas", card, np.dtype("float32")) == "pallas"


def test_a_named_back_end_never_falls_back(gpu):
    s = jm.build_schedule(X, "b-csf", "pallas")
    assert s.backend == "pallas"
    with pytest.raises(ValueError, match="interpret"):
        jm.mttkrp(s, [None, np.ones((2, 1))], 0)


@pytest.mark.gpu
def test_auto_takes_pallas_on_a_real_gpu():
    assert jm.build_schedule(X).backend == "pallas"
