import json

import jax
import pytest

import jaxmttkrp as jm
from jaxmttkrp._cli import main, runtime
from jaxmttkrp._cli.bench import sweeps_to_repay
from jaxmttkrp._cli.bench_output import as_figure


@pytest.fixture
def bench(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(runtime, "keep_compilations", lambda: None)
    (file := tmp_path / "x.tns").write_text("1 1 1 5\n1 1 2 6\n2 3 2 7\n")
    return lambda options: (main(["bench", str(file), *options.split()]), *capsys.readouterr())


def test_json_has_every_format_and_mode(bench):
    status, out, _ = bench("-r 4 -i 2 --backend numpy --json")
    report = json.loads(out)
    assert (status, report["device"], report["baseline"]) == (0, "host", "coo")
    assert list(report["formats"]) == ["coo", "csf", "b-csf", "hb-csf"]
    assert report["formats"]["coo"]["sweeps_to_repay"] == 0
    for result in report["formats"].values():
        operations = [mode["gflops"] * 1e9 * mode["seconds"] for mode in result["modes"]]
        assert operations == pytest.approx([3 * 3 * 4] * 3)
        assert result["sweep_seconds"] == sum(mode["seconds"] for mode in result["modes"])


def test_the_table_on_the_default_device(bench):
    status, out, _ = bench("-r 2 -i 1 --format hb-csf --no-merge --fiber-threshold none")
    rows = [line.split() for line in out.splitlines() if line.startswith("hb-csf")]
    assert status == 0
    assert jax.devices()[0].device_kind in out
    assert [row[1] for row in rows[:3]] == ["1", "2", "3"]
    assert rows[3][-1] == "baseline"


def test_the_picture_has_the_numbers_of_the_json(bench, tmp_path):
    status, out, _ = bench(f"-r 2 -i 1 --backend numpy --json --plot {tmp_path / 'b.png'}")
    assert status == 0
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")
    report = json.loads(out)
    results = list(report["formats"].values())
    for result, sweeps in zip(results, [0, None, 7, 0], strict=True):
        result["sweeps_to_repay"] = sweeps
    rates, preprocessing, repay = as_figure(report, "x.tns").axes
    assert [bars.get_label() for bars in rates.containers] == ["COO", "CSF", "B-CSF", "HB-CSF"]
    for bars, result in zip(rates.containers, results, strict=True):
        assert list(bars.datavalues) == [mode["gflops"] for mode in result["modes"]]
    seconds = [result["preprocessing_seconds"] for result in results]
    assert list(preprocessing.containers[0].datavalues) == seconds
    assert [text.get_text() for text in repay.texts] == ["baseline", "never", "7", "0"]


def test_another_programs_times_can_be_the_baseline(bench):
    report = json.loads(bench("-r 2 -i 1 --backend numpy --json --baseline 0,1000")[1])
    assert report["baseline"] == {"preprocessing_seconds": 0, "sweep_seconds": 1000}
    assert [result["sweeps_to_repay"] for result in report["formats"].values()] == [1] * 4


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")]
)
def test_a_format_that_does_not_fit_costs_none_of_the_others(bench, monkeypatch, error):
    def build(x, format="hb-csf", real=jm.build_schedule, **options):
        if format == "coo":
            raise error
        return real(x, format, **options)

    monkeypatch.setattr(jm, "build_schedule", build)
    status, out, _ = bench("-r 2 -i 1 --backend numpy")
    assert status == 0
    assert "Out of memory: coo." in out
    assert [line.split()[0] for line in out.splitlines() if line.endswith("baseline")] == ["csf"]
    status, _, err = bench("--backend numpy --format coo")
    assert status != 0
    assert "no format fits" in err


@pytest.mark.parametrize("options", ["--baseline 3", "--baseline 1,nan", "--plot b.txt"])
def test_a_bad_baseline_or_plot_is_refused_before_any_timing(bench, options):
    status, out, err = bench(options)
    assert (bool(status), out, err.count("\n")) == (True, "", 1)


def test_an_unknown_format_is_one_line(bench):
    status, _, err = bench("--format coo,csr")
    assert (status, err.count("\n")) == (2, 1)
    assert "hb-csf" in err


@pytest.mark.parametrize(
    ("preprocessing", "sweep", "expected"),
    [(15, 2, 3), (14, 2, 2), (9, 3, 0), (9, 4, 0), (11, 4, None), (11, 5, None), (1, 5, None)],
)
def test_sweeps_to_repay(preprocessing, sweep, expected):
    baseline = {"preprocessing_seconds": 10, "sweep_seconds": 4}
    result = {"preprocessing_seconds": preprocessing, "sweep_seconds": sweep}
    assert sweeps_to_repay(result, baseline) == expected
