"""Models and tensors whose labels or modes are in different orders are matched by name."""

import numpy as np
import pytest

import jaxmttkrp as jm
from tests.support import assert_close, dense_model, on_host, planted

NAMES = ("user", "item", "hour")
FACTORS, DENSE = planted((8, 8, 4), 2, signed=False)
LABELS = [np.array([str(i + 1) for i in range(n)]) for n in DENSE.shape]


def tensor(dense=DENSE, labels=LABELS, names=NAMES):
    return jm.SparseTensor(
        np.argwhere(dense), dense[dense != 0], dense.shape, labels=labels, mode_names=names
    )


X = tensor()
MODEL = jm.LabelledModel(FACTORS, X, method="als")
# The same model, with the users reversed and then the first two modes swapped.
SHUFFLED = jm.LabelledModel(
    [FACTORS[1], FACTORS[0][::-1], FACTORS[2]],
    tensor(
        DENSE[::-1].swapaxes(0, 1),
        [LABELS[1], LABELS[0][::-1], LABELS[2]],
        ("item", "user", "hour"),
    ),
    method="als",
)


def test_scores_and_tables_go_by_a_models_labels():
    assert jm.match_score(SHUFFLED, MODEL) == pytest.approx(1)
    assert jm.core_consistency(X, SHUFFLED) == pytest.approx(100)
    assert repr(jm.top_components(SHUFFLED, X)) == repr(jm.top_components(SHUFFLED))
    rest, held_out = jm.split(tensor(DENSE * (np.quantile(DENSE, 0.7) < DENSE)), 0.3)
    assert jm.judge_ranking(SHUFFLED, rest, held_out) == jm.judge_ranking(MODEL, rest, held_out)


def test_a_tucker_model_is_refused_where_it_would_be_misread():
    with pytest.raises(TypeError, match="Tucker"):
        jm.judge_ranking(jm.tucker_als(on_host(X), 2, max_iters=1), *jm.split(X, 0.3))


@pytest.mark.parametrize("new_values", [False, True])
def test_a_start_finds_whole_numbers_that_are_spelled_as_floats(new_values):
    x = tensor(DENSE[1:], [np.char.add(LABELS[0][1:], ".0"), *LABELS[1:]])
    s = on_host(x, variable_values=True)
    s = s.with_values(x.values) if new_values else s
    result = jm.cp_als(s, 2, init=MODEL, fixed_modes=[0], max_iters=1)
    assert_close(dense_model(*result.model), DENSE[1:], 1e-9)


def test_a_start_that_shares_no_label_says_so():
    x = tensor(DENSE[1:], [np.char.add("new", LABELS[0][1:]), *LABELS[1:]])
    with pytest.warns(UserWarning, match="none of the labels of mode 0"):
        jm.cp_als(on_host(x), 2, init=MODEL, max_iters=1)


def test_mode_names_that_agree_only_in_part_are_refused():
    x = tensor(names=("item", "user_id", "hour"))
    for use in (MODEL.predict, lambda x: jm.cp_als(on_host(x), 2, init=MODEL)):
        with pytest.raises(ValueError, match="'item' has another place"):
            use(x)


def test_held_out_entries_are_never_matched_by_chance():
    later = tensor(labels=[*LABELS[:2], np.char.add("next ", LABELS[2])])
    with pytest.raises(ValueError, match="every entry of validation has a label"):
        jm.cp_complete(on_host(X), 2, validation=later)
    renumbered, bare = tensor(DENSE[1:], [LABELS[0][1:], *LABELS[1:]]), tensor(labels=None)
    with pytest.warns(UserWarning, match="only validation has labels in mode 0"):
        jm.cp_complete(on_host(bare), 2, init="random", max_iters=1, validation=renumbered)


def test_update_says_where_adding_rows_is_not_right():
    table = {"user": ["a", "a", "b"], "item": ["x", "y", "x"]}
    x = jm.from_table(table, ["user", "item"], aggregate="any")
    with pytest.warns(UserWarning, match="aggregate is 'any'"):
        jm.LabelledModel(jm.cp_als(on_host(x), 1), x).update(table)
    for options in ({"nonnegative": True}, {"l1": 0.1}):
        with pytest.raises(ValueError, match=r"with nonnegative or l1.*set replace"):
            jm.LabelledModel(jm.cp_als(on_host(X), 1, **options), X).update(X)


def test_a_period_without_rows_is_not_given_even_odds():
    def table(*months):
        return {"user": ["a"] * len(months), "time": [f"2024-{m:02}-01" for m in months]}

    x = jm.from_table(table(1, 2), ["user", "time:month"])
    m = jm.LabelledModel([[[1.0]], [[-2.0], [-2.0]]], x, method="gcp", loss="logistic")
    assert m.fold_in(table(4)).predict(table(3)) == pytest.approx(m.predict(table(1)))


def test_splatts_files_of_two_models_are_not_read_in_silence(tmp_path):
    jm.save_model(stem := tmp_path / "m", FACTORS)
    (tmp_path / "m.lambda.mat").rename(tmp_path / "kept")
    jm.save_model(stem, jm.tucker_als(on_host(X), 2, max_iters=1))
    (tmp_path / "kept").rename(tmp_path / "m.lambda.mat")
    with pytest.warns(UserWarning, match="are of two models"):
        jm.load_model(stem)
