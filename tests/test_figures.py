"""Figures can go into a paper as they are."""

import matplotlib
import pytest

from unfolded.evaluation import figures
from unfolded.evaluation.results import Row, all_metrics
from unfolded.evaluation.tasks import TASKS

METRICS = {metric.label: metric for task in TASKS.values() for metric in all_metrics(task)}


@pytest.fixture(autouse=True)
def style():
    with matplotlib.rc_context(figures.STYLE):
        yield


def draw(metric, estimates):
    common = {"experiment": "e", "task": "t", "axis": "slots", "method": "m", "metric": metric.name, "trials": 9}
    rows = [Row(value=str(i), estimate=x, low=x / 2, high=1.0, **common) for i, x in enumerate(estimates)]
    return figures.sweep_figure(rows, "slots", metric, figures.line_styles(["m"], []))


@pytest.mark.parametrize("metric", METRICS.values(), ids=lambda metric: metric.name)
def test_no_label_is_cut_off(metric):
    figure = draw(metric, [0.5, 0.1])
    figure.draw_without_rendering()
    label = figure.axes[0].yaxis.label.get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in label.corners())


@pytest.mark.parametrize(("last", "entries"), [(0.1, ["m"]), (0.0, ["m", "none seen: upper limit"])])
def test_the_legend_explains_an_upper_limit(last, entries):
    legend = draw(METRICS["Bit error rate"], [0.5, last]).legends[0]
    assert [text.get_text() for text in legend.get_texts()] == entries
