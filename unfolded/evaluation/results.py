"""results.csv: one row for each point, method and metric."""

import csv
import io
import math
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from unfolded.errors import InputError, require
from unfolded.evaluation.measure import FRAMES, Measurements
from unfolded.evaluation.metrics import FAILED, ITERATIONS, SECONDS, Interval, Metric
from unfolded.evaluation.plan import Plan, Point
from unfolded.evaluation.tasks.base import Task
from unfolded.files import write_text

FORMAT_VERSION = 1
LAYER = "layer"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_PARSERS: dict[object, Callable[[str], Any]] = {
    float: lambda cell: float(cell or "nan"),
    int: int,
    str: lambda cell: cell.removeprefix("'"),
}


@dataclass(frozen=True, kw_only=True)
class Row:
    experiment: str
    task: str
    axis: str
    value: str
    method: str
    metric: str
    estimate: float
    low: float = math.nan
    high: float = math.nan
    trials: int
    versus: str = ""  # `difference` is this method minus that one, on the same frames
    difference: float = math.nan
    difference_low: float = math.nan
    difference_high: float = math.nan
    snr_db: float = math.nan
    snr_convention: str = ""
    received_snr_db: float = math.nan
    scenario: str = ""
    slots: str = ""
    channel: str = ""
    format_version: int = FORMAT_VERSION


def all_metrics(task: Task) -> tuple[Metric, ...]:
    return (*task.metrics, FAILED, ITERATIONS, SECONDS)


def summarise(plan: Plan, results: dict[str, Measurements]) -> list[Row]:
    rows = [row for point in plan.points for row in _rows(plan, point, results[point.key], "")]
    if plan.by_layer:
        samples = results[plan.base.key]
        layers = {int(name.partition("@")[2]) for named in samples.values() for name in named if "@" in name}
        for layer in sorted(layers):
            rows += _rows(plan, Point(LAYER, layer, plan.task), samples, f"@{layer}")
    return rows


def _rows(plan: Plan, point: Point, measurements: Measurements, suffix: str) -> Iterator[Row]:
    first = next(iter(plan.methods))
    received = measurements.get(FRAMES, {}).get("received_snr")
    for label, samples in measurements.items():
        task = point.task.replace(**plan.methods[label].changes) if label in plan.methods else point.task
        for metric in all_metrics(task):
            if (values := samples.get(metric.sample + suffix)) is None:
                continue
            found, reference = metric.interval(values), measurements[first].get(metric.sample + suffix)
            is_paired = label != first and not suffix and reference is not None
            gap = metric.paired(values, reference) if is_paired and reference is not None else Interval(*[math.nan] * 3)
            yield Row(
                experiment=plan.name,
                task=task.kind,
                axis=point.axis,
                value=str(point.value),
                method=label,
                metric=metric.name,
                estimate=found.estimate,
                low=found.low,
                high=found.high,
                trials=len(values),
                versus=first if is_paired else "",
                difference=gap.estimate,
                difference_low=gap.low,
                difference_high=gap.high,
                snr_db=task.snr_db,
                snr_convention=task.snr_convention,
                received_snr_db=math.nan if received is None else float(10 * np.log10(received.mean())),
                **task.conditions(),
            )


def write_results(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(entry.name for entry in fields(Row))
    writer.writerows([_cell(value) for value in astuple(row)] for row in rows)
    write_text(path, text.getvalue())


def read_results(path: Path) -> list[Row]:
    require(path.is_file(), f"There is no {path}. Give the output_dir of an evaluation.")
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            records = [record for record in csv.DictReader(file) if any(record.values())]
        newest = max(int(record["format_version"]) for record in records)
        if newest <= FORMAT_VERSION:
            return [Row(**{f.name: _PARSERS[f.type](record[f.name]) for f in fields(Row)}) for record in records]
    except (AttributeError, KeyError, TypeError, ValueError, csv.Error):
        raise InputError(f"{path} is not as evaluate.py wrote it. Run again with resume=true to restore it.") from None
    raise InputError(f"{path} has format version {newest}, and this release reads {FORMAT_VERSION}. Upgrade unfolded.")


def _cell(value: str | float) -> str:
    """A spreadsheet must read a user's text as text, never as a formula."""
    if not isinstance(value, str):
        return "" if math.isnan(value) else f"{value:.10g}"
    return f"'{value}" if value.startswith(_FORMULA_STARTS) and as_number(value) is None else value


def as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
