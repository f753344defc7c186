"""Figures at IEEE column width. Markers and dashes tell the curves apart, so they read in greyscale."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from unfolded.evaluation.metrics import SECONDS, Metric
from unfolded.evaluation.results import LAYER, Row, as_number
from unfolded.evaluation.tables import distinct

COLUMN_WIDTH = 3.5
STYLE: dict[Any, Any] = {"font.size": 8, "legend.fontsize": 7, "pdf.fonttype": 42, "text.parse_math": False}
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_MARKERS = "osD^Px<>*h"
_DASHES = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)))
_UPPER_LIMIT: dict[str, Any] = {"marker": "v", "linestyle": "", "markersize": 4, "alpha": 0.6}
_AXIS_LABELS = {
    "slots": "Slots T",
    "data_power": "Share of power on data",
    "site_snr_db": "transmit SNR of stage 1 (dB)",
    "ris_spacing": "Element spacing (wavelengths)",
    "direct_path_db": "Direct path over the RISs' signal (dB)",
    "frequency_offset": "Largest offset (cycles per block)",
    "clip_level": "Clipping level (standard deviations)",
    "iq_image_db": "I/Q image (dB)",
    "phase_noise_deg": "Phase noise (degrees rms)",
    "interferer_db": "Interferer over the signal (dB)",
    LAYER: "Layer or iteration",
}

Styles = Mapping[str, dict[str, Any]]


def line_styles(methods: Sequence[str], references: Sequence[str]) -> Styles:
    cycles = zip(methods, *map(itertools.cycle, (_COLOURS, _MARKERS, _DASHES)), strict=False)
    styles = {m: {"color": c, "marker": k, "linestyle": d, "markerfacecolor": "none"} for m, c, k, d in cycles}
    return styles | {label: {"color": "black", "linestyle": ":", "linewidth": 1.3} for label in references}


def sweep_figure(rows: Sequence[Row], axis: str, metric: Metric, styles: Styles) -> Figure | None:
    """The metric along one axis. With `axis` "seconds", the layers are placed at their wall time."""
    source = LAYER if axis == SECONDS.name else axis
    shown = [row for row in rows if row.axis == source and row.metric == metric.name and not math.isnan(row.estimate)]
    if not shown:
        return None
    values = distinct(row.value for row in shown)
    is_numeric = all(number is not None and math.isfinite(number) for number in map(as_number, values))
    times = {(r.method, r.value): r.estimate for r in rows if r.axis == LAYER and r.metric == SECONDS.name}

    def place(row: Row) -> float:
        if axis == SECONDS.name:
            return times[row.method, row.value]
        return float(row.value) if is_numeric else values.index(row.value)

    figure = Figure((COLUMN_WIDTH, 2.5), layout="constrained")
    axes, handles = figure.subplots(), {}
    for method in distinct(row.method for row in shown):
        curve = sorted((row for row in shown if row.method == method), key=place)
        style = styles[method] if is_numeric or "marker" not in styles[method] else {**styles[method], "linestyle": ""}
        style = style if len(curve) > 1 else {"marker": "_", **style}
        handles[method] = _draw_curve(axes, [place(row) for row in curve], curve, metric, style)
    if source == LAYER:
        for row in rows:
            if row.axis == "" and row.metric == metric.name and row.method not in handles:
                handles[row.method] = axes.axhline(row.estimate, **styles[row.method])
    if metric.scale == "log" and any(row.estimate == 0 for row in shown):
        handles["none seen: upper limit"] = Line2D([], [], color="black", **_UPPER_LIMIT)

    places = sorted({place(row) for row in shown})
    if not is_numeric:
        axes.set_xticks(
            range(len(values)), [value if len(value) < 18 else f"#{i + 1}" for i, value in enumerate(values)]
        )
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif places[0] > 0 and places[-1] / places[0] >= (5 if axis == SECONDS.name else 30) and axis != "snr_db":
        axes.set_xscale("log")
    elif all(x == round(x) for x in places):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if metric.scale == "log":
        axes.set_yscale("log")
    _plain_log_ticks(axes)
    labels = _AXIS_LABELS | {"snr_db": f"{shown[0].snr_convention} (dB)", SECONDS.name: SECONDS.label}
    axes.set(xlabel=labels.get(axis, axis.replace("_", " ")), ylabel=textwrap.fill(metric.label, 32))
    axes.grid(linewidth=0.3, alpha=0.6)
    add_legend(figure, handles)
    return figure


def _draw_curve(axes: Axes, x: list[float], curve: list[Row], metric: Metric, style: dict[str, Any]) -> Any:
    """Where no event was seen on a log scale, a triangle marks the upper limit."""
    estimate, low, high = np.array([(row.estimate, row.low, row.high) for row in curve]).T
    is_limit = (estimate == 0) & (metric.scale == "log")
    estimate = np.where(is_limit, np.nan, estimate)
    (line,) = axes.plot(x, estimate, **{"linewidth": 1, "markersize": 3.5, **style})
    if "markerfacecolor" in style:
        low = np.where((low <= 0) & (metric.scale == "log"), estimate / 10, low)
        axes.vlines(np.array(x)[~is_limit], low[~is_limit], high[~is_limit], color=style["color"], linewidth=0.6)
    axes.plot(np.array(x)[is_limit], high[is_limit], color=style["color"], **_UPPER_LIMIT)
    return line


def _plain_log_ticks(axes: Axes) -> None:
    """Log axes label their ticks in math text, which is off so that users' names stay as they typed them."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            ratio = high / low
            axis.set_major_locator(LogLocator(subs=(1,) if ratio > 100 else (1, 2, 5)) if ratio > 4 else MaxNLocator(5))
            axis.set_major_formatter(lambda value, _: f"{value:g}")
            axis.set_minor_formatter(NullFormatter())


