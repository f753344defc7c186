"""From every frame's samples to the rows of results.csv."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from unfolded.evaluation.measure import FRAMES, Measurements, groups_of
from unfolded.evaluation.plan import Plan, Point, label_of
from unfolded.evaluation.statistics import Interval, interval, paired
from unfolded.reports.rows import LAYER, Row
from unfolded.tasks.linear.detection import CURVES, THRESHOLDS_DB
from unfolded.tasks.metrics import COMMON, Metric


def measured_metrics(plan: Plan, results: dict[str, Measurements]) -> tuple[Metric, ...]:
    common = {*(metric.sample for metric in COMMON), *CURVES}
    names = (name for point in results.values() for label in plan.methods for name in point[label])
    return (*plan.task.metrics_for(name for name in names if "@" not in name and name not in common), *COMMON)


def summarise(plan: Plan, results: dict[str, Measurements]) -> list[Row]:
    metrics = measured_metrics(plan, results)
    rows = [row for point in plan.points for row in _rows(plan, point, results[point.key], metrics, "")]
    if plan.by_layer:
        samples = results[plan.base.key]
        layers = {int(name.partition("@")[2]) for named in samples.values() for name in named if "@" in name}
        for layer in sorted(layers):
            rows += _rows(plan, Point(LAYER, layer, plan.task), samples, metrics, f"@{layer}")
    return rows


def detection_curves(plan: Plan, results: dict[str, Measurements]) -> dict[str, Any]:
    """For run.json: by point and method, the rates of missed and of false detections at each threshold."""
    points = {}
    for point in plan.points:
        scored = {label: samples for label, samples in results[point.key].items() if CURVES[0] in samples}
        name = f"{point.axis}={label_of(point.value)}" if point.axis else ""
        if scored:
            points[name] = {label: [x[curve].mean(0).tolist() for curve in CURVES] for label, x in scored.items()}
    return {"detection": {"thresholds_db": THRESHOLDS_DB, "points": points}} if points else {}


def _rows(
    plan: Plan, point: Point, measurements: Measurements, metrics: Sequence[Metric], suffix: str
) -> Iterator[Row]:
    groups = groups_of(measurements)
    for label, samples in measurements.items():
        task = point.task.replace(**plan.methods[label].changes) if label in plan.methods else point.task
        received = samples.get("received_snr", measurements.get(FRAMES, {}).get("received_snr"))
        for metric in metrics:
            if (values := samples.get(name := metric.sample + suffix)) is None:
                continue
            found = interval(metric, values, groups)
            first = next((method for method in plan.methods if name in measurements[method]), label)
            is_paired = label != first and not suffix
            gap = paired(metric, values, measurements[first][name], groups) if is_paired else Interval()
            yield Row(
                experiment=plan.name,
                task=task.kind,
                axis=point.axis,
                value=label_of(point.value),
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
                snr_db=float(task.snr_db),
                snr_convention=task.snr_convention,
                received_snr_db=math.nan if received is None else float(10 * np.log10(received.mean())),
                **task.conditions(),
            )
