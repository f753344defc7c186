"""Figures of places and directions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy.spatial import ConvexHull

from unfolded.reports.figures import COLUMN_WIDTH, StyledFigure, Styles, name_in


def scene_figure(scene: Mapping[str, Any], styles: Styles) -> Figure:
    """The true and estimated positions from above, and the errors up close, where metres would hide them."""
    panels = 1 + bool(len(scene["estimates"]) and len(scene["truth"]))
    figure = StyledFigure(panels * COLUMN_WIDTH + (panels == 1), 2.8)
    plan, *others = figure.subplots(1, panels, squeeze=False)[0]
    truth, handles = np.array(scene["truth"]).reshape(-1, 3), {}
    if "region" in scene:
        (left, right), (low, high), _ = scene["region"]
        (handles["users' region"],) = plan.fill([left, right, right, left], [low, low, high, high], color="0.92")
    for label, points, marker in (
        ("BS", [scene["bs"]], "^"),
        ("RIS", scene["ris"], "s"),
        ("true position", truth, "+"),
    ):
        if len(points):
            (handles[label],) = plan.plot(*np.array(points)[:, :2].T, marker, color="black", markersize=5, zorder=3)
    limits = plan.get_xlim(), plan.get_ylim()
    reach = 0.0
    for method, positions in scene["estimates"].items():
        style = {**styles[method], "linestyle": "", "markersize": 4}
        (handles[name_in(styles, method)],) = plan.plot(*np.array(positions)[:, :2].T, **style)
        for close in others:
            miss = 100 * (np.array(positions) - truth)[:, :2]
            close.plot(*miss.T, **style)
            reach = max(reach, min(4 * float(np.nanmedian(np.abs(miss).max(1))), 500), 1e-3)
    plan.set(xlim=limits[0], ylim=limits[1], xlabel="x (m)", ylabel="y (m)", aspect="equal")
    for close in others:
        close.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="error in x (cm)", ylabel="error in y (cm)")
        close.grid(linewidth=0.3)
    figure.legend(handles.values(), handles.keys(), loc="outside right center", frameon=False)
    return figure


def bound_map_figure(maps: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Side by side, by title, on one scale. A map may say where its RISs are, under "ris"."""
    figure = StyledFigure(len(maps) * COLUMN_WIDTH, 2.8)
    panels = figure.subplots(1, len(maps), squeeze=False, sharex=True, sharey=True)[0]
    bounds = [100 * np.array(found["bound"], dtype=float).T for found in maps.values()]
    levels, norm = _levels(np.concatenate([bound.ravel() for bound in bounds]))
    for axes, (title, found), centimetres in zip(panels, maps.items(), bounds, strict=True):
        x, y = found["x"], found["y"]
        filled = axes.contourf(x, y, centimetres, levels=levels, norm=norm, cmap="cividis")
        lines = axes.contour(x, y, centimetres, levels=list(filled.levels)[::2], colors="white", linewidths=0.5)
        if "ris" in found:
            axes.use_sticky_edges = False
            axes.plot(*np.array(found["ris"])[:, :2].T, "s", color="black", markersize=5, label="RIS")
            axes.plot(*found["bs"][:2], "^", color="black", markersize=5, label="BS")
            axes.legend(frameon=False)
        else:
            axes.clabel(lines, fontsize=6, fmt="%g")
        axes.set(xlabel="x (m)", ylabel="y (m)", title=f"{title}{', ' * bool(title)}z = {found['z']:g} m")
    figure.colorbar(filled, ax=list(panels), label="Position bound (cm)", format="%g")
    return figure


def _levels(values: np.ndarray) -> tuple[Any, LogNorm | None]:
    """Of a contour plot: evenly spaced, or 1, 2 and 5 times the powers of ten where the values differ widely."""
    values = values[np.isfinite(values) & (values > 0)]
    if not len(values):
        return 10, None
    low, high = values.min(), values.max()
    if high < 20 * low:
        return MaxNLocator(10).tick_values(low, high), None
    levels = LogLocator(subs=(1, 2, 5) if high < 1e5 * low else (1,), numticks=99).tick_values(low, high)
    return levels[(levels >= levels[levels <= low].max()) & (levels <= levels[levels >= high].min())], LogNorm()


def illumination_figure(designs: Mapping[str, Mapping[str, Any]]) -> Figure:
    """For each design, the power from each direction of an RIS, with the outline of the users' region."""
    columns = min(len(designs), 5)
    rows = math.ceil(len(designs) / columns)
    figure = StyledFigure(min(2 * COLUMN_WIDTH, 1.2 + 2.3 * columns), 0.4 + rows * (1.5 if columns > 3 else 2.1))
    panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).ravel()
    for axes, (name, found) in zip(panels, designs.items(), strict=False):
        image = axes.imshow(
            np.array(found["db"]).T, extent=(-1, 1, -1, 1), origin="lower", cmap="cividis", vmin=-15, vmax=15
        )
        corners = np.array(found["region"])
        outline = corners[ConvexHull(corners, qhull_options="QJ").vertices]
        axes.fill(*outline.T, fill=False, edgecolor="white", linewidth=0.7)
        axes.set(title=name, xlabel="u")
    panels[0].set_ylabel("v")
    for unused in panels[len(designs) :]:
        unused.set_visible(False)
    figure.colorbar(image, ax=list(panels), label="Gain (dB)", ticks=MaxNLocator(4), shrink=0.8)
    return figure