def add_legend(figure: Figure, handles: Mapping[str, Any]) -> None:
    columns = 2 if max(map(len, handles)) <= 24 else 1
    figure.set_figheight(figure.get_figheight() + 0.15 * math.ceil(len(handles) / columns))
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns, frameon=False)


def scene_figure(scene: Mapping[str, Any], styles: Styles) -> Figure:
    """The true and estimated positions from above, and the errors up close, where metres would hide them."""
    figure = Figure((2 * COLUMN_WIDTH, 2.8), layout="constrained")
    plan, close = figure.subplots(1, 2)
    truth, handles = np.array(scene["truth"]), {}
    for label, points, marker in (
        ("BS", [scene["bs"]], "^"),
        ("RIS", scene["ris"], "s"),
        ("true position", truth, "+"),
    ):
        (handles[label],) = plan.plot(*np.array(points)[:, :2].T, marker, color="black", markersize=5, zorder=3)
    limits = plan.get_xlim(), plan.get_ylim()
    reach = 0.0
    for method, positions in scene["estimates"].items():
        style = {**styles[method], "linestyle": "", "markersize": 4}
        (handles[method],) = plan.plot(*np.array(positions)[:, :2].T, **style)
        miss = 100 * (np.array(positions) - truth)[:, :2]
        close.plot(*miss.T, **style)
        reach = max(reach, min(4 * float(np.median(np.abs(miss).max(1))), 500), 1e-3)
    plan.set(xlim=limits[0], ylim=limits[1], xlabel="x (m)", ylabel="y (m)", aspect="equal")
    close.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="error in x (cm)", ylabel="error in y (cm)")
    close.grid(linewidth=0.3)
    figure.legend(handles.values(), handles.keys(), loc="outside right center", frameon=False)
    return figure


def bound_map_figure(bound_map: Mapping[str, Any]) -> Figure:
    figure = Figure((COLUMN_WIDTH, 2.8), layout="constrained")
    axes = figure.subplots()
    x, y, centimetres = bound_map["x"], bound_map["y"], 100 * np.array(bound_map["bound"]).T
    filled = axes.contourf(x, y, centimetres, levels=10, cmap="cividis")
    axes.clabel(
        axes.contour(x, y, centimetres, levels=list(filled.levels)[::2], colors="white", linewidths=0.5), fontsize=6
    )
    figure.colorbar(filled, label="Position bound (cm)", format=ScalarFormatter())
    axes.set(xlabel="x (m)", ylabel="y (m)", title=f"z = {bound_map['z']:g} m")
    return figure
