"""What an evaluation ran and found, and what to beware of, in sentences."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from unfolded.receivers.misfit import ADVICE, MISFIT_LIMIT_DB
from unfolded.reports.definitions import RIVALS, TASKS
from unfolded.reports.rows import LAYER, Row
from unfolded.reports.tables import cell, distinct, quoted, references_of, with_and
from unfolded.tasks.base import SIMULATED
from unfolded.tasks.metrics import BOUND, FAILED, SECONDS, Metric
from unfolded.tasks.receiving import UNEXPLAINED

FEW_FRAMES = 20
# Outliers dominate an RMS error of so many times the median, and a mean NMSE so many dB above the median.
OUTLIER_RATIO, OUTLIER_DB = 5.0, 10.0


def conditions(rows: list[Row]) -> str:
    """The conventions under which the numbers hold."""
    first = rows[0]
    facts = [] if math.isnan(first.snr_db) else [f"SNRs are {first.snr_convention}."]
    if scenarios := distinct(row.scenario for row in rows if row.scenario):
        facts.append(f"The scenario is {' or '.join(scenarios)}.")
    gains = [row.received_snr_db - row.snr_db for row in rows if abs(row.received_snr_db) < float("inf")]
    if gains:
        facts.append(f"Each antenna receives {gains[0]:+.1f} dB relative to that at the first point.")
    if channels := distinct(row.channel for row in rows if row.channel):
        facts.append(f"H is {' or '.join(channels)}.")
    may_have_groups = first.task in ("pilots", "measurements", "clustered", "sparse")
    facts.append(f"Brackets are 95% intervals over frames{', or over their groups if any' * may_have_groups}.")
    if min(row.trials for row in rows) < FEW_FRAMES:
        facts.append("With so few frames they are only a rough guide.")
    return " ".join(facts)


def what_was_run(rows: list[Row], plan: dict[str, Any]) -> str:
    kind, count = rows[0].task, len(plan["methods"])
    low, high = min(row.trials for row in rows), max(row.trials for row in rows)
    trials = (
        f"{low if low == high else f'{low} to {high}'} {'walk' if kind == 'tracking' else 'frame'}{'s' * (high > 1)}"
    )
    task = TASKS.get(kind, f"the task {kind}")
    facts = [f"{count} methods were compared at {task}." if count > 1 else f"One method was scored at {task}."]
    if axes := distinct(row.axis for row in rows if row.axis not in ("", LAYER)):
        facts.append(
            f"The run varies {with_and(axes)}{', one at a time' * (len(axes) > 1)}, with {trials} at each point."
        )
    else:
        facts.append(f"{'Each' if count > 1 else 'It'} was given {trials}.")
    if len(snrs := {row.snr_db for row in rows}) == 1 and math.isfinite(snr_db := snrs.pop()):
        facts.append(f"The SNR is {snr_db:g} dB.")
    if len(slots := distinct(row.slots for row in rows)) == 1 and slots[0]:
        facts.append(f"A frame has {slots[0]} slots.")
    if plan.get("frames", SIMULATED) != SIMULATED:
        facts.append(f"The frames are the split {plan['split']!r} of: {plan['frames']}.")
    return " ".join([*facts, conditions(rows)])


def what_was_found(rows: list[Row], axis: str, metric: Metric) -> str:
    """Of one metric along one axis. Differences count only where their paired interval excludes zero."""
    references = references_of(rows)
    mine = [row for row in rows if (row.axis, row.metric) == (axis, metric.name) and row.method not in references]
    mine = [row for row in mine if math.isfinite(row.estimate)]
    if not mine:
        return ""
    values, methods = distinct(row.value for row in mine), distinct(row.method for row in mine)

    def figures(method: str) -> str:
        own = [row for row in mine if row.method == method]
        ends = own if len(own) == 1 else [own[0], own[-1]]
        return with_and([cell(row, metric) + f" at {axis} = {row.value}" * bool(axis) for row in ends])

    facts = [f"{metric.label}: {quoted(methods[:1])} has {figures(methods[0])}."]
    for method in methods[1:]:
        paired = [row for row in mine if row.method == method and math.isfinite(row.difference_low)]
        if not paired:
            continue
        counts = {
            "lower": sum(row.difference_high < 0 for row in paired),
            "higher": sum(row.difference_low > 0 for row in paired),
        }
        counts["not significantly different"] = len(paired) - sum(counts.values())
        if len(values) == 1:
            verdict = f"has {cell(paired[0], metric)}, which is {max(counts, key=counts.__getitem__)}"
        else:
            tally = with_and([f"{word} at {n}" for word, n in counts.items() if n])
            verdict = f"has {figures(method)}. Beside {quoted(methods[:1])}, it is {tally} of {len(paired)} points"
        facts.append(f"{quoted([method])} {verdict}.")
    return "\n".join(facts)


def what_training_gave(rows: list[Row], metric: Metric) -> str:
    """A checkpoint's model beside its start, its best classical rival and any other methods, without a sweep."""
    own_point = [row for row in rows if row.axis == "" and not row.method.startswith((BOUND, "oracle"))]
    found = {row.method: row for row in own_point if row.metric == metric.name}
    seconds = {row.method: row.estimate for row in own_point if row.metric == SECONDS.name}
    if "unfolded" not in found or any(row.versus not in ("", "unfolded") for row in found.values()):
        return ""
    name, unit = re.fullmatch(r"(.*?)(?: \(([^()]*)\))?", metric.label, re.DOTALL).groups("")  # type: ignore[union-attr]
    name = name[:1].lower() + name[1:] if name[1:2].islower() else name

    def amount(row: Row) -> str:
        if unit == "m" and row.estimate < 1:
            return f"{100 * row.estimate:.3g} cm"
        return f"{row.estimate:{'.1f' if metric.scale == 'db' else '.3g'}} {unit}".strip()

    def differs(row: Row) -> bool:
        return row.difference_low > 0 or row.difference_high < 0

    trained, start = found["unfolded"], found.get("untrained") or found.get("classical, equal depth")
    frames = f"Over {trained.trials} frame{'s' * (trained.trials != 1)}"
    if start is None:
        sentences = [f"{frames}, the trained model's {name} is {amount(trained)}."]
    else:
        doubt = "" if differs(start) else ", which is no significant change"
        sentences = [f"{frames}, training takes the {name} from {amount(start)} to {amount(trained)}{doubt}."]
    if rivals := [row for label, row in found.items() if label in RIVALS and label.startswith("classical")]:
        # Only of our own tasks is it known that less is better.
        is_known = trained.task in TASKS
        best = min(rivals, key=lambda row: (math.isnan(row.estimate), row.estimate)) if is_known else rivals[-1]
        words = ("is ahead", "is behind") if is_known else ("is lower", "is higher")
        verdict = words[best.estimate > trained.estimate] if differs(best) else "ties with it"
        sentences.append(
            f"{'The best' if is_known else 'The'} classical rival, {quoted([best.method])}, {verdict} at "
            f"{amount(best)}, and takes {seconds[best.method] / seconds['unfolded']:.1f} times as long."
        )
    if others := [f"{quoted([label])} has {amount(row)}" for label, row in found.items() if label not in RIVALS]:
        sentences.append(f"On the same frames, {with_and(others)}.")
    return " ".join(sentences)


