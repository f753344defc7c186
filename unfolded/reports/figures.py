"""Figures at IEEE column width. Markers and dashes tell the curves apart, so they read in greyscale."""

import io
import itertools
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from unfolded.reports.fonts import fonts_for_every_letter
from unfolded.reports.notation import typeset
from unfolded.reports.rows import LAYER, Row, as_number
from unfolded.reports.tables import bounds_of, distinct, is_shown
from unfolded.tasks.metrics import SECONDS, Metric

COLUMN_WIDTH = 3.5
STYLE: dict[Any, Any] = {"font.size": 8, "legend.fontsize": 7, "pdf.fonttype": 42, "text.parse_math": False}
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),  # Okabe and Ito's, for any colour vision
    *("#332288", "#882255", "#999933", "#8C510A", "#44AA99", "#EE3377"),
)
_MARKERS = "osD^Px<>*h"
_DASHES = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)))
_AXIS_LABELS = {
    "slots": "Slots T",
    "rows": "Measurements",
    "columns": "Unknowns",
    "density": "Share of entries that are not zero",
    "data_power": "Share of power on data",
    "site_snr_db": "Transmit SNR of stage 1 (dB)",
    "ris_spacing": "Element spacing (wavelengths)",
    "direct_path_db": "Direct path over the RISs' signal (dB)",
    "frequency_offset": "Largest offset (cycles per block)",
    "clip_level": "Clipping level (standard deviations)",
    "iq_image_db": "I/Q image (dB)",
    "phase_noise_deg": "Phase noise (degrees rms)",
    "interferer_db": "Interferer over the signal (dB)",
    "surveyed_points": "Surveyed positions",
    "ris_shape": "Elements of each RIS",
    "bs_shape": "Antennas of the base station",
    LAYER: "Layer or iteration",
}
UPPER_LIMIT = "95% upper limit of a 0"
_LIMIT_STYLE: dict[str, Any] = {"marker": "v", "linestyle": "", "color": "0.35", "markersize": 3.5}

Styles = Mapping[str, dict[str, Any]]


class StyledFigure(Figure):
    """Keeps its style when the user saves it, and shows in a notebook without pyplot."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__((width, height), layout="constrained")

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(STYLE), fonts_for_every_letter(self):
            super().savefig(*arguments, **{"dpi": 200, **options})

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png", dpi=130)
        return png.getvalue()


def colours(count: int) -> list[Any]:
    """All different."""
    more = matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, max(count - len(_COLOURS), 0)))
    return [*_COLOURS, *map(matplotlib.colors.to_hex, more)][:count]


def line_styles(methods: Sequence[str], references: Sequence[str], names: Mapping[str, str] = {}) -> Styles:
    """By label. A legend shows a method's entry in `names`, if it has one."""
    cycles = zip(methods, colours(len(methods)), *map(itertools.cycle, (_MARKERS, _DASHES)), strict=False)
    styles = {m: {"color": c, "marker": k, "linestyle": d, "markerfacecolor": "none"} for m, c, k, d in cycles}
    styles = {method: style | {"label": names.get(method, method)} for method, style in styles.items()}
    greys = zip(references, np.linspace(0, 0.55, len(references)), strict=True)
    return styles | {label: {"color": f"{grey:.3f}", "linestyle": ":", "linewidth": 1.3} for label, grey in greys}


def name_in(styles: Styles, method: str) -> str:
    return str(styles[method].get("label", method))


