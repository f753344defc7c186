"""Figures can go into a paper as they are."""

import matplotlib
import numpy as np
import pytest

from unfolded.reports import figures
from unfolded.reports.rows import Row, known_metrics
from unfolded.tasks import TASKS
from unfolded.tasks.metrics import BOUND

METRICS = {metric.label: metric for kind in TASKS for metric in known_metrics(kind)}


@pytest.fixture(autouse=True)
def style():
    with matplotlib.rc_context(figures.STYLE):
        yield


def draw(metric, estimates, low=None, method="m"):
    common = {"experiment": "e", "task": "t", "axis": "slots", "method": method, "metric": metric.name, "trials": 9}
    rows = [
        Row(value=str(i), estimate=x, low=x / 2 if low is None else low, high=1.0, **common)
        for i, x in enumerate(estimates)
    ]
    return figures.sweep_figure(rows, "slots", metric, figures.line_styles([method], []))


@pytest.mark.parametrize("metric", METRICS.values(), ids=lambda metric: metric.name)
def test_no_label_is_cut_off(metric):
    figure = draw(metric, [0.5, 0.1])
    figure.draw_without_rendering()
    label = figure.axes[0].yaxis.label.get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in label.corners())


def test_a_curve_ends_where_errors_end():
    axes = draw(METRICS["Bit error rate"], [0.5, 0.1, 0.0]).axes[0]
    np.testing.assert_array_equal(np.concatenate([line.get_ydata() for line in axes.lines]), [0.5, 0.1, np.nan])


def test_no_lower_limit_is_invented():
    axes = draw(METRICS["Bit error rate"], [0.5, 0.1], low=0.0).axes[0]
    assert [bar[:, 1].min() for bar in axes.collections[0].get_segments()] == [0.5, 0.1]


@pytest.mark.parametrize("metric", known_metrics("multi_user") + known_metrics("fixed_site"), ids=lambda m: m.name)
def test_a_bound_is_drawn_only_beside_a_mean_square(metric):
    is_mean_square = metric.name in ("rmse_m", "bound_m", "error_over_bound", "angle_rmse", "nmse_db", "angle_nmse_db")
    assert (draw(metric, [0.5, 0.1], method=BOUND) is not None) == is_mean_square


@pytest.mark.parametrize("count", [2, 9, 30])
def test_no_two_curves_share_a_colour(count):
    styles = figures.line_styles(list(map(str, range(count))), [BOUND, "oracle"])
    assert len({matplotlib.colors.to_hex(style["color"]) for style in styles.values()}) == count + 2
