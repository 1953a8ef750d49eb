"""The parts of `asv_bench` that a published figure depends on."""

import sys

import numpy as np
import pytest

import jaxmttkrp as jm
from asv_bench.benchmarks import baseline, measure
from asv_bench.side_by_side import programs, report, trials
from asv_bench.side_by_side.child import Failed, Limits
from jaxmttkrp._tensor import synthetic


@pytest.mark.parametrize("name", synthetic.KINDS | synthetic.ON_REQUEST)
def test_synthetic_tensors_follow_their_recipes(name):
    kind = (synthetic.KINDS | synthetic.ON_REQUEST)[name].tiny()
    x = kind.generate()
    assert (x.shape, x.nnz) == (kind.shape, kind.nnz)
    assert len(np.unique(x.coords[:, :-1], axis=0)) == round(kind.nnz / kind.fiber_length)
    np.testing.assert_array_equal(kind.generate().coords, x.coords)


def test_the_baseline_computes_the_same_mttkrp():
    x = synthetic.KINDS["counts-4way"].tiny().generate()
    factors = measure.start(x.shape, 3)
    expected = jm.mttkrp(jm.build_schedule(x, backend="numpy"), factors, 2)
    result = baseline.per_nonzero((list(x.coords.T), x.values), factors, 2)
    np.testing.assert_allclose(result, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("code", "limits", "cause"),
    [
        ("import time; time.sleep(60)", Limits(0.1, 8), "over 0.1 s"),
        ("import time; held = b'x' * 10**8; time.sleep(60)", Limits(60, 0.05), "over 0.05 GB"),
        ("raise MemoryError", Limits(60, 8), "out of memory"),
        ("1 / 0", Limits(60, 8), "failed: ZeroDivisionError"),
    ],
)
def test_a_peer_that_cannot_cope_gives_its_cause(code, limits, cause):
    with pytest.raises(Failed, match=cause):
        limits.run([sys.executable, "-S", "-c", code], {})


def test_splatts_time_is_divided_by_the_sweeps_that_it_ran(tmp_path):
    lines = ["  its =   1 (0.3s)", "  its =   2 (0.2s)", "  CPD   0.500s", "  CPD FIT   9.0s"]
    fake = tmp_path / "splatt"
    fake.write_text("\n".join(["#!/bin/sh", *(f"echo '{x}'" for x in [*lines, "  IO   1.5s"])]))
    fake.chmod(0o700)
    assert programs.splatt(fake, tmp_path, 8, 5, "--csf=all", Limits(60, 8))[:2] == (0.25, 1.5)


def test_the_report_takes_best_settings_and_shows_failures(tmp_path):
    def fail():
        raise Failed("over 1 s")

    def row(tensor, theirs, other):
        contenders = {
            (trials.US, ""): iter([0.001, 0.009, 0.001]).__next__,
            ("SPLATT", "slow"): lambda: 1.0,
            ("SPLATT", "fast"): lambda: theirs,
            ("SPLATT", "broken"): fail,
            ("pyttb", ""): other,
        }
        return {"measure": "Sweep", "tensor": tensor, "tools": trials.alternate(contenders, 3)}

    rows = [row("a", 0.002, fail), row("data/b.tns.gz", 0.008, lambda: 0.1)]
    assert report.markdown(rows).splitlines()[-3:] == [
        "| a | 1.0 | 2.0 (2.00×) | over 1 s |",
        "| b | 1.0 | 8.0 (8.00×) | 100.0 (100.00×) |",
        "| geometric mean |  | 4.00× | 100.00×, on 1 of 2 |",
    ]
    report.plot(rows, tmp_path / "plot.svg")
    assert "8.00×" in (tmp_path / "plot.svg").read_text(encoding="utf-8")
