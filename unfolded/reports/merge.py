"""Several finished evaluations as one results.csv and one report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from unfolded.reports.page import read_record, redraw, write_record
from unfolded.reports.rows import Row, as_number, read_results, write_results


@dataclass(frozen=True)
class _Job:
    options: Mapping[str, str]
    rows: list[Row]
    run: dict[str, Any]


def merge(parts: Mapping[Path, Mapping[str, str]], folder: Path) -> Path:
    """Merges the folders of `parts`, each with the options that it ran with, and returns the report's path."""
    groups: dict[tuple[str, str], list[_Job]] = {}
    for part, options in parts.items():
        rows = read_results(part / "results.csv")
        for run in read_record(part)["runs"]:
            own = [row for row in rows if row.experiment == run["plan"]["name"]]
            groups.setdefault((own[0].experiment, own[0].task), []).append(_Job(options, own, run))
    names, all_rows, runs = [name for name, _ in groups], [], []
    for (name, kind), jobs in groups.items():
        name = name if names.count(name) == 1 else f"{name}, {kind}"
        rows, models = _overlaid(jobs)
        all_rows += [replace(row, experiment=name) for row in rows]
        run = jobs[0].run
        if len(jobs) > 1:
            plan = {"name": name, "methods": dict.fromkeys(models), "jobs": [job.run["plan"] for job in jobs]}
            run = {**{key: run[key] for key in ("plots", "versions", "device", "metrics") if key in run}, "plan": plan}
        runs.append(run | {"plan": run["plan"] | {"name": name}, "models": models})
    write_record(folder, runs)
    write_results(folder / "results.csv", all_rows)
    return redraw(folder)


def _overlaid(jobs: Sequence[_Job]) -> tuple[list[Row], dict[str, Any]]:
    """One option that differs becomes the axis, if the jobs have none. The others go into the methods' names.

    Beside the rows, it gives what is known of each method's model. Nothing is, where that differs along the axis.
    """
    varied = [key for key in jobs[0].options if len({job.options.get(key) for job in jobs}) > 1]
    numeric = [key for key in varied if all(as_number(job.options[key]) is not None for job in jobs)]
    has_axis = any(row.axis for job in jobs for row in job.rows)
    axis = next(iter(numeric), None) if not has_axis else None
    rows, models = [], dict[str, Any]()
    for job in jobs:
        # A receiver's name is its method's name already.
        suffix = "".join(f", {key}={job.options[key]}" for key in varied if key not in (axis, "receiver"))
        place: dict[str, Any] = {}
        if axis is not None:
            place = {"axis": axis.removeprefix("task.").removeprefix("scenario."), "value": job.options[axis]}
        for method in job.run["plan"]["methods"]:
            facts = job.run.get("models", {}).get(method, {})
            models[method + suffix] = facts if models.get(method + suffix, facts) == facts else {}
        for row in job.rows:
            named: dict[str, Any] = {"method": row.method + suffix, "versus": row.versus and row.versus + suffix}
            rows.append(replace(row, **named, **place))
    unique = {(row.axis, row.value, row.method, row.metric): row for row in rows}
    return list(unique.values()), models
