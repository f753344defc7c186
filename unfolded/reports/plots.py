"""The public plots. Each returns a matplotlib figure at IEEE column width, to change further or to `savefig`."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import nn

from unfolded.calibration.result import Calibration
from unfolded.reports import figures
from unfolded.reports.methods import display_names, listed_once
from unfolded.reports.page import read_record
from unfolded.reports.rows import LAYER, Row, known_metrics, load_results
from unfolded.reports.scenes import scene_figure
from unfolded.reports.tables import distinct, references_of
from unfolded.solvers.schedule import Schedule
from unfolded.support.errors import check_choice, require
from unfolded.system.scenario import Scenario
from unfolded.tasks.base import OWN_TASKS
from unfolded.tasks.estimates import fields_of
from unfolded.tasks.metrics import SECONDS, Metric


@matplotlib.rc_context(figures.STYLE)
def plot_scene(scenario: Scenario, truth: Any = None, estimates: Any = None) -> Figure:
    """The BS, the RISs and the users from above. With both the truth and estimates, also the errors up close.

    Args:
        truth: the users' positions [..., 3], or something that has `positions`.
        estimates: the same, or a dict of them by label.
    """
    require(isinstance(scenario, Scenario), "plot_scene takes the scenario first, then the truth and any estimates.")

    def points(value: Any) -> Any:
        found = fields_of(value, ["positions"])["positions"]
        require(found.shape[-1:] == (3,), f"Positions must have shape [..., 3], not {list(found.shape)}.")
        return found.numpy(force=True).reshape(-1, 3)

    if estimates is not None and not (isinstance(estimates, Mapping) and "positions" not in estimates):
        estimates = {"estimate": estimates}
    scene = {
        "bs": scenario.bs_position,
        "ris": scenario.ris_positions,
        "region": scenario.user_region,
        "truth": (true := [] if truth is None else points(truth)),
        "estimates": (found := {str(label): points(each) for label, each in (estimates or {}).items()}),
    }
    require(
        all(len(true) in (0, len(x)) for x in found.values()), "The truth and the estimates must be of the same users."
    )
    return scene_figure(scene, figures.line_styles(list(found), []))


@matplotlib.rc_context(figures.STYLE)
def plot_results(rows: Sequence[Row] | str | Path, metric: str | None = None, axis: str | None = None) -> Figure:
    """One metric of an evaluation, with its 95% intervals.

    Args:
        rows: what `evaluate` returned, or its `output_dir`, from which the legend also learns each algorithm's name.
        metric: by default the task's headline.
        axis: a swept option, "layer" or "seconds" after `by_layer=True`, or "" for the methods side by side. By
            default the first that there is.
    """
    has_record = isinstance(rows, str | Path) and (Path(rows).expanduser() / "run.json").is_file()
    run = read_record(Path(str(rows)).expanduser())["runs"][0] if has_record else {}
    rows = listed_once(load_results(rows) if isinstance(rows, str | Path) else list(rows))
    require(
        len(distinct(row.experiment for row in rows)) == 1, "plot_results takes the rows of exactly one experiment."
    )
    kind, names = rows[0].task, distinct(row.metric for row in rows)
    known = {each.name: each for each in (*getattr(OWN_TASKS.get(kind), "metrics", ()), *known_metrics(kind))}
    name = check_choice("metric", names[0] if metric is None else metric, names)
    axes = distinct(row.axis for row in rows)
    if axis is None:
        axis = next(filter(None, axes), "")
    check_choice("axis", axis, [*axes, *[SECONDS.name] * (LAYER in axes)])
    methods = distinct(row.method for row in rows)
    references = references_of(rows)
    styles = figures.line_styles([m for m in methods if m not in references], references, display_names(run))
    figure = figures.sweep_figure(rows, axis, known.get(name, Metric(name, name, name, scale="linear")), styles)
    require(figure is not None, f"There is nothing to draw: {name} is missing along that axis.")
    assert figure is not None
    return figure


@matplotlib.rc_context(figures.STYLE)
def plot_schedules(model: nn.Module) -> Figure:
    """Each constant that an unfolded model has learned, layer by layer, beside its classical value as a dotted line."""
    require(isinstance(model, nn.Module), "plot_schedules takes a model, such as load_model gives.")
    released = {
        name: part for name, part in model.named_modules() if isinstance(part, Schedule) and part.offset is not None
    }
    require(len(released) > 0, "The model has no learned Schedule. Unfold it, or load a checkpoint.")
    schedules = {name: part for name, part in released.items() if part.offset.any()} or released  # type: ignore[union-attr]
    columns = min(len(schedules), 4)
    rows = math.ceil(len(schedules) / columns)
    figure = figures.StyledFigure(figures.COLUMN_WIDTH * (1 + (columns > 2)), 0.3 + 1.3 * rows)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, (name, schedule) in zip(panels, schedules.items(), strict=False):
        values = schedule.values()
        axes.plot(range(1, len(values) + 1), values, "o-", color=figures.colours(1)[0], markersize=3, linewidth=1)
        axes.axhline(schedule.value, color="black", linestyle=":", linewidth=1)
        axes.set_title(name, fontsize=7)
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    for unused in panels[len(schedules) :]:
        unused.set_visible(False)
    figure.supxlabel("Layer", fontsize=8)
    return figure


@matplotlib.rc_context(figures.STYLE)
def plot_calibration(calibration: Calibration) -> Figure:
    """Each RIS's element errors, laid out by the elements' two indices, and below them the response curve."""
    require(isinstance(calibration, Calibration), "plot_calibration takes what calibrate or load_calibration gives.")
    shapes, gains = calibration._correction.nominal.shape, calibration.element_gains
    # A factor common to a whole RIS cannot be told from the users' gains, so it is no error of the elements.
    is_present = calibration._correction.nominal.present > 0
    typical = np.nanmedian(np.where(is_present, np.abs(gains), np.nan), axis=-1, keepdims=True)
    gains = np.where(is_present, gains / typical, 1)
    errors = {
        "Gain error (dB)": 20 * np.log10(np.abs(gains) + 1e-6),
        "Phase error (degrees)": np.angle(gains, deg=True),
    }
    figure = figures.StyledFigure(1.7 * figures.COLUMN_WIDTH, 2.1 * len(shapes) + 1.5)
    panels = figure.subplots(len(shapes) + 1, 2, height_ratios=[1.5] * len(shapes) + [1])
    for column, (label, values) in enumerate(errors.items()):
        # A dead element must not set the scale for all the others.
        limit = max(1.3 * float(np.quantile(np.abs(values), 0.95)), 0.1)
        for number, (axes, shape) in enumerate(zip(panels[:-1, column], shapes, strict=True)):
            image = axes.imshow(values[number, : shape.prod()].reshape(shape).T, "RdBu_r", vmin=-limit, vmax=limit)
            axes.set(title=f"RIS {number}", xlabel="First index", ylabel="Second index")
            axes.locator_params(integer=True, nbins=4, min_n_ticks=1)
        figure.colorbar(image, ax=panels[:-1, column], label=label, extend="both")
    commanded, ratio = calibration._curve_samples()
    curves = {"Amplitude": np.abs(ratio) / np.abs(ratio).max(), "Phase error (degrees)": np.angle(ratio, deg=True)}
    for axes, (label, values) in zip(panels[-1], curves.items(), strict=True):
        axes.plot(np.degrees(commanded), values.round(6), color=figures.colours(1)[0])
        axes.set(xlabel="Commanded phase (degrees)", ylabel=label, xticks=range(-180, 181, 90))
    return figure
