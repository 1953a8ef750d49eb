"""`check`, `convert`, and the input options and error handling that all commands share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxmttkrp._cli import check, main
from jaxmttkrp._io.tensor_files import load


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("clean.tns").write_text("1 1 1\n2 2 3e-9\n")
    Path("raw.tns").write_text("1 9000000000 1\n3 7 3e-9\n1 9000000000 2\n")
    Path("table.csv").write_text("who,what,n\nann,x,2\nbo,y,3\nann,x,4\n")
    Path("ids.tsv").write_text("who\twhat\twhere\n1\t2\tLAX\n")
    return lambda command: (main(command.split()), *capsys.readouterr())


def test_check_reports_and_writes_nothing(run):
    assert run("check clean.tns") == (0, "clean.tns: 2 x 2, 2 nonzeros\nNo errors found.\n", "")
    _, out, _ = run("check raw.tns")
    assert "1 duplicate found" in out
    assert "1 in mode 1, 8999999998 in mode 2" in out
    assert len(os.listdir()) == 4


@pytest.mark.parametrize("command", ["check raw.tns --fix y", "convert raw.tns y --drop-empty"])
@pytest.mark.parametrize("stem", ["", "s."])
def test_raw_ids_are_renumbered_with_maps_back(run, command, stem):
    assert run(command + " -s s" * bool(stem))[::2] == (0, "")
    assert Path("y").read_text() == "1 2 3\n2 1 3e-9\n"
    assert Path(f"{stem}mode1.map").read_text() == "1\n3\n"
    assert Path(f"{stem}mode2.map").read_text() == "7\n9000000000\n"


def test_old_indices_never_replace_labels(run):
    Path("mode1.map").write_text("a\nb\nc\n")
    status, _, err = run("check raw.tns --maps mode1.map, --fix y.npz")
    assert (status, Path("mode1.map").read_text()) == (1, "a\nb\nc\n")
    assert "--stem" in err
    run("check raw.tns --maps mode1.map, --fix y.npz --stem y")
    assert [names.tolist() for names in load("y.npz").labels] == [["a", "c"], ["7", "9000000000"]]


def test_any_makes_a_log_into_ones(run):
    assert run("convert table.csv y.npz --modes who,what --aggregate any")[0] == 0
    assert load("y.npz").values.tolist() == [1, 1]


def test_convert_takes_a_type_and_a_base(run):
    assert run("convert clean.tns y -t bin --index-base 1,0")[0] == 0
    assert Path("y").read_bytes().startswith(bytes(4))
    assert load("y").coords.tolist() == [[0, 1], [1, 2]]


def test_a_table_and_the_example_are_inputs(run):
    assert run("convert table.csv y.npz --modes who,what --value n --drop-empty")[0] == 0
    x = load("y.npz")
    assert (x.values.tolist(), x.labels[0].tolist()) == ([6, 3], ["ann", "bo"])
    assert "14775 nonzeros" in run("check example:flights")[1]


def test_check_counts_a_table_s_repeats(run):
    assert "1 of 3 rows repeat" in run("check table.csv --modes who,what --value n")[1]


@pytest.mark.filterwarnings("default")
def test_a_raw_log_is_an_input(run):
    Path("log").write_text("1\t7\t5\t881250949\n1\t7\t4\t881250950\n2\t7\t1\t891717742\n")
    Path("films").write_text("7|1995|Babe\n")
    options = "--no-header --value 3 --aggregate mean --names film=films:1,3 --min-events user=2"
    status, _, err = run(f"convert log y.npz --modes user=1,film=2,4:month {options}")
    x = load("y.npz")
    assert (status, x.values.tolist(), x.labels[2].tolist()) == (0, [4.5], ["1997-12"])
    assert x.origin.display_names == {"film": {"7": "Babe"}}
    assert "dropped 1 of 3 rows" in err


def test_check_and_convert_import_only_what_they_use(run):
    code = """if True:
        import argparse, sys
        from jaxmttkrp._cli import check, convert
        for command, words in (check, "table.csv --modes who,what"), (convert, "clean.tns y"):
            command.add_arguments(parser := argparse.ArgumentParser())
            assert command is convert or "pyarrow" not in sys.modules
            command.run(parser.parse_args(words.split()))
        assert not {"jax", "scipy"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("check missing.tns", 1, "missing.tns: No such file"),
        ("check table.csv", 1, "--modes"),
        ("check ids.tsv", 1, "--modes"),
        ("check clean.tns --no-header", 1, "--no-header is for a table"),
        ("check table.csv --modes who,what --names films", 2, "MODE=FILE"),
        ("check table.csv --value n", 1, "needs --modes"),
        ("check table.csv --modes who,what --index-base 0", 1, "not for tables"),
        ("check example:trains", 1, "example:flights"),
        ("convert raw.tns y", 1, "--drop-empty"),
        ("convert missing.tns nowhere/y", 1, "cannot write nowhere/y"),
        ("check clean.tns --index-base 2", 2, "expected 0, 1"),
        ("convert clean.tns", 2, "OUTPUT"),
    ],
)
def test_an_error_is_one_line(run, command, status, cause):
    code, out, err = run(command)
    assert (code, out, err.count("\n")) == (status, "", 1)
    assert err.startswith("jaxmttkrp: error: ")
    assert cause in err


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(run):
    Path("mixed.tns").write_text("1 0 1\n")
    status, _, err = run("check mixed.tns")
    assert (status, err.count("\n")) == (0, 1)
    assert err.startswith("jaxmttkrp: warning: mixed.tns")


@pytest.mark.parametrize(
    ("error", "status", "text"),
    [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 1, "error: out of memory")],
)
def test_interruptions(run, monkeypatch, error, status, text):
    def fail(args):
        raise error

    monkeypatch.setattr(check, "run", fail)
    assert run("check clean.tns") == (status, "", f"jaxmttkrp: {text}\n")


def test_help_and_version(run, monkeypatch):
    assert "convert" in run("--help")[1]
    monkeypatch.setattr("importlib.metadata.version", lambda name: "1.2")
    assert run("--version") == (0, "jaxmttkrp 1.2\n", "")
    assert run("")[0] == 2


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/stdout")
def test_a_closed_pipe_is_quiet(tmp_path):
    (path := tmp_path / "x").write_text("1 1 1\n")
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxmttkrp", "convert", path, "/dev/stdout"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
