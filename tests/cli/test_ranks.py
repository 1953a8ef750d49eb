"""`ranks`: its table, its held-out errors and the rank that it recommends."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import poisson

import jaxmttkrp as jm
from jaxmttkrp._cli import main, runtime
from jaxmttkrp._fitting import holdout
from jaxmttkrp._fitting.ranks import Trial, recommend
from jaxmttkrp._methods.likelihoods import GAUSSIAN, POISSON
from tests.support import dense_model, planted, to_dense


@pytest.fixture
def ranks(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "keep_compilations", lambda: None)

    def run(dense, flags):
        jm.save("x.npz", jm.as_tensor(dense))
        return main(f"ranks x.npz --backend numpy {flags}".split()), *capsys.readouterr()

    return run


def noisy(rank, noise, signed=True):
    _, dense = planted((10, 9, 8), rank, signed=signed)
    return dense + noise * np.random.default_rng(0).normal(size=dense.shape)


def counts(rank, exposure=300):
    """At rank 3 most starts split the heaviest component, and miss the faintest."""
    return np.random.default_rng(0).poisson(exposure * planted((10, 9, 8), rank, signed=False)[1])


def test_it_points_to_the_planted_rank(ranks):
    status, out, err = ranks(noisy(2, 0.5), "-r 1-2,6 --json --plot r.png")
    low, right, high = json.loads(out)
    assert (status, err.count("\n")) == (0, 4)
    assert right["score"] - low["score"] > 10 * (high["score"] - right["score"]) / 4
    assert right["stability"] > 0.99 > 0.9 > high["stability"]
    assert right["core_consistency"] > 99 > 50 > high["core_consistency"]
    assert [row["recommended"] for row in (low, right, high)] == [False, True, False]
    assert "noise" in right["reason"]
    assert Path("r.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("dense", "flags", "reason"),
    [
        (noisy(3, 0.3), "-r 2-4", "from noise"),
        (noisy(3, 0), "-r 2-4", "from noise"),
        (noisy(3, 0.3), "-r 2-3", "try higher"),
        (noisy(3, 0.002, signed=False), "-r 2-4 --nonnegative", "from noise"),
        (counts(3), "-r 2-4 --method apr -i 12", "from noise"),
        (counts(3, 3000), "-r 2-4 --method apr -i 12 --holdout 0.3", "held-out"),
    ],
    ids=["signed", "exact", "too few", "nonnegative", "counts", "held-out counts"],
)
def test_it_recommends_the_planted_rank_with_the_reason(ranks, dense, flags, reason):
    last = ranks(dense, f"{flags} --starts 2")[1].splitlines()[-1]
    assert last.startswith("Recommended: rank 3, because")
    assert reason in last


def test_a_loss_is_judged_against_noise(ranks):
    """The starts of a matrix need not agree, so its loss alone decides."""
    rng = np.random.default_rng(0)
    means = dense_model([1, 1], [rng.random((length, 2)) ** 3 + 0.05 for length in (30, 20)])
    out = ranks(rng.gamma(20, means), "-r 1-3 --starts 2 --method gcp --loss gamma -i 3")[1]
    assert "rank 2, because further components gain no more than they would from noise" in out


@pytest.mark.filterwarnings("default")
def test_completion_warns_of_summed_repeats(ranks, capsys):
    Path("x.tns").write_text("1 1 5\n1 1 4\n1 2 3\n2 1 3\n")
    flags = "-r 1 -i 1 --method complete --init random --backend numpy"
    assert main(f"ranks x.tns {flags}".split()) == 0
    assert "repeated entries were summed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("closest", "cancels", "why"), [(0.7, False, "starts disagree"), (1, True, "cancel")]
)
def test_a_better_fit_that_cannot_be_trusted_is_passed_over(closest, cancels, why):
    trials = [Trial(rank, rank / 4, None, 1, 1, None, False) for rank in (1, 2)]
    trials.append(Trial(3, 0.75, None, closest, closest, None, cancels))
    deviances = {trial.rank: (1 - trial.score) ** 2 for trial in trials}
    rank, reason = recommend(jm.as_tensor(noisy(1, 1)), GAUSSIAN, deviances, trials)
    assert (rank, why in reason) == (2, True)


def test_counts_are_held_out_event_by_event():
    dense = counts(2)
    kept, held = holdout.set_aside(jm.as_tensor(dense), POISSON, 0.25, key=0)
    aside = to_dense(held.aside)
    assert np.array_equal(to_dense(kept) + aside, dense)
    assert aside.sum() / dense.sum() == pytest.approx(0.25, abs=0.03)

    def deviance(rates):
        return 2 * np.sum(poisson.logpmf(aside, aside) - poisson.logpmf(aside, rates)) / aside.sum()

    rates = dense_model(*jm.cp_apr(jm.build_schedule(kept, backend="numpy"), 2, max_iters=3).model)
    error = held.error(rates[tuple(held.aside.coords.T)], rates.sum())
    assert error == pytest.approx(deviance((0.99 * rates + 0.01 * to_dense(kept).mean()) / 3))
    assert held.error_of_mean() == pytest.approx(deviance(to_dense(kept).mean() / 3))


def test_only_whole_counts_can_be_held_out(ranks):
    status, _, err = ranks(counts(2) / 2, "--method apr --holdout 0.2")
    assert (status, "whole counts" in err) == (1, True)
