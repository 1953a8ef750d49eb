"""`split` and `compare_ranks`, which do in Python what `--holdout` and `ranks` do."""

import functools

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from tests.support import on_host, planted, to_dense

COUNTS = np.random.default_rng(0).poisson(3000 * planted((10, 9, 8), 2, signed=False)[1])


@pytest.mark.parametrize("events", [False, True])
def test_the_parts_of_a_split_add_up_and_keep_the_labels(events):
    x = jm.load_example()
    rest, held = jm.split(x, 0.2, 3, events=events)
    assert np.array_equal(to_dense(rest) + to_dense(held), to_dense(x))
    share = held.values.sum() / x.values.sum() if events else held.nnz / x.nnz
    assert share == pytest.approx(0.2, abs=0.005)
    assert (held.mode_names, held.labels[1].tolist()) == (x.mode_names, x.labels[1].tolist())
    same, other = (jm.split(x, 0.2, jax.random.key(key), events=events)[1] for key in (3, 4))
    assert np.array_equal(same.coords, held.coords)
    assert not np.array_equal(other.coords, held.coords)


def test_ranks_are_compared_by_held_out_counts():
    solver = functools.partial(jm.cp_apr, max_iters=8)
    table = jm.compare_ranks(COUNTS, [3, 1, 2], 2, solver=solver, holdout=0.3, backend="numpy")
    assert [row["recommended"] for row in table.to_dicts()] == [False, True, False]
    heading, *_, last = str(table).splitlines()
    assert heading.split() == ["rank", "held-out", "deviance", "stability"]
    assert last == f"Recommended: rank {table.recommended}, because {table.reason}"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jm.split(COUNTS, 1), "between 0 and 1"),
        (lambda: jm.split(np.eye(2), 0.01), "one side with none"),
        (lambda: jm.compare_ranks(COUNTS, []), "empty"),
        (lambda: jm.compare_ranks(COUNTS, 3), "list of ranks"),
        (lambda: jm.compare_ranks(COUNTS, [1], 1), "starts must be at least 2"),
        (lambda: jm.compare_ranks(COUNTS, holdout=0.1), "held-out entries for zeros"),
        (lambda: jm.compare_ranks(COUNTS, solver=print), "solver must be one of cp_als"),
        (lambda: jm.compare_ranks(on_host(COUNTS)), "(?i)schedule"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
