"""The bar shows for a long stage on a terminal, and nowhere else."""

import sys

import pytest

from jaxmttkrp._util import progress


@pytest.mark.parametrize("on_terminal", [False, True])
@pytest.mark.parametrize("is_long", [False, True])
def test_only_a_long_stage_on_a_terminal_shows(monkeypatch, capsys, on_terminal, is_long):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: on_terminal)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0 if is_long else 1000)
    with progress.progress("reading", 400) as advance:
        advance(100)
        advance(300)
    shown = capsys.readouterr().err
    assert "reading:  25%" in shown if on_terminal and is_long else not shown
