"""The figure of users who move."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from scipy.stats import chi2

from unfolded.reports import figures
from unfolded.support.errors import check_integer, require
from unfolded.tasks.estimates import fields_of

# In metres: the least width of a panel, so that a user who stands still is not all noise.
LEAST_VIEW = 0.2


@matplotlib.rc_context(figures.STYLE)
def plot_tracks(estimate: Any, truth: Any = None, ellipses: int = 8) -> Figure:
    """Each user's track from above, from its first reliable frame on, with 95% ellipses.

    Args:
        estimate: what a `Tracker` or a receiver gave for frames in order of time.
        truth: the true positions [B, K, 3], or something that has `positions`.
        ellipses: how many each track gets.
    """
    fields = fields_of(estimate, ["positions", "position_covariance", "reliable"])
    found = {name: x.numpy(force=True) for name, x in fields.items()}
    require("positions" in found and found["positions"].ndim == 3, "plot_tracks needs positions [B, K, 3].")
    positions, count = found["positions"], check_integer("ellipses", ellipses, 0)
    true = None if truth is None else fields_of(truth, ["positions"])["positions"].numpy(force=True)
    require(true is None or true.shape == positions.shape, "The truth and the estimate must be of the same frames.")
    reliable = found.get("reliable", np.ones(positions.shape[:2])) != 0
    users, (colour, warning) = positions.shape[1], figures.colours(2)
    columns = min(users, 3)
    rows = -(-users // columns)
    figure = figures.StyledFigure(max(figures.COLUMN_WIDTH, 2.35 * columns), 2.2 * rows + 0.3)
    panels, handles = figure.subplots(rows, columns, squeeze=False).ravel(), dict[str, Any]()
    for user, axes in enumerate(panels[:users]):
        frames = np.flatnonzero(np.maximum.accumulate(reliable[:, user]))
        track = positions[frames, user, :2]
        if true is not None:
            (handles["truth"],) = axes.plot(*true[:, user, :2].T, color="black", linewidth=0.8)
        (handles["estimate"],) = axes.plot(*track.T, ".", color=colour, markersize=1.5)
        if len(doubted := track[~reliable[frames, user]]):
            (handles["not reliable"],) = axes.plot(*doubted.T, "x", color=warning, markersize=3)
        if "position_covariance" in found and len(frames):
            for frame in frames[np.linspace(0, len(frames) - 1, count).astype(int)]:
                shape = _ellipse(positions[frame, user, :2], found["position_covariance"][frame, user, :2, :2], colour)
                handles["95% ellipse"] = axes.add_artist(shape)
        limits = np.array([axes.get_xlim(), axes.get_ylim()])
        middle, span = limits.mean(1), np.ptp(limits, axis=1)
        low, high = (middle + sign * max(*span, LEAST_VIEW) * 0.6 for sign in (-1, 1))
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.set_title(f"User {user}" + (": never reliable" if not len(frames) else ""))
    for unused in panels[users:]:
        unused.set_visible(False)
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def _ellipse(centre: np.ndarray, covariance: np.ndarray, colour: str) -> Ellipse:
    values, vectors = np.linalg.eigh(covariance.astype(float))
    width, height = 2 * np.sqrt(chi2.ppf(0.95, 2) * values.clip(0))
    angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
    return Ellipse((centre[0], centre[1]), width, height, angle=angle, fill=False, edgecolor=colour, linewidth=0.6)