def cautions(rows: list[Row], axis: str, shown: Sequence[str]) -> Iterator[str]:
    """About the points of one axis, at which the metrics `shown` are drawn."""
    mine = [row for row in rows if row.axis == axis]
    found = {(row.method, row.value, row.metric): row.estimate for row in mine}

    def median(row: Row, name: str) -> float:
        return found.get((row.method, row.value, name), math.nan)

    dominated = [
        row.method
        for row in mine
        if row.metric in shown
        and (
            (row.metric in ("rmse_m", "mean_error_m") and row.estimate > OUTLIER_RATIO * median(row, "median_error_m"))
            or (row.metric == "nmse_db" and row.estimate > OUTLIER_DB + median(row, "median_nmse_db"))
        )
    ]
    if dominated:
        where = " at some points" * bool(axis)
        yield (
            f"A few outliers dominate the mean and RMS errors of {quoted(distinct(dominated))}{where}. "
            "Read the median, together with the share that is lost or has failed."
        )
    for method in distinct(row.method for row in mine):
        for metric in (UNEXPLAINED, FAILED):
            own = [row for row in mine if (row.method, row.metric) == (method, metric.name)]
            if not (count := sum(round(row.estimate * row.trials) for row in own if row.estimate > 0)):
                continue
            frames = f"{count} of {sum(row.trials for row in own)} frames"
            if metric is FAILED:
                yield f"{frames} went non-finite for {method}. They count in every average."
            else:
                sign = f"misfit_db is above {MISFIT_LIMIT_DB:g}"
                yield f"The model does not explain {frames} for {method}: {sign}. {ADVICE}"
