"""report.html, results.tex and the figures, drawn from results.csv and run.json alone."""

import base64
import io
import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from unfolded.reports import figures, findings, latex, scenes
from unfolded.reports.definitions import METRICS, method_in_words, reference_in_words
from unfolded.reports.methods import display_names, listed_once, parameter_counts, repeats_in_words
from unfolded.reports.reasons import reason_lines
from unfolded.reports.rows import FORMAT_VERSION, LAYER, Row, known_metrics, read_results
from unfolded.reports.tables import Table, distinct, in_parts, paired_table, sweep_table, transposed
from unfolded.support.errors import InputError, require
from unfolded.support.files import as_path, atomic_write, refuse_overwrite, write_text
from unfolded.support.text import read_text
from unfolded.tasks.metrics import SECONDS, Metric
from unfolded.tasks.multi_user import REASON_METRICS

# File systems allow 255, and a number and a suffix are still to come.
MAX_NAME_BYTES = 200
# So many metrics or methods fit beside a table's labels on a laptop's screen.
MAX_COLUMNS = 5
_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1160px; margin: 2em auto; padding: 0 1em }
p, ul, dl { max-width: 52em } h1 { border-bottom: 2px solid #0072B2 } h2 { margin-top: 1.6em }
img { width: 380px; max-width: 100%; vertical-align: top } img.wide { width: 760px }
table { border-collapse: collapse; font-size: 13px; margin: 1em 0 } summary { cursor: pointer }
th, td { padding: 2px 10px; text-align: left; border-bottom: 1px solid #ddd; overflow-wrap: break-word }
th { vertical-align: bottom; max-width: 14em } td { max-width: 22em }
pre { white-space: pre-wrap; overflow-wrap: anywhere }
dt { font-weight: 600; margin-top: 0.4em } dd { margin-left: 1.5em } .found { white-space: pre-line; margin: 0.5em 0 }
.caution { background: #fff4e0; border-left: 4px solid #E69F00; padding: 0.4em 0.8em }
"""


def metrics_of(run: dict[str, Any], kind: str) -> tuple[Metric, ...]:
    """Those of a user's task are in the run's record, so that its report needs no class."""
    return tuple(Metric(**entry) for entry in run["metrics"]) if "metrics" in run else known_metrics(kind)


def plotted_metrics(run: dict[str, Any], kind: str) -> list[Metric]:
    return [metric for metric in metrics_of(run, kind) if metric.name in run["plots"]]


def result_paths(folder: Path) -> list[Path]:
    return [folder / name for name in ("results.csv", "results.tex", "report.html", "run.json")]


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
    """Writes the figures, results.tex and report.html of a finished evaluation again, without simulating."""
    folder, parts = as_path("output_dir", output_dir), []
    rows, runs = read_results(folder / "results.csv"), read_record(folder)["runs"]
    names = [run["plan"]["name"] for run in runs]
    taken, tables = set[str](), [latex.HEADER]
    for name, run in zip(names, runs, strict=True):
        own = [row for row in rows if row.experiment == name]
        require(len(own) > 0, f"results.csv has no row of {name}. Run again with resume=true to restore it.")
        pictures = folder / "figures" / (_file_name(name, taken) if len(runs) > 1 else "")
        with matplotlib.rc_context(figures.STYLE):
            parts += [f"<h1>{escape(name)}</h1>", *_sections(own, run, pictures)]
        tables += latex.latex_tables(own, run, plotted_metrics(run, own[0].task))
    write_text(folder / "results.tex", "\n".join(tables))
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
    methods, metrics = run["plan"]["methods"], metrics_of(run, rows[0].task)
    plotted = plotted_metrics(run, rows[0].task)
    summary = [*(findings.what_training_gave(rows, metric) for metric in plotted[:1]), repeats_in_words(rows)]
    rows = listed_once(rows)
    listed = distinct(row.method for row in rows)
    references = [label for label in listed if label not in methods]
    styles = figures.line_styles([label for label in methods if label in listed], references, display_names(run))
    taken = set[str]()

    def image(figure: Figure, name: str) -> str:
        return _image(figure, folder, _file_name(name, taken))

    def plots(axis: str) -> Iterator[str]:
        missing = []
        for metric in plotted:
            if figure := figures.sweep_figure(rows, axis, metric, styles):
                yield image(figure, f"{metric.name}_against_{axis or 'method'}")
            else:
                missing.append(metric.label)
        if missing:
            yield _text("p", f"Not drawn, since no method has a value that the axis can show: {'; '.join(missing)}.")

    axes = distinct(row.axis for row in rows)
    found = (findings.what_was_found(rows, axis, metric) for axis in axes if axis != LAYER for metric in plotted[:1])
    labels = {label: method_in_words(label, record) for label, record in methods.items()}
    parts = [
        "<h2>What was run</h2>",
        _text("p", findings.what_was_run(rows, run["plan"])),
        "<h2>What was found</h2>",
        *(_text("p", text, "found") for text in (*summary, *found) if text),
        "<h2>The methods</h2>",
        _definitions(labels | {label: reference_in_words(label) for label in references}),
    ]
    for axis in axes:
        if axis == LAYER:
            parts += ["<h2>Layer by layer, and against wall time</h2>", *plots(LAYER), *plots(SECONDS.name)]
            continue
        parts.append(_text("h2", f"Against {axis}" if axis else "The methods side by side"))
        parts += [_text("p", text, "caution") for text in findings.cautions(rows, axis, run["plots"])]
        parts += [*plots(axis), *_tables(rows, axis, plotted, metrics, parameter_counts(run))]
    if versus := distinct(row.versus for row in rows if row.versus):
        parts.append(_text("h2", f"Each method minus {' or '.join(versus)}, on the same frames"))
        parts.append("<p>A difference is significant where its interval does not include zero.</p>")
        for metric in plotted:
            if len(table := paired_table(rows, metric)) > 1:
                is_wide = len(table[0]) > len(table)
                parts += [_text("h3", metric.label), _table(transposed(table) if is_wide else table, 1)]
    for point, curves in run.get("detection", {}).get("points", {}).items():
        parts.append(_text("h2", f"Missed against false detections, as the threshold moves{point and ', at '}{point}"))
        figure = figures.detection_figure({label: x for label, x in curves.items() if label in listed}, styles)
        parts.append(image(figure, f"missed_against_false{point and '_at_'}{point}"))
    if scene := run.get("scene"):
        scene = scene | {"estimates": {label: x for label, x in scene["estimates"].items() if label in listed}}
        parts += [_text("h2", f"The scene at {scene['point']}"), image(scenes.scene_figure(scene, styles), "scene")]
    if bound_map := run.get("bound_map"):
        parts.append("<h2>The position bound over the service area</h2>")
        parts.append(image(scenes.bound_map_figure({"": bound_map}), "bound_map"))
    if illumination := run.get("illumination"):
        parts.append("<h2>An RIS's gain toward each direction, over that of random phases</h2>")
        parts.append(image(scenes.illumination_figure(illumination), "illumination"))
    record = json.dumps({name: run[name] for name in ("versions", "device", "plan")})
    return [*parts, _folded("Configuration, seed and versions", _text("pre", record))]


def _tables(
    rows: list[Row], axis: str, plotted: list[Metric], metrics: Sequence[Metric], parameters: Mapping[str, int]
) -> Iterator[str]:
    """The metrics that are drawn, and folded away the others, each with their definitions."""

    def defined(chosen: list[Metric], counts: Mapping[str, int]) -> str:
        table, by_name = sweep_table(rows, axis, chosen, counts), {metric.name: metric for metric in chosen}
        labels = table[0].index("frames", bool(axis)) + 1
        shown = [by_name[name] for name in table[0][labels:]]
        table[0][labels:] = [metric.label for metric in shown]
        meanings = {f"{m.label}, {m.name} in results.csv": METRICS[m.name] for m in shown if m.name in METRICS}
        return _table(table, labels) + _definitions(meanings)

    yield defined(list(dict.fromkeys([*plotted, SECONDS])), parameters)
    yield from (_text("p", line) for line in reason_lines(rows, axis))
    if others := [metric for metric in metrics if metric not in (*plotted, SECONDS, *REASON_METRICS.values())]:
        yield _folded("Other metrics", defined(others, {}))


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


def _text(tag: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def _folded(title: str, body: str) -> str:
    return f"<details>{_text('summary', title)}{body}</details>"


def _definitions(meanings: Mapping[str, str]) -> str:
    return f"<dl>{''.join(_text('dt', term) + _text('dd', meaning) for term, meaning in meanings.items())}</dl>"


def _table(table: Table, labels: int) -> str:
    """In as many parts as the width takes. Each repeats the first `labels` columns."""
    parts = []
    for header, *lines in in_parts(table, labels, MAX_COLUMNS):
        cells = [[_text("th", text) for text in header]]
        cells += [[_text("td", text) for text in line] for line in lines]
        parts.append(f"<table>{''.join('<tr>' + ''.join(line) + '</tr>' for line in cells)}</table>")
    return "".join(parts)
