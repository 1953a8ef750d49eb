import json

import jax
import pytest

from jaxmttkrp._cli import main, runtime
from jaxmttkrp._cli.bench import sweeps_to_repay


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
