"""report.html says what was run and found, and defines its words."""

import re
from html import unescape

import pytest

import unfolded
from unfolded.reports import definitions
from unfolded.reports.findings import cautions, what_was_found
from unfolded.reports.page import MAX_COLUMNS
from unfolded.reports.rows import Row, known_metrics
from unfolded.tasks import TASKS
from unfolded.tasks.metrics import BER


def row(method, metric, estimate, value="", gap=(), **more):
    paired = dict(zip(("difference_low", "difference_high"), gap, strict=False))
    place = {"experiment": "e", "task": "multi_user", "axis": "slots" * bool(value), "value": value, "trials": 10}
    return Row(method=method, metric=metric, estimate=estimate, **place, **paired, **more)


def test_every_shipped_task_and_metric_is_defined():
    assert set(definitions.TASKS) == set(TASKS)
    assert set(definitions.METRICS) == {metric.name for kind in TASKS for metric in known_metrics(kind)}


@pytest.mark.parametrize(
    ("gap", "verdict"), [((0.1, 0.2), "higher"), ((-0.2, -0.1), "lower"), ((-0.1, 0.2), "not significantly different")]
)
def test_only_a_significant_difference_is_called_one(gap, verdict):
    found = what_was_found([row("a", "ber", 0.3), row("b", "ber", 0.4, gap=gap)], "", BER)
    assert found.endswith(f"has 0.4, which is {verdict}.")
    rows = [row(name, "ber", 0.3, value, gap * (name == "b")) for value in "48" for name in "ab"]
    assert what_was_found(rows, "slots", BER).endswith(f"is {verdict} at 2 of 2 points.")


def test_outliers_and_failures_are_named_on_their_own_axis():
    rows = [row(name, "median_error_m", 0.01, "4") for name in "ab"]
    rows += [row("a", "rmse_m", 0.02, "4"), row("b", "rmse_m", 3.0, "4"), row("a", "failed", 0.2, "4")]
    outliers, failures = cautions(rows, "slots", ["rmse_m"])
    assert "errors of \u201cb\u201d at" in outliers and failures.startswith("2 of 10 frames went non-finite for a")
    assert not list(cautions(rows, "", ["rmse_m"]))


def test_the_page_opens_with_sentences_and_says_what_it_cannot_draw(tmp_path):
    task = unfolded.make_task("multi_user", slots=40, ris_shape=(4, 4))
    methods = {"ours": unfolded.make_receiver(iterations=2)}
    unfolded.evaluate(methods, task, tmp_path, trials=2, plots=["rmse_m", "missed"], workers=1)
    page = unescape((tmp_path / "report.html").read_text())
    opening = page[: page.index("<img")]
    for text in ("decoding and locating", "given 2 frames", "RMS position error (m): ", "called refined", "unbiased"):
        assert text in opening
    assert definitions.METRICS["coverage"] in page and "Not drawn, since" in page
    assert max(line.count("<th>") for line in re.findall("<tr>.*?</tr>", page)) <= 2 + MAX_COLUMNS
