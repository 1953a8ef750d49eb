"""`cpd` and `ranks`, as a user runs them."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._cli import main, runtime
from tests.support import dense_fit, on_host, planted, random_tensor, to_dense

SIGNED = random_tensor((9, 7, 8), 300, skew=1)
X = jm.SparseTensor(SIGNED.coords, np.ceil(np.abs(SIGNED.values) * 3), SIGNED.shape)
ROOT = Path(jm.__file__).parent.parent


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "keep_compilations", lambda: None)
    jm.save("x.tns", X)
    return lambda command: (main([*command.split(), "--backend", "numpy"]), *capsys.readouterr())


def start(command, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    arguments = [sys.executable, "-m", "jaxmttkrp", *command.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell that starts the tests in the background makes its children ignore Ctrl-C.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(arguments, env=environment, **pipes)
    finally:
        signal.signal(signal.SIGINT, earlier)


def wait_for_a_new(path, process):
    def version():
        return os.stat(path).st_mtime_ns if os.path.exists(path) else None

    old = version()
    while version() == old:
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)


def test_a_script_for_splatt_runs_and_keeps_its_compilations(run, tmp_path):
    command = "cpd x.tns -r 3 -i 4 --tol 0 --reg 0 --seed 2 -s out -t 1 -v --csf=two --tile"
    out, err = start(f"{command} --backend llvm", XDG_CACHE_HOME=str(tmp_path)).communicate()
    weights, factors = np.loadtxt("out.lambda.mat"), [np.loadtxt(f"out.mode{n}.mat") for n in "123"]
    fit = dense_fit(to_dense(X), (weights, factors))
    assert (out.splitlines()[-1], err) == (f"Final fit: {fit:.5f}", "")
    assert fit == pytest.approx(jm.cp_als(on_host(X), 3, 2, max_iters=4, tol=0).fit, abs=1e-5)
    assert all(text in out for text in ("--csf has no effect", "--tile has no effect", "sweep   4"))
    assert any("advance" in name for name in os.listdir("jaxmttkrp"))


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs CPU affinity")
def test_threads_limits_every_thread(run):
    process = start("cpd x.tns -t 1 -i 999999999 --tol 0 --checkpoint run.npz --backend numpy")
    try:
        wait_for_a_new("run.npz", process)
        threads = os.listdir(f"/proc/{process.pid}/task")
        assert len(set().union(*(os.sched_getaffinity(int(thread)) for thread in threads))) == 1
    finally:
        process.kill()
        process.communicate()


def test_neither_an_ascii_terminal_nor_a_closed_pipe_loses_the_run(run):
    Path("t.csv").write_text("a,b\n李,x\nLi,y\n", encoding="utf-8")
    command = "cpd t.csv --modes a,b -r 1 -v --backend numpy"
    out, err = start(command, PYTHONIOENCODING="ascii").communicate()
    assert ("\\u674e" in out, "Final fit" in out, err) == (True, True, "")
    with start(f"{command} -s piped") as process:
        process.stdout.close()
        assert process.stderr.read() == ""
    assert jm.load_model("piped").shape == (2, 2)


def test_the_example_gives_named_components_and_plots(run):
    options = "--plot f.png --plot-convergence c.svg --csv t.csv --nowrite"
    status, out, _ = run(f"cpd example:flights -r 2 --nonnegative {options}")
    assert status == 0
    assert "component 2" in out
    assert "Air" in out
    assert sorted(os.listdir()) == ["c.svg", "f.png", "t.csv", "x.tns"]
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "solver", "options"),
    [
        ("--reg 0.1 --nonnegative-modes 1,3", jm.cp_als, {"reg": 0.1, "nonnegative": [0, 2]}),
        ("--accelerate --l1 0.3", jm.cp_als, {"accelerate": True, "l1": 0.3}),
        ("--l1 1=0.5,3=0.1 --no-sort", jm.cp_als, {"l1": {0: 0.5, 2: 0.1}, "sort": False}),
        ("--init svd --starts 2", jm.best_of, {"init": "svd", "starts": 2}),
        ("--method apr --nonnegative", jm.cp_apr, {}),
        ("--method complete --reg 0.2", jm.cp_complete, {"reg": 0.2}),
    ],
)
def test_json_holds_the_librarys_result(run, flags, solver, options):
    status, out, _ = run(f"cpd x.tns -r 2 -i 3 --json -o model.npz {flags}")
    report, expected = json.loads(out), solver(on_host(X), 2, max_iters=3, **options)
    assert status == 0
    assert report[expected._fields[2]] == expected[2].tolist()
    assert report["weights"] == jm.load_model("model.npz").weights.tolist()
    assert (report["files"], len(report["components"])) == (["model.npz"], 2 * 3 * 5)


def test_a_model_file_is_a_start_whose_modes_can_be_fixed(run):
    run("cpd x.tns -r 1 -i 1 -s first")
    assert run("cpd x.tns -r 1 --init first --fixed-modes 2-3")[0] == 0
    same = [
        np.allclose(np.loadtxt(f"mode{n}.mat"), np.loadtxt(f"first.mode{n}.mat")) for n in "123"
    ]
    assert same == [False, True, True]


def test_holdout_sets_the_error_beside_the_means_and_warns_if_it_is_no_better(run):
    _, dense = planted((10, 9, 8), 1)
    jm.save("one.tns", jm.as_tensor(dense))
    _, out, err = run("cpd one.tns -r 1 --method complete --holdout 0.2")
    ours, means = map(float, re.search(r"RMSE: (.*) \(predicting the mean: (.*)\)", out).groups())
    assert (ours < 0.01 * means, err) == (True, "")
    assert "no better than the mean" in run("cpd x.tns --method complete --reg 0 --holdout 0.2")[2]


def test_float64(run, capsys):
    assert main(["cpd", "x.tns", "-r", "1", "-i", "1", "--float64", "-o", "model.npz"]) == 0
    assert jm.load_model("model.npz").weights.dtype == np.float64


def test_raw_ids_are_refused_until_empty_slices_are_dropped(run):
    Path("raw.tns").write_text("1 1000000000 2\n2000000000 7 1\n")
    status, _, err = run("cpd raw.tns -r 400")
    assert status == 1
    assert "--drop-empty" in err
    assert "1000000000" in run("cpd raw.tns -r 1 --drop-empty")[1].partition("component")[2]
    assert Path("mode1.map").read_text().split() == ["1", "2000000000"]


def test_table_options_reach_the_reader(run):
    Path("t.csv").write_text("a,b,n\nx,y,1\nx,,2\nz,y,3\n")
    assert run("cpd t.csv --modes a,b --value n -r 1")[0] == 1
    status, out, err = run("cpd t.csv --modes a,b --value n -r 1 --missing drop")
    assert (status, "2 nonzeros" in out, "warning" in err) == (0, True, True)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("cpd x.tns -r 0", "at least 1"),
        ("cpd x.tns --tol -1", "zero or more"),
        ("cpd absent.tns", "absent.tns"),
        ("cpd x.tns -s nowhere/out", "nowhere"),
        ("cpd x.tns --plot f.xyz", "xyz"),
        ("cpd x.tns --csv x.tns", "named twice"),
        ("cpd x.tns --maps a.map,, --csv a.map", "named twice"),
        ("cpd x.tns --method apr --reg 1", "--reg is for --method als or complete"),
        ("cpd x.tns --nonnegative-modes 4", "the modes are 1 to 3"),
        ("cpd x.tns --nonnegative-modes who", "the modes have no names"),
        ("cpd x.tns --l1 1=much", "zero or more"),
        ("cpd x.tns --fixed-modes 1", "needs --init"),
        ("cpd x.tns --method complete --holdout 1", "between 0 and 1"),
        ("cpd x.tns -o model.mat", "must end in .npz or .ktensor"),
        ("cpd x.tns --init sdv", "nor one of random, svd"),
        ("cpd x.tns -r 10000000", "GiB of memory"),
        ("ranks x.tns -r 3-1", "runs backwards"),
        ("ranks x.tns --plot x.tns", "named twice"),
        ("ranks x.tns --init x.tns", "a model has one rank"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(run, command, cause):
    status, out, err = run(command)
    assert status != 0
    assert cause in err
    assert err.count("\n") == 1
    assert "Final" not in out
    assert os.listdir() == ["x.tns"]


def test_killed_runs_resume_and_ctrl_c_writes_the_last_sweep(run):
    command = "cpd x.tns -r 3 --tol 0 --checkpoint run.npz --backend numpy --json -i 999999999"
    run("cpd x.tns -r 2")
    earlier = Path("mode1.mat").read_bytes()
    for delay in np.random.default_rng(0).random(2) * 0.05:
        wait_for_a_new("run.npz", process := start(command))
        time.sleep(delay)
        process.kill()
        process.communicate()
        assert Path("mode1.mat").read_bytes() == earlier
    wait_for_a_new("run.npz", process := start(command))
    process.send_signal(signal.SIGINT)
    report = json.loads(process.communicate()[0])
    assert process.returncode == 130
    unbroken = jm.cp_als(on_host(X), 3, max_iters=report["iterations"], tol=0)
    assert report["fits"] == unbroken.fits.tolist()
    assert np.array_equal(np.loadtxt("mode1.mat"), unbroken.model.factors[0])


def test_a_large_file_is_read_in_a_thread_and_its_faults_are_reported(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("jaxmttkrp._cli.inputs._LARGE_FILE", 0)
    monkeypatch.setattr("jaxmttkrp._cli.cpd._SLOW_TO_READ", 0)
    command = ["cpd", str(path := tmp_path / "x.tns"), "-r", "1", "--nowrite"]
    path.write_text("1 1 2\n2 1 4\n")
    assert main(command) == 0
    assert "2 x 1, 2 nonzeros" in capsys.readouterr().out
    path.write_text("1 1 2\n2 1 four\n")
    assert main(command) == 1
    assert "line 2" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["cpd", "tucker"])
def test_a_start_is_matched_by_the_ids_of_a_renumbered_tensor(run, command):
    table = np.outer([1, 2, 3, 4, 5], [1, 2])
    for name, users in (("old.tns", [0, 1, 2, 3]), ("new.tns", [1, 2, 3])):
        rows = [f"{10 * (i + 1)} {j + 1} {table[i, j]}\n" for i in users for j in (0, 1)]
        Path(name).write_text("".join(rows))
    assert run(f"{command} old.tns -r 1 --drop-empty -o old.npz")[0] == 0
    fixed = "--fixed-modes 1" * (command == "cpd")
    status, out, _ = run(f"{command} new.tns -r 1 --drop-empty --init old.npz --nowrite {fixed}")
    assert (status, float(out.split()[-1])) == (0, pytest.approx(1, abs=1e-4))


def test_a_model_of_some_events_is_written_with_the_rates_of_all(run):
    jm.save("even.tns", np.full((20, 20), 100))
    assert run("cpd even.tns -r 1 --method apr --holdout 0.3 -o even.npz")[0] == 0
    rates = jm.predict(jm.load_model("even.npz"), np.argwhere(np.ones((20, 20))))
    assert rates.mean() == pytest.approx(100, rel=0.02)


@pytest.mark.parametrize("words", ["--it 2", "--ite=2"])
def test_an_abbreviation_of_an_earlier_release_keeps_its_meaning(run, words):
    assert "after 2 sweeps" in run(f"cpd x.tns -r 2 --tol 0 --nowrite {words}")[1]
