"""`doctor` reports versions, devices and back ends, and fails when one is wrong."""

import re

import jax
import pytest

from jaxmttkrp._backends import choice as _backends
from jaxmttkrp._cli import main


def test_a_sound_install_passes(capsys):
    assert main(["doctor"]) == 0
    out = capsys.readouterr().out
    assert f"jax {jax.__version__}" in out
    assert f"On {jax.devices()[0].device_kind} (" in out
    passed = set(re.findall(r"(\S+) +(float\d+) +ok", out))
    jax_cases = {(name, t) for name in ("xla", "pallas-interpret") for t in ("float32", "float64")}
    assert passed >= {("numpy", "float64"), *jax_cases}
    assert ("it needs a GPU" in out) == (jax.default_backend() != "gpu")


@pytest.mark.parametrize(
    ("broken", "outcome", "status", "line"),
    [
        ("pallas", 0.01, 1, "FAILED: it disagrees with the host"),
        ("numpy", float("nan"), 1, "FAILED: it disagrees with the host"),
        ("xla", RuntimeError("no driver\nand more"), 1, "FAILED: RuntimeError: no driver\n"),
        ("pallas", RuntimeError("too old"), 0, "not usable: RuntimeError: too old"),
    ],
)
def test_a_wrong_answer_fails_and_a_gpu_too_old_for_triton_does_not(
    monkeypatch, capsys, broken, outcome, status, line
):
    def relative_error(backend, device, dtype):
        if backend == broken and isinstance(outcome, Exception):
            raise outcome
        return outcome if backend == broken else 0.0

    monkeypatch.setattr("jaxmttkrp._backends.pallas.is_gpu", lambda device: True)
    monkeypatch.setattr(_backends, "_relative_error", relative_error)
    assert main(["doctor"]) == status
    assert re.search(rf"{broken} +float64 +{line}", capsys.readouterr().out)
