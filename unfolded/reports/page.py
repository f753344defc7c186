"""report.html and the figures, drawn from results.csv and run.json alone."""

import base64
import io
import itertools
import json
import math
import re
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from unfolded.errors import InputError, require
from unfolded.files import as_path, atomic_write, refuse_overwrite, write_text
from unfolded.receivers.misfit import ADVICE, MISFIT_LIMIT_DB
from unfolded.reports import figures, scenes
from unfolded.reports.reasons import reason_lines
from unfolded.reports.rows import FORMAT_VERSION, LAYER, Row, known_metrics, read_results
from unfolded.reports.tables import Table, bounds_of, distinct, paired_table, sweep_table
from unfolded.tasks.base import SIMULATED
from unfolded.tasks.metrics import SECONDS, Metric
from unfolded.tasks.multi_user import REASON_METRICS
from unfolded.tasks.receiving import UNEXPLAINED
from unfolded.text import read_text

# File systems allow 255, and a number and a suffix are still to come.
MAX_NAME_BYTES = 200
_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1180px; margin: 2em auto; padding: 0 1em }
img { width: 380px; max-width: 100%; vertical-align: top } img.wide { width: 760px }
.scroll { overflow-x: auto; margin: 1em 0 } table { border-collapse: collapse; font-size: 13px; white-space: nowrap }
th, td { padding: 2px 10px; text-align: left; border-bottom: 1px solid #ddd } pre { white-space: pre-wrap }
"""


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
    facts.append("Brackets are 95% intervals over frames.")
    if min(row.trials for row in rows) < 20:
        facts.append("With so few frames they are only a rough guide.")
    return " ".join(facts)


def metrics_of(run: dict[str, Any], kind: str) -> tuple[Metric, ...]:
    """Those of a user's task are in the run's record, so that its report needs no class."""
    return tuple(Metric(**entry) for entry in run["metrics"]) if "metrics" in run else known_metrics(kind)


def result_paths(folder: Path) -> list[Path]:
    return [folder / name for name in ("results.csv", "report.html", "run.json")]


def refuse_to_replace_results(folder: Path) -> None:
    refuse_overwrite(*result_paths(folder))


def write_record(folder: Path, runs: list[dict[str, Any]]) -> None:
    """run.json: for each experiment its plan, and what its report shows besides results.csv."""
    write_text(folder / "run.json", json.dumps({"format_version": FORMAT_VERSION, "runs": runs}))


def read_record(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    try:
        record = dict(json.loads(read_text(path, verbatim=True)))
        is_known = record["format_version"] <= FORMAT_VERSION
    except (KeyError, OSError, TypeError, ValueError):
        raise InputError(f"{path} is missing or damaged. Run again with resume=true to restore it.") from None
    require(is_known, f"{path} has format version {record['format_version']}. Upgrade unfolded.")
    return record


def redraw(output_dir: str | Path) -> Path:
    """Writes the figures and report.html of a finished evaluation again, without simulating."""
    folder, parts = as_path("output_dir", output_dir), []
    rows, runs = read_results(folder / "results.csv"), read_record(folder)["runs"]
    names = [run["plan"]["name"] for run in runs]
    taken = set[str]()
    for name, run in zip(names, runs, strict=True):
        own = [row for row in rows if row.experiment == name]
        require(len(own) > 0, f"results.csv has no row of {name}. Run again with resume=true to restore it.")
        pictures = folder / "figures" / (_file_name(name, taken) if len(runs) > 1 else "")
        with matplotlib.rc_context(figures.STYLE):
            parts += [f"<h1>{escape(name)}</h1>", *_sections(own, run, pictures)]
    return _write_page(folder, ", ".join(names), "\n".join(parts))


def _file_name(text: str, taken: set[str]) -> str:
    """One that is not yet `taken`, even on a file system that ignores case. It is added to them."""
    stem = re.sub(r"\W", "_", text).encode()[:MAX_NAME_BYTES].decode(errors="ignore") or "_"
    names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    name = next(name for name in names if name.casefold() not in taken)
    taken.add(name.casefold())
    return name


def _write_page(folder: Path, name: str, body: str) -> Path:
    title = escape(name)
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{_CSS}</style></head>\n'
    page += f"<body>\n{body}</body></html>\n"
    write_text(folder / "report.html", page)
    return folder / "report.html"


def _sections(rows: list[Row], run: dict[str, Any], folder: Path) -> list[str]:
    kind, methods = rows[0].task, list(run["plan"]["methods"])
    metrics = metrics_of(run, kind)
    plotted = [metric for metric in metrics if metric.name in run["plots"]]
    styles = figures.line_styles(methods, distinct(row.method for row in rows if row.method not in methods))
    taken = set[str]()

    def image(figure: Figure, name: str) -> str:
        return _image(figure, folder, _file_name(name, taken))

    def plots(axis: str) -> list[str]:
        drawn = ((metric, figures.sweep_figure(rows, axis, metric, styles)) for metric in plotted)
        return [image(figure, f"{metric.name}_against_{axis or 'method'}") for metric, figure in drawn if figure]

    limits = "On a logarithmic axis, a curve ends where no more errors were seen."
    if bounds_of(rows):
        limits += " The bound limits a mean square, and is shown only beside one."
    if run["plan"].get("frames", SIMULATED) != SIMULATED:
        limits += f" The frames are the split {run['plan']['split']!r} of: {run['plan']['frames']}."
    parts = [f"<p>{escape(conditions(rows))} {escape(limits)}</p>"]
    for row in rows:
        if row.metric == UNEXPLAINED.name and row.estimate > 0 and not row.axis:
            count = f"{round(row.estimate * row.trials)} of {row.trials} frames"
            line = f"The model does not explain {count} for {row.method}: misfit_db is above {MISFIT_LIMIT_DB:g}."
            parts.append(f"<p><strong>{escape(line)}</strong> {escape(ADVICE)}</p>")
    for axis in distinct(row.axis for row in rows):
        if axis == LAYER:
            parts += ["<h2>Layer by layer, and against wall time</h2>", *plots(LAYER), *plots(SECONDS.name)]
            continue
        parts += (
            [f"<h2>Against {escape(axis)}</h2>", *plots(axis)]
            if axis
            else [f"<h2>{escape(kind)}, as set</h2>", *plots("")]
        )
        parts.append(_table(sweep_table(rows, axis, [*plotted, SECONDS])))
        parts += [f"<p>{escape(line)}</p>" for line in reason_lines(rows, axis)]
        if len(others := [metric for metric in metrics if metric not in (*plotted, SECONDS, *REASON_METRICS.values())]):
            parts.append(
                f"<details><summary>Other metrics</summary>{_table(sweep_table(rows, axis, others))}</details>"
            )
    if versus := distinct(row.versus for row in rows if row.versus):
        parts.append(f"<h2>Each method minus {escape(' or '.join(versus))}, on the same frames</h2>")
        for metric in plotted:
            if len(table := paired_table(rows, metric)) > 1:
                parts.append(f"<h3>{escape(metric.label)}</h3>{_table(table)}")
    if scene := run.get("scene"):
        parts += [
            f"<h2>The scene at {escape(scene['point'])}</h2>",
            image(scenes.scene_figure(scene, styles), "scene"),
        ]
    if bound_map := run.get("bound_map"):
        parts += [
            "<h2>The position bound over the service area</h2>",
            image(scenes.bound_map_figure({"": bound_map}), "bound_map"),
        ]
    if illumination := run.get("illumination"):
        parts += [
            "<h2>What the phases light</h2>",
            image(scenes.illumination_figure(illumination), "illumination"),
        ]
    record = escape(json.dumps({name: run[name] for name in ("versions", "device", "plan")}))
    return [*parts, f"<details><summary>Configuration, seed and versions</summary><pre>{record}</pre></details>"]


def save_figure(figure: Figure, folder: Path, name: str) -> bytes:
    """As PDF and as PNG, whose bytes it returns."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=200)
    with atomic_write(folder / f"{name}.png") as file:
        file.write(png.getvalue())
    with atomic_write(folder / f"{name}.pdf") as file:
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    return png.getvalue()


def _image(figure: Figure, folder: Path, name: str) -> str:
    png = save_figure(figure, folder, name)
    size = ' class="wide"' if figure.get_figwidth() > figures.COLUMN_WIDTH else ""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img{size} alt="{name.replace("_", " ")}" src="{source}">'


def _table(table: Table) -> str:
    lines = (
        "".join(f"<{tag}>{escape(text)}</{tag}>" for text in line)
        for tag, line in zip(["th"] + ["td"] * len(table), table, strict=False)
    )
    return f'<div class="scroll"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
