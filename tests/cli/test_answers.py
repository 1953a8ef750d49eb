"""From a raw log to answers, with commands alone."""

import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from jaxmttkrp import load_model
from jaxmttkrp._cli import main
from jaxmttkrp._distributed.file_parts import read_part
from jaxmttkrp._models import LabelledModel

FIT = "--method complete -r 2 --backend numpy --no-header --modes user=1,film=2 --value 3"
_rng = np.random.default_rng(0)
TRUTH = (_rng.random((31, 2)) + 0.5) @ (_rng.random((2, 20)) + 0.5)
STARS, RATED = TRUTH + _rng.normal(0, 0.05, TRUTH.shape), _rng.random(TRUTH.shape) < 0.7


def log(users, stars=STARS):
    return "".join(f"{u:03}\t{f}\t{stars[u, f]}\n" for u, f in np.argwhere(RATED) if u in users)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path := tmp_path_factory.mktemp("log"))
        Path("log").write_text(log(range(30)))
        Path("films").write_text("".join(f"{film}|Film {film} (1999)|x\n" for film in range(20)))
        assert main(f"cpd log {FIT} --names film=films -o m.npz".split()) == 0
    return path


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    capsys.readouterr()
    return lambda command: (main(command.split()), *capsys.readouterr())


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_predict(run):
    Path("ask.csv").write_text('film,note,user\n3,=1+1,007\n4,"a;b",new\n')
    status, out, err = run("predict m.npz ask.csv")
    assert (status, out) == (1, "")
    assert "1 of 2 rows" in err
    known, new = rows(run("predict m.npz ask.csv --unseen blank")[1])
    assert float(known.pop("prediction")) == pytest.approx(TRUTH[7, 3], abs=0.15)
    assert known == {"film": "3", "note": '="=1+1"', "user": '="007"', "film_name": "Film 3 (1999)"}
    assert (new["note"], new["prediction"]) == ("a;b", "")
    # What it writes, it reads.
    run("predict m.npz ask.csv --unseen typical -o once.csv")
    assert run("predict m.npz once.csv --unseen typical -o twice.parquet")[0] == 0
    twice = pq.read_table("twice.parquet").to_pydict()
    assert twice["user"] == ["007", "new"]
    assert list(map(float, twice["prediction"])) == pytest.approx(twice["prediction_2"])


def test_planted_anomalies_rank_first(run):
    planted, stars = np.argwhere(RATED)[[5, 100, 300]], STARS.copy()
    stars[*planted.T] += [0.6, -1.4, 1]
    Path("odd").write_text(log(range(30), stars))
    found = rows(run("predict m.npz odd --anomalies 3")[1])
    assert [[int(row["user"].strip('="')), int(row["film"])] for row in found] == planted[
        [1, 2, 0]
    ].tolist()


def test_anomalies_in_a_log_of_events_are_totals(run):
    counts = np.outer([10, 20, 30, 40], [1, 2, 3, 4])
    counts[0, 2] = 90
    Path("events").write_text(
        "who,day\n"
        + "".join(f"u{u},2024-01-0{d + 1}\n" * counts[u, d] for u, d in np.ndindex(4, 4))
    )
    run("cpd events --modes who,day:day --method apr -r 1 --backend numpy -o e.npz")
    (found,) = rows(run("predict e.npz events --anomalies 1")[1])
    assert [found[key] for key in ("who", "day:day", "total")] == ['="u0"', '="2024-01-03"', "90"]
    by_row = LabelledModel.load("e.npz").surprise("events")
    assert np.flatnonzero(by_row == by_row.max()).tolist() == list(range(30, 120))


def test_top_and_fold_in(run):
    Path("newcomer").write_text(log([30]))
    assert (
        run("fold-in m.npz newcomer -o more.npz")[1] == "Wrote more.npz: user grew from 30 to 31\n"
    )
    assert run("top more.npz film user=030 --without newcomer -o top.csv")[0] == 0
    found = rows(Path("top.csv").read_text("utf-8-sig"))
    films = [int(row["film"]) for row in found]
    assert sorted(films) == np.flatnonzero(~RATED[30]).tolist()
    assert [float(row["prediction"]) for row in found] == pytest.approx(TRUTH[30, films], abs=0.15)
    lines = run("top more.npz 2 1=030 --without newcomer -n 1")[1].splitlines()
    assert [line.split()[:2] for line in lines] == [["film", "name"], [str(films[0]), "Film"]]


