"""Results in the terminal."""

from typing import Any

from unfolded.evaluation.metrics import SECONDS
from unfolded.evaluation.report import conditions
from unfolded.evaluation.results import LAYER, Row, all_metrics
from unfolded.evaluation.tables import as_text, distinct, sweep_table
from unfolded.evaluation.tasks.base import Task


def print_tables(rows: list[Row], task: Task, names: Any) -> None:
    metrics = [metric for metric in all_metrics(task) if metric.name in names]
    for axis in distinct(row.axis for row in rows if row.axis != LAYER):
        print(f"\n{as_text(sweep_table(rows, axis, [*metrics, SECONDS]))}")
    print(f"\n{conditions(rows)}")
