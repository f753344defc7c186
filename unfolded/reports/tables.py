"""Results as tables, for the terminal and the report."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from unfolded.reports.rows import Row
from unfolded.tasks.metrics import BOUND, SECONDS, Metric

Table = list[list[str]]

# For rows of which only some metrics were kept. A merged sweep appends its options to each label.
_SHIPPED_REFERENCE = re.compile(
    rf"({BOUND}( after the walk)?|oracle support|oracle likelihood|oracle covariance|oracle CSI, all data)(, \S+=.*)?"
)


def distinct(values: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(values))


def with_and(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def quoted(labels: Sequence[str]) -> str:
    return with_and([f"\u201c{label}\u201d" for label in labels])


def references_of(rows: Sequence[Row]) -> list[str]:
    """The labels of the task's bounds and oracles. Unlike the methods, whatever those are called, they have no time."""
    labels = distinct(row.method for row in rows)
    timed = {row.method for row in rows if row.metric == SECONDS.name}
    if timed and any(row.metric != SECONDS.name for row in rows):
        return [label for label in labels if label not in timed]
    return [label for label in labels if _SHIPPED_REFERENCE.fullmatch(label)]


def bounds_of(rows: Sequence[Row]) -> set[str]:
    return {label for label in references_of(rows) if label.startswith(BOUND)}


def is_shown(row: Row, metric: Metric, bounds: set[str]) -> bool:
    """A bound stands only beside a statistic that it bounds."""
    return metric.is_bounded or row.method not in bounds


def cell(row: Row, metric: Metric) -> str:
    if math.isnan(row.estimate):
        return "-"
    if metric.reduce == "rate" and row.estimate == 0:
        return f"0 (< {row.high:.2g})"
    return _with_interval(row.estimate, row.low, row.high, ".2f" if metric.scale == "db" else ".3g")


def _with_interval(estimate: float, low: float, high: float, style: str) -> str:
    return f"{estimate:{style}}" + ("" if math.isnan(low) or low == high else f" [{low:{style}}, {high:{style}}]")


def sweep_table(rows: Sequence[Row], axis: str, metrics: Sequence[Metric], parameters: Mapping[str, int] = {}) -> Table:
    """A line for each value and method. It gives their numbers of `parameters`, if any method has some."""
    found = {(row.value, row.method, row.metric): row for row in rows if row.axis == axis}
    metrics = [metric for metric in metrics if any(key[2] == metric.name for key in found)]
    bounds = bounds_of(rows)
    is_counted = any(parameters.values())
    table = [[axis, "method", *["parameters"] * is_counted, "frames", *(metric.name for metric in metrics)]]
    for value, method in dict.fromkeys(key[:2] for key in found):
        line = [found.get((value, method, metric.name)) for metric in metrics]
        line = [row if row and is_shown(row, m, bounds) else None for row, m in zip(line, metrics, strict=True)]
        if trials := [row.trials for row in line if row]:
            cells = [cell(row, metric) if row else "" for row, metric in zip(line, metrics, strict=True)]
            count = [str(parameters.get(method, ""))] * is_counted
            table.append([value, method, *count, str(trials[0]), *cells])
    return table if axis else [line[1:] for line in table]


def paired_table(rows: Sequence[Row], metric: Metric) -> Table:
    """Each method minus the first, with the interval of that difference."""
    bounds = bounds_of(rows)
    paired = [row for row in rows if row.metric == metric.name and row.versus and is_shown(row, metric, bounds)]
    methods, table = distinct(row.method for row in paired), dict[str, dict[str, str]]()
    for row in paired:
        text = _with_interval(row.difference, row.difference_low, row.difference_high, "+.3g")
        table.setdefault(f"{row.axis} = {row.value}" if row.axis else "difference", {})[row.method] = text
    return [["", *methods], *([point, *(line.get(m, "") for m in methods)] for point, line in table.items())]


def in_parts(table: Table, labels: int, most: int) -> Iterator[Table]:
    """Tables that each repeat the first `labels` columns, with at `most` so many of the others."""
    count = len(table[0]) - labels
    width = math.ceil(count / math.ceil(count / most)) if count else 1
    for start in range(labels, len(table[0]), width):
        header, *lines = ([*line[:labels], *line[start : start + width]] for line in table)
        yield [header, *(line for line in lines if any(line[labels:]))]


def transposed(table: Table) -> Table:
    return [list(column) for column in zip(*table, strict=True)]


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [table[0], ["-" * width for width in widths], *table[1:]]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
