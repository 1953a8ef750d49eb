import csv
import json

import numpy as np
import pytest

from jaxmttkrp import CPModel, SparseTensor
from jaxmttkrp._models import ComponentTable, LabelledModel, top_components

MODEL = ([2.0], [[[0], [-3], [-4]], [[-1], [0]]])


def labelled(labels):
    shape = (len(labels), 2)
    return SparseTensor([[0, 0]], [1], shape, labels=[labels, None], mode_names=["city", "day"])


def test_text_is_aligned_and_free_of_control_characters():
    assert str(top_components(MODEL, labelled(["x", "東京", "a\nb\x1bc"]))).splitlines() == [
        "component 0, weight 10",
        "  city         day",
        "  a b c  0.80  0  1.00",
        "  東京   0.60",
    ]


def test_counting_from_one():
    rows = json.loads(json.dumps(ComponentTable(MODEL, None, 1, base=1).to_dicts()))
    assert rows == [
        {"component": 1, "weight": 10, "mode": "mode 1", "index": 3, "label": "3", "loading": 0.8},
        {"component": 1, "weight": 10, "mode": "mode 2", "index": 1, "label": "1", "loading": 1},
    ]


@pytest.mark.parametrize("scale", [1, 1e200])
def test_rescaling_and_flipping_keep_the_tensor(scale):
    rng = np.random.default_rng(0)
    weights, (a, b, c) = rng.normal(size=20), (rng.normal(size=(n, 20)) for n in (3, 4, 5))
    shown, sizes = np.zeros((3, 5, 20)), np.zeros(20)
    for row in top_components((weights, [a * scale, b / scale, c])).to_dicts():
        shown[int(row["mode"][-1]), row["index"], row["component"]] = row["loading"]
        sizes[row["component"]] = row["weight"]
    np.testing.assert_allclose(
        np.einsum("r,ir,jr,kr->ijkr", sizes, *shown)[:3, :4],
        np.einsum("r,ir,jr,kr->ijkr", weights, a, b, c),
    )
    assert (sizes > 0).all()
    assert (((shown * abs(shown)).sum(axis=1) < 0).sum(axis=0) <= 1).all()


def test_a_model_of_counts_shows_shares_of_the_events():
    model = CPModel(np.array([1.0, 1.0]), [np.array([[2.0, 1], [1, 0]]), np.ones((2, 2))])
    counts = LabelledModel(model, np.ones((2, 2)), method="apr")
    assert "75.0% of the events" in str(top_components(counts))
    assert {row["share"] for row in top_components(counts).to_dicts()} == {0.75, 0.25}
    assert "events" not in str(top_components(model))


def test_a_dead_component_has_no_labels():
    assert top_components([np.zeros((2, 1))] * 2).to_dicts() == []


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    cells = {
        "007": '="007"',
        "=1+1": '="=1+1"',
        "1-2": '="1-2"',
        "MAR1": '="MAR1"',
        "true": '="true"',
        '@"x"': '="@""x"""',
        "-" * 130: f'="{"-" * 120}"&"{"-" * 10}"',
        **{plain: plain for plain in ["NA", "12", "Zoë, Inc.", "Babe (1995)", "user_1"]},
    }
    model = [np.ones((len(cells), 1)), np.ones((2, 1))]
    top_components(model, labelled(list(cells)), count=99).to_csv(tmp_path / "top.csv")
    with open(tmp_path / "top.csv", encoding="utf-8-sig", newline="") as file:
        written = [row["label"] for row in csv.DictReader(file) if row["mode"] == "city"]
    assert written == list(cells.values())


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (MODEL, {"count": 0}, "at least 1"),
        (MODEL, {"x": np.eye(2)}, r"model has shape \(3, 2\)"),
        (([np.nan], MODEL[1]), {}, "NaN"),
    ],
)
def test_refusals(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        top_components(model, **options)


def test_the_top_of_a_long_float32_factor_is_that_of_a_full_sort():
    rng = np.random.default_rng(0)
    long = rng.normal(0.5, 1, (1_500_001, 3)).astype(np.float32)
    long[:, 1] = np.clip(long[:, 1], -2, 2)  # ties, in every chunk
    long[:-2, 2], long[-2:, 2] = 0, (1, 2)
    rows = top_components([long, np.ones((1, 3), np.float32)], count=4).to_dicts()
    for r, column in enumerate(long.T.astype(float)):
        found = [row for row in rows if (row["component"], row["mode"]) == (r, "mode 0")]
        expected = np.argsort(-abs(column), kind="stable")[: min(4, np.count_nonzero(column))]
        assert [row["index"] for row in found] == expected.tolist()
        loadings = column[expected] / np.linalg.norm(column)
        np.testing.assert_allclose([row["loading"] for row in found], loadings, rtol=1e-6)
