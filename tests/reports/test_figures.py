"""Figures can go into a paper as they are."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest

from unfolded.reports import figures
from unfolded.reports.rows import Row, known_metrics
from unfolded.reports.scenes import bound_map_figure
from unfolded.tasks import TASKS
from unfolded.tasks.metrics import BOUND

METRICS = {metric.label: metric for kind in TASKS for metric in known_metrics(kind)}


@pytest.fixture(autouse=True)
def style():
    with matplotlib.rc_context(figures.STYLE):
        yield


def rows_of(metric, estimates, low=None, method="m"):
    common = {"experiment": "e", "task": "t", "axis": "slots", "method": method, "metric": metric.name, "trials": 9}
    return [
        Row(value=str(i), estimate=x, low=x / 2 if low is None else low, high=1.0, **common)
        for i, x in enumerate(estimates)
    ]


def draw(metric, estimates, low=None, method="m"):
    rows = rows_of(metric, estimates, low, method)
    return figures.sweep_figure(rows, "slots", metric, figures.line_styles([method], []))


@pytest.mark.parametrize("metric", METRICS.values(), ids=lambda metric: metric.name)
def test_no_label_is_cut_off(metric):
    figure = draw(metric, [0.5, 0.1])
    figure.draw_without_rendering()
    label = figure.axes[0].yaxis.label.get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in label.corners())


def ticks(axis):
    return {label.get_text(): place for label, place in zip(axis.get_ticklabels(), axis.get_ticklocs(), strict=True)}


@pytest.mark.parametrize("estimates", [[0.5, 0.1, 0.0], [0.0, 0.0, 0.0]])
def test_a_count_of_zero_is_drawn_at_0_with_its_upper_limit(estimates):
    figure = draw(METRICS["Bit error rate"], estimates)
    curve, limits = figure.axes[0].lines
    assert list(curve.get_ydata()) == [x or ticks(figure.axes[0].yaxis)["0"] for x in estimates]
    assert list(limits.get_ydata()) == [1.0] * estimates.count(0)
    assert figures.UPPER_LIMIT in [text.get_text() for text in figure.legends[0].texts]


def test_no_lower_limit_is_invented():
    axes = draw(METRICS["Bit error rate"], [0.5, 0.1], low=0.0).axes[0]
    assert [bar[:, 1].min() for bar in axes.collections[0].get_segments()] == [ticks(axes.yaxis)["0"]] * 2


def test_a_bound_has_its_interval():
    rows = rows_of(METRICS["RMS position error (m)"], [0.5, 0.1], method=BOUND)
    axes = figures.sweep_figure(rows, "slots", METRICS["RMS position error (m)"], figures.line_styles([], [BOUND])).axes
    assert set(axes[0].collections[0].get_paths()[0].vertices[:, 1]) == {0.25, 0.05, 1.0}


def test_shapes_are_placed_at_their_number_of_elements():
    metric = METRICS["Bit error rate"]
    shapes = zip(rows_of(metric, [0.5, 0.1]), ["[4, 4]", "[12, 6]"], strict=True)
    rows = [replace(row, axis="ris_shape", value=shape) for row, shape in shapes]
    figure = figures.sweep_figure(rows, "ris_shape", metric, figures.line_styles(["m"], []))
    assert list(figure.axes[0].lines[0].get_xdata()) == [16, 72]


@pytest.mark.parametrize("gain", [2, 55])
def test_maps_that_are_compared_share_a_scale(gain):
    bound = np.linspace(1, 2, 9).reshape(3, 3)
    maps = {str(n): {"x": [0, 1, 2], "y": [0, 1, 2], "z": 0, "bound": bound / n} for n in (1, gain)}
    before, after = (axes.collections[0].levels for axes in bound_map_figure(maps).axes[:2])
    assert list(before) == list(after) and before[0] <= 100 / gain and before[-1] >= 200


@pytest.mark.parametrize("metric", known_metrics("multi_user") + known_metrics("fixed_site"), ids=lambda m: m.name)
def test_a_bound_is_drawn_only_beside_a_mean_square(metric):
    is_mean_square = metric.name in ("rmse_m", "bound_m", "error_over_bound", "angle_rmse", "nmse_db", "angle_nmse_db")
    assert (draw(metric, [0.5, 0.1], method=BOUND) is not None) == is_mean_square


@pytest.mark.parametrize("count", [2, 9, 30])
def test_no_two_curves_share_a_colour(count):
    styles = figures.line_styles(list(map(str, range(count))), [BOUND, "oracle"])
    assert len({matplotlib.colors.to_hex(style["color"]) for style in styles.values()}) == count + 2