def test_factors(run):
    assert "Film" in run("factors m.npz -s f")[1]
    model = load_model("m.npz")
    users, weights = (rows(Path(f"f.{n}.csv").read_text("utf-8-sig")) for n in ("mode1", "weights"))
    assert users[7]["user"] == '="007"'
    assert np.float32(users[7]["component_2"]) == np.float32(model.factors[0][7, 1])
    assert [float(row["weight"]) for row in weights] == pytest.approx(model.weights)


@pytest.mark.parametrize("base", [0, 1])
def test_a_tensor_file_s_model_answers_in_that_file_s_numbering(run, base):
    entries = [f"{i + base} {j + base} {(i + 1) * (j + 2)}\n" for i in range(3) for j in range(2)]
    Path("x.tns").write_text("".join(entries))
    run("cpd x.tns -r 1 --backend numpy -o x.npz")
    Path("some.tns").write_text("".join(entries[3:]))
    found = [float(row["prediction"]) for row in rows(run("predict x.npz some.tns")[1])]
    assert found == pytest.approx([6, 6, 9], rel=1e-4)
    assert list(read_part("x.tns", None, None, None).bases) == [base, base]


@pytest.mark.filterwarnings("default")
def test_completion_warns_of_summed_repeats(run):
    Path("twice").write_text(log([0, 1]) + log([1]))
    assert "--aggregate" in run(f"cpd twice {FIT} -i 1 --nowrite")[2]
    assert "--aggregate" not in run(f"cpd twice {FIT} -i 1 --nowrite --aggregate mean")[2]


def test_a_start_is_matched_by_label(run):
    Path("shifted").write_text(log(range(2, 31)))
    start = "--init m.npz --fixed-modes user --no-sort"
    assert run(f"cpd shifted {FIT} -i 1 {start} -o next.npz")[::2] == (0, "")
    scales = load_model("next.npz").factors[0][:-1] / load_model("m.npz").factors[0][2:]
    np.testing.assert_allclose(scales / scales[0], 1, rtol=1e-5)


def test_lists_for_many_users_and_similar_films(run):
    m = LabelledModel.load("m.npz")
    Path("users").write_text("007\n002\n")
    Path("stock").write_text("\n".join(map(str, range(12))))
    found = rows(run("top m.npz film --each user --for users --among stock --without log -n 2")[1])
    expected = m.top("film", {"user": ["007", "002"]}, count=2, among=range(12), without="log")
    assert [row["film"] for row in found] == expected["film"].to_pylist() != []
    assert run("top m.npz film --each user -n 3 -o all.parquet")[0] == 0
    assert pq.read_table("all.parquet").num_rows == 90
    lines = run("similar m.npz film 3 -n 4")[1].splitlines()
    assert [line.split()[0] for line in lines[1:]] == m.similar("film", 3, 4)["film"].to_pylist()


def test_a_known_user_is_updated(run):
    Path("doubled").write_text(log([4], 2 * STARS))
    assert "--replace" in run("fold-in m.npz doubled --update -o new.npz")[2]
    assert "updated user" in run("fold-in m.npz doubled --replace -o new.npz")[1]
    assert LabelledModel.load("new.npz").predict("doubled") == pytest.approx(
        2 * STARS[4, RATED[4]], rel=0.15
    )


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("predict m.npz log -o log", "named twice"),
        ("predict m.npz log -o out.xlsx", "not written"),
        ("top m.npz film user=1 user=2", "given twice"),
        ("top m.npz 3", "the modes are 1 to 2 (user, film)"),
        ("fold-in m.npz log -o m.npz", "nothing to fold in"),
    ],
)
def test_refusals(run, command, cause):
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert cause in err


def test_predicting_needs_no_jax(run):
    code = "import sys, jaxmttkrp._cli as c; assert not c.main('predict m.npz log -o o'.split())"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'jax' not in sys.modules"], check=True)
