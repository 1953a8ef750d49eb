import sys

import numpy as np
import pytest

from jaxmttkrp import CPResult, PoissonResult, SparseTensor, from_table
from jaxmttkrp._models import (
    check_plot_path,
    plot_convergence,
    plot_factors,
    plot_ranks,
    save_figure,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def example(*labels, rank=1):
    shape = [len(mode) for mode in labels]
    names = [f"$m_{i}^$" for i in range(len(shape))]
    x = SparseTensor([[0] * len(shape)], [1], shape, labels=labels, mode_names=names)
    return [np.arange(1.0, n + 1)[:, None].repeat(rank, 1) for n in shape], x


def test_lines_are_for_ordered_labels():
    model, x = example(
        ["1", "5", "6", "7"],
        ["2020-01-01", "2020-01-02", "2020-03-01", "2021-01-01"],
        ["10001", "10002", "60601", "94103"],
        ["a", "b", "c", "d"],
        np.arange(24_000),
    )
    assert [len(axes.patches) for axes in plot_factors(model, x).axes] == [0, 0, 4, 4, 5]
    chosen = plot_factors(model, x, lines=["$m_2^$", 3], count=2)
    assert [len(axes.patches) for axes in chosen.axes] == [2, 2, 0, 0, 2]
    np.testing.assert_allclose(chosen.axes[3].lines[-1].get_ydata(), np.arange(1, 5) / 30**0.5)


def test_time_is_drawn_with_its_gaps_and_a_scale():
    x = from_table({"t": ["2020-12-21", "2020-12-28", "2021-01-18"]}, ["t:week", "t:weekday"])
    weeks, weekdays = plot_factors([np.ones((n, 1)) for n in x.shape], x).axes
    assert np.isnan(weeks.lines[-1].get_ydata()).tolist() == [False, False, True, True, False]
    assert [tick.get_text() for tick in weeks.get_yticklabels()] == ["0", "0.45"]
    assert weekdays.get_xticklabels()[0].get_text() == "Mon"
    years = plot_factors(*example(["1990", "1991", "1992", "1999"], ["a"])).axes[0]
    np.testing.assert_array_equal(years.lines[-1].get_xdata(), [0, 1, 2, np.nan, 9])


def test_awkward_labels_and_a_dead_component_are_drawn_inside_the_figure(tmp_path):
    model, x = example(["$x_^$", "W" * 500], ["$y_^$"], rank=2)
    model[0][:, 1] = model[1][:, 1] = 0
    figure = plot_factors(model, x, lines=[1])
    save_figure(figure, tmp_path / "factors.PNG")
    assert (tmp_path / "factors.PNG").read_bytes().startswith(b"\x89PNG")
    texts = figure.axes[0].texts
    assert [text.get_text() for text in texts] == ["W" * 25 + "...", "0.89", "$x_^$", "0.45"]
    boxes = [text.get_window_extent() for text in [*texts, *figure.texts]]
    assert all(box.count_overlaps(boxes) == 1 and figure.bbox.contains(*box.p0) for box in boxes)


def test_chosen_components():
    figure = plot_factors(*example(["a"], ["b"], rank=50), components=[41])
    assert len(figure.axes) == 2
    assert "component 41" in [text.get_text() for text in figure.texts]


@pytest.mark.parametrize("options", [{"components": [1]}, {"lines": ["day"]}, {"count": 0}])
def test_refusals(options):
    with pytest.raises(ValueError, match=r"must be|'day' does not name one mode"):
        plot_factors(*example(["a"], ["b"]), **options)


@pytest.mark.parametrize(("kind", "iterations"), [(CPResult, 1), (PoissonResult, 3)])
def test_convergence_shows_only_the_sweeps_that_ran(kind, iterations):
    history = np.array([0.25, 0.5, 0.5, np.nan])
    figure = plot_convergence(kind(None, 0.5, history, iterations, True))
    assert figure._repr_png_().startswith(b"\x89PNG")
    score, change = (axes.lines[0].get_ydata() for axes in figure.axes)
    np.testing.assert_array_equal(score, history[:iterations])
    np.testing.assert_array_equal(change, [np.nan, 0.25, np.nan][:iterations])


def test_ranks_are_drawn_in_order():
    assert len(plot_ranks([1], [0.1], [1], None, "fit").axes) == 2
    figure = plot_ranks([4, 2, 8], [0.2, 0.1, 0.3], [0.9, 1, 0.5], [-7, 99, None], "fit")
    drawn = figure.axes[2].lines[0].get_xydata()
    np.testing.assert_array_equal(drawn, [[2, 99], [4, 0], [8, np.nan]])


def test_a_plot_that_cannot_be_made_is_refused_early(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"must end in \.png"):
        check_plot_path(tmp_path / "plot.txt")
    with pytest.raises(OSError, match="cannot write"):
        check_plot_path(tmp_path / "absent" / "plot.png")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxmttkrp\[plot\]"):
        check_plot_path(tmp_path / "plot.png")
