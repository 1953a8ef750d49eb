"""`doctor` reports versions, devices and back ends, and fails when one is wrong."""

import json
import re

import jax
import pytest

from jaxmttkrp._building import choice as _backends
from jaxmttkrp._cli import main, report
from jaxmttkrp._methods import METHODS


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


@pytest.fixture
def run_report(monkeypatch, tmp_path):
    """The command on the host alone, where nothing compiles: its status and its report."""
    monkeypatch.setattr(_backends, "_relative_error", lambda *args: 0.0)
    monkeypatch.setattr(report, "_CALLS", 1)
    command = ["doctor", "--report", f"{tmp_path}/r.json", "--nonzeros=1000", "--backend=numpy"]
    return lambda: (main(command), json.loads((tmp_path / "r.json").read_text()))


def test_a_report_has_every_solver_and_the_ablation_on_each_tensor(run_report):
    status, written = run_report()
    assert (status, written["version"]) == (0, 1)
    assert f"jax {jax.__version__}" in written["packages"]
    assert {record["solver"] for record in written["solvers"]} > set(METHODS)
    timings = {(record["tensor"], record["variant"]): record for record in written["timings"]}
    assert len(timings) == 4 * 6
    for record in timings.values():
        assert (record["nnz"], record["ok"]) == (1000, True)
        assert len(record["modes"]) == len(record["shape"])
    variants = ("coo", "slice splitting alone", "csf")
    sizes = [timings["huge-slices", variant]["bytes"] for variant in variants]
    assert sizes[0] > sizes[1] > sizes[2]


def test_a_wrong_result_or_a_crash_is_reported_and_the_other_cases_still_run(
    run_report, monkeypatch, capsys
):
    def measure(x, factors, calls, inspect, format, real=report.measure, **options):
        if format == "csf":
            raise RuntimeError("out of memory")

        def spoiled(mode, result):
            inspect(mode, result * (1.01 if format == "coo" else 1))

        return real(x, factors, calls, spoiled, format=format, **options)

    monkeypatch.setattr(report, "measure", measure)
    monkeypatch.setattr(report, "check_solvers", lambda backends: [])
    status, written = run_report()
    assert status == 1
    assert {record["variant"] for record in written["timings"] if not record["ok"]} == {
        "coo",
        "csf",
    }
    assert "FAILED: RuntimeError: out of memory" in capsys.readouterr().out


def test_a_report_that_cannot_be_written_is_refused_before_any_work(tmp_path, capsys):
    assert main(["doctor", "--report", f"{tmp_path}/absent/r.json"]) != 0
    out, err = capsys.readouterr()
    assert not out
    assert "absent/r.json" in err
