"""A back end is one file and one line in the table."""

import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from jaxmttkrp._backends import BACKENDS
from jaxmttkrp._cli import main

LINE = {"toy": "tests.backends.toy:BACKEND"}


@pytest.fixture
def _listed():
    # `doctor` would probe every entry. This also puts back the order, which `auto` follows.
    with mock.patch.dict(BACKENDS, {"numpy": BACKENDS["numpy"]} | LINE, clear=True):
        yield


@pytest.mark.usefixtures("_listed")
def test_the_commands_pick_it_up(capsys):
    assert main(["doctor"]) == 0
    assert re.search(r"toy +float64 +ok", capsys.readouterr().out)
    assert main(["bench", "example:flights", "--backend", "toy", "--format", "coo", "-i", "1"]) == 0
    scores = []
    for name in ("toy", "numpy"):
        options = f"cpd example:flights -r 2 -i 1 --nowrite --method apr --backend {name}"
        assert main(options.split()) == 0
        out = capsys.readouterr().out
        assert f"on {name}" in out
        scores.append(float(out.split()[-1]))
    assert scores[0] == pytest.approx(scores[1], rel=1e-4)


def test_the_shared_suite_picks_it_up():
    chosen = "toy and (formats_ranks or nan_and_inf or the_loss_and_its_gradient)"
    options = ["-q", "-k", chosen, "tests/backends/test_mttkrp.py", "tests/ops/test_rules.py"]
    script = (
        "import sys, pytest; from jaxmttkrp._backends import BACKENDS;"
        f"BACKENDS.update({LINE}); sys.exit(pytest.main({options}))"
    )
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert "7 passed" in done.stdout, done.stdout + done.stderr
    assert done.returncode == 0