def sweep_figure(rows: Sequence[Row], axis: str, metric: Metric, styles: Styles) -> Figure | None:
    """The metric along one axis. "seconds" places the layers at their wall time, and "" lists the methods."""
    source = LAYER if axis == SECONDS.name else axis
    bounds = bounds_of(rows)
    rows = [r for r in rows if r.metric != metric.name or (math.isfinite(r.estimate) and is_shown(r, metric, bounds))]
    shown = [row for row in rows if row.axis == source and row.metric == metric.name]
    if not shown or (metric.scale == "log" and not any(row.estimate > 0 or row.high > 0 for row in shown)):
        return None
    if not axis:
        return _side_by_side(shown, metric, styles)
    values = distinct(row.value for row in shown)
    numbers = {value: _place_on_axis(axis, value) for value in values}
    is_numeric = all(map(math.isfinite, numbers.values())) and len(set(numbers.values())) == len(values)
    times = {(r.method, r.value): r.estimate for r in rows if r.axis == LAYER and r.metric == SECONDS.name}

    def place(row: Row) -> float:
        if axis == SECONDS.name:
            return times[row.method, row.value]
        return numbers[row.value] if is_numeric else values.index(row.value)

    figure = StyledFigure(COLUMN_WIDTH, 2.5)
    axes, handles = figure.subplots(), {}
    zero = _place_of_zero(shown, metric)
    for method in distinct(row.method for row in shown):
        curve = sorted((row for row in shown if row.method == method), key=place)
        style = styles[method] if is_numeric or "marker" not in styles[method] else {**styles[method], "linestyle": ""}
        style = style if len(curve) > 1 else {"marker": "_", **style}
        handles[name_in(styles, method)] = _draw_curve(axes, [place(row) for row in curve], curve, zero, style)
    if unseen := [row for row in shown if zero and row.estimate == 0]:
        (handles[UPPER_LIMIT],) = axes.plot(list(map(place, unseen)), [row.high for row in unseen], **_LIMIT_STYLE)
    if source == LAYER:
        for row in rows:
            if row.axis == "" and row.metric == metric.name and row.method not in {each.method for each in shown}:
                line = axes.axhline(row.estimate, **{**styles[row.method], "marker": ""})
                handles[name_in(styles, row.method)] = line

    places = sorted({place(row) for row in shown})
    if not is_numeric:
        width = max(44 // len(values), 8)
        names = [
            textwrap.fill(value, width) if len(value) < 3 * width else f"#{i + 1}" for i, value in enumerate(values)
        ]
        axes.set_xticks(range(len(values)), names)
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif places[0] > 0 and places[-1] / places[0] >= (5 if axis == SECONDS.name else 30) and axis != "snr_db":
        axes.set_xscale("log")
    elif all(x == round(x) for x in places):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if metric.scale == "log":
        axes.set_yscale("log")
    _plain_log_ticks(axes)
    _mark_zero(axes.yaxis, zero)
    snr = re.sub("^transmit", "Transmit", shown[0].snr_convention)
    labels = _AXIS_LABELS | {"snr_db": f"{snr} (dB)", SECONDS.name: SECONDS.label}
    label = labels.get(axis) if is_numeric else None
    _set_label(axes.xaxis, label or axis.replace("_", " "))
    _set_label(axes.yaxis, textwrap.fill(metric.label, 32))
    axes.grid(linewidth=0.3, alpha=0.6)
    add_legend(figure, handles)
    return figure


def _set_label(axis: Axis, text: str) -> None:
    """Math text would misread a user's dollar signs and backslashes, and has no fonts for other scripts."""
    is_safe = text.isascii() and not {"$", "\\"} & set(text)
    axis.set_label_text(typeset(text) if is_safe else text, parse_math=is_safe)


def detection_figure(curves: Mapping[str, Sequence[Sequence[float]]], styles: Styles) -> Figure:
    """By method, the rates of missed and of false detections at each threshold."""
    figure = StyledFigure(COLUMN_WIDTH, 2.5)
    axes, handles = figure.subplots(), {}
    rates = np.array(list(curves.values()))  # [methods, 2, thresholds]
    zero = 10.0 ** math.floor(math.log10(rates[rates > 0].min(initial=0.1) / 2))
    for method, (missed, false) in zip(curves, np.maximum(rates, zero), strict=True):
        style = {"linewidth": 1, "markersize": 3.5, "markevery": 0.15, **styles[method]}
        (handles[name_in(styles, method)],) = axes.plot(false, missed, **style)
    axes.set(xscale="log", yscale="log", xlim=(zero / 2, 1.3), ylim=(zero / 2, 1.3))
    axes.set(xlabel="False detections, of the silent users", ylabel="Missed, of the users who sent")
    _plain_log_ticks(axes)
    for axis in (axes.xaxis, axes.yaxis):
        _mark_zero(axis, zero)
    axes.grid(linewidth=0.3, alpha=0.6)
    add_legend(figure, handles)
    return figure


def _place_on_axis(axis: str, value: str) -> float:
    """The number itself, or for an array's shape the count of its elements. NaN if it is neither."""
    if axis.endswith("_shape") and (sides := re.fullmatch(r"\[(\d+), ?(\d+)\]", value)):
        return int(sides[1]) * int(sides[2])
    number = as_number(value)
    return math.nan if number is None else number


def _place_of_zero(rows: Sequence[Row], metric: Metric) -> float:
    """A logarithmic axis has no 0, so it gets a tick a little below the least value. 0 means that none is needed."""
    values = [x for row in rows for x in (row.estimate, row.low, row.high)]
    if metric.scale != "log" or 0 not in values:
        return 0.0
    return 10.0 ** math.floor(math.log10(min(x for x in values if x > 0) / 2))


def _mark_zero(axis: Axis, zero: float) -> None:
    if zero:
        ticks = [tick for tick in axis.get_majorticklocs() if 3 * zero < tick <= axis.get_view_interval()[1]]
        axis.set_ticks([zero, *ticks], ["0", *(f"{tick:g}" for tick in ticks)])
        axis.set_ticks([], minor=True)


def _drawable(curve: Sequence[Row], zero: float) -> np.ndarray:
    """The estimates and their limits [3, n]."""
    values = np.array([(row.estimate, row.low, row.high) for row in curve]).T
    return np.where(values == 0, zero, values)


def _draw_curve(axes: Axes, x: list[float], curve: list[Row], zero: float, style: dict[str, Any]) -> Any:
    estimate, low, high = _drawable(curve, zero)
    (line,) = axes.plot(x, estimate, **{"linewidth": 1, "markersize": 3.5, **style})
    if "markerfacecolor" in style or len(curve) == 1:
        # The bar of a 0 is faint, since the methods that have one all share it.
        colours = ["0.8" if zero and row.estimate == 0 else style["color"] for row in curve]
        axes.vlines(x, low, high, colors=colours, linewidth=0.6, zorder=1)
    else:
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return line


def _side_by_side(rows: Sequence[Row], metric: Metric, styles: Styles) -> Figure:
    figure = StyledFigure(COLUMN_WIDTH, 0.75 + 0.24 * len(rows))
    axes, zero = figure.subplots(), _place_of_zero(rows, metric)
    for place, (row, estimate, low, high) in enumerate(zip(rows, *_drawable(rows, zero), strict=True)):
        axes.plot(estimate, place, **{"marker": "|", **styles[row.method], "linestyle": "", "markersize": 5})
        axes.hlines(place, low, high, color=styles[row.method]["color"], linewidth=0.8)
    if unseen := {place: row.high for place, row in enumerate(rows) if zero and row.estimate == 0}:
        (limits,) = axes.plot(list(unseen.values()), list(unseen), **dict[str, Any](_LIMIT_STYLE, marker="<"))
        add_legend(figure, {UPPER_LIMIT: limits})
    axes.set_yticks(range(len(rows)), [textwrap.fill(name_in(styles, row.method), 24) for row in rows])
    _set_label(axes.xaxis, textwrap.fill(metric.label, 30))
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xscale("log" if metric.scale == "log" else "linear")
    _plain_log_ticks(axes, sparse=True)
    _mark_zero(axes.xaxis, zero)
    axes.grid(linewidth=0.3, alpha=0.6)
    return figure


def _plain_log_ticks(axes: Axes, sparse: bool = False) -> None:
    """Log axes label their ticks in math text, which is off so that users' names stay as they typed them."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            ratio = high / low
            axis.set_major_locator(
                LogLocator(subs=(1,) if ratio > (20 if sparse else 100) else (1, 2, 5))
                if ratio > 4
                else MaxNLocator(5 - 2 * sparse)
            )
            axis.set_major_formatter(lambda value, _: f"{value:g}")
            axis.set_minor_formatter(NullFormatter())


def add_legend(figure: Figure, handles: Mapping[str, Any]) -> None:
    columns = 2 if max(map(len, handles)) <= 24 else 1
    figure.set_figheight(figure.get_figheight() + 0.15 * math.ceil(len(handles) / columns))
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns, frameon=False)
