"""Results in the terminal."""

import textwrap
from pathlib import Path

from unfolded.reports.findings import conditions, what_training_gave
from unfolded.reports.methods import listed_once, parameter_counts, repeats_in_words
from unfolded.reports.page import plotted_metrics, read_record
from unfolded.reports.reasons import reason_lines
from unfolded.reports.rows import LAYER, Row
from unfolded.reports.tables import Table, as_text, distinct, sweep_table
from unfolded.tasks.metrics import SECONDS

WIDTH = 99


def print_tables(rows: list[Row], folder: Path) -> None:
    """Of the metrics that the report in `folder` draws."""
    run = read_record(folder)["runs"][0]
    metrics = [metric for metric in plotted_metrics(run, rows[0].task) if metric != SECONDS]
    repeats, rows = repeats_in_words(rows), listed_once(rows)
    is_even = len({row.trials for row in rows}) == 1
    has_own_point = any(row.axis == "" for row in rows)
    for axis in distinct(row.axis for row in rows if row.axis != LAYER):
        table = sweep_table(rows, axis, [*metrics, SECONDS], {} if axis and has_own_point else parameter_counts(run))
        columns = [list(column) for column in zip(*table, strict=True) if not (is_even and column[0] == "frames")]
        if columns[-1][0] == SECONDS.name:
            columns[-1] = [text.partition(" ")[0] for text in columns[-1]]
        labels = 1 + bool(axis)
        for part in _within_the_width(columns[:labels], columns[labels:]):
            print(f"\n{as_text([list(line) for line in zip(*part, strict=True) if any(line[labels:])])}")
        for line in reason_lines(rows, axis):
            print(f"\n{textwrap.fill(line, WIDTH)}")
    count = f"Over {rows[0].trials} frame{'s' * (rows[0].trials != 1)}. "
    print(f"\n{textwrap.fill(count * is_even + conditions(rows), WIDTH)}")
    if repeats:
        print(textwrap.fill(repeats, WIDTH))


def print_finding(rows: list[Row], folder: Path) -> None:
    for metric in plotted_metrics(read_record(folder)["runs"][0], rows[0].task)[:1]:
        if finding := what_training_gave(rows, metric):
            print(f"\n{textwrap.fill(finding, WIDTH)}")


def _within_the_width(leading: Table, columns: Table) -> list[Table]:
    """As few tables as it takes, each with the `leading` columns."""
    parts = [list(leading)]
    for column in columns:
        if len(parts[-1]) > len(leading) and sum(max(map(len, each)) + 2 for each in [*parts[-1], column]) > WIDTH + 2:
            parts.append(list(leading))
        parts[-1].append(column)
    return parts
