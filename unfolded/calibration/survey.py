"""Which surveyed positions, and which of the other users, the fit of the poses can trust."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy.stats import chi2
from torch import Tensor

from unfolded.calibration.geometry import PoseFit, PoseModel
from unfolded.receivers.multi_user.position.locate import OUTLIER_FALSE_ALARM
from unfolded.support.errors import require
from unfolded.support.tensors import as_tensor
from unfolded.system.geometry.poses import SHIFT

# Points count as one line if they stray from it by less than this share of their spread along it.
COLLINEAR = 0.02
# In metres: surveyed points that are closer than this tell no more than one.
SAME_POINT = 0.05
# At most this share of the surveyed points can be found wrong.
MOST_WRONG = 1 / 3
# Where the surveyed points miss by this many times what is stated, in variance, the statement is not believed.
UNDERSTATED = 2.0
MAX_SURVEY_ERROR = 1.0
# In metres. A fit that moves an RIS further has run away, and is then too vague to disagree with any point.
MAX_SHIFT = 10.0
NO_FIT = (
    "The surveyed positions fit no poses of the RISs near those described. Give them in metres, in the axes of "
    "ris_positions and in the order of the frames and users, with NaN and not 0 where a position is unknown."
)


def checked_survey(surveyed: Any, frames: int, users: int) -> Tensor:
    """As rows [B K, 3], in double precision on the CPU."""
    points = as_tensor("surveyed", surveyed).detach()
    require(
        points.shape == (frames, users, 3) and not points.is_complex(),
        f"surveyed must be real and of shape [B={frames}, K={users}, 3], not {list(points.shape)}. "
        "Give NaN for each position that is unknown.",
    )
    points = points.to("cpu", torch.float64).flatten(0, 1)
    is_broken = ~(points.isfinite().all(1) | points.isnan().all(1))
    frame, user = divmod(int(is_broken.int().argmax()), users)
    require(not is_broken.any(), f"surveyed[{frame}, {user}] must be three finite numbers, or NaN three times.")
    require_spread(points[points[:, 0].isfinite()], "surveyed has")
    return points


def require_spread(points: Tensor, subject: str) -> None:
    count = len((points / SAME_POINT).round().unique(dim=0))
    require(
        count >= 3,
        f"{subject} {count} different position{'s' * (count != 1)}, which cannot tell how the whole site is turned. "
        f"Survey at least {3 - count} more, off the line of the others. Six or more across the region are better.",
    )
    require(
        _is_spread(points),
        f"{subject} only positions on one line, which cannot tell how the site is turned about that line. "
        "Survey a point a few metres to its side, or above it.",
    )


def _is_spread(points: Tensor) -> bool:
    if len(points) < 3:
        return False
    along, across = torch.linalg.svdvals(points - points.mean(0))[:2] / math.sqrt(len(points))
    return bool(across > max(COLLINEAR * along, SAME_POINT))


@dataclass(frozen=True)
class Trusted:
    fit: PoseFit
    is_used: Tensor  # [U]
    survey_error: float  # in metres, as stated or else as seen


def trusted_fit(model: PoseModel, is_candidate: Tensor, is_suspect: Tensor, error: float, is_final: bool) -> Trusted:
    """The fit on those candidates [U] who agree with each other. Suspects join once the others are fitted."""
    same_point = model.surveyed.nan_to_num(0.0).unique(dim=0, return_inverse=True)[1]
    # Frames at one point share its error, so together they must count only once.
    repeats = same_point[is_candidate].bincount(minlength=len(same_point))[same_point].clamp_min(1)
    model = replace(model, survey_var=error**2 * repeats.double())
    is_point = is_candidate & model.is_surveyed

    # An outlier bends the fit toward itself and spoils everyone's test, so the worst go first.
    is_core = is_candidate & ~is_suspect
    while (ratio := _over_limit(fit := model.fit(is_core)) * is_core).max() > 1:
        fewer = is_core & (same_point != same_point[ratio.argmax()])
        is_enough = (fewer & is_point).sum() >= (1 - MOST_WRONG) * is_point.sum()
        if not (is_point[ratio.argmax()] and is_enough and _is_spread(model.surveyed[fewer & is_point])):
            fewer = is_core & (is_point | (ratio <= max(float(ratio.max()) / 4, _level(fit, is_core & ~is_point))))
        if (fewer == is_core).all():
            break
        is_core = fewer
    level = torch.where(is_point, _level(fit, is_point), _level(fit, is_candidate & ~is_point))
    is_used = is_candidate & (_over_limit(fit) <= level)
    is_used = is_used if _is_spread(model.surveyed[is_used & is_point]) else is_used | (is_core & is_point)

    fit = model.fit(is_used, is_final)
    while is_final and _level(fit, is_used & is_point) > _by_chance(fit, is_point):
        require(error < MAX_SURVEY_ERROR, NO_FIT)
        error = min(max(2 * error, 1e-3), MAX_SURVEY_ERROR)
        fit = replace(model, survey_var=error**2 * repeats.double()).fit(is_used, is_final)
    require(not is_final or bool((abs(fit.poses[:, SHIFT]) < MAX_SHIFT).all()), NO_FIT)
    widening = math.sqrt(max(_level(fit, is_used & among) for among in (is_point, ~is_point)))
    return Trusted(replace(fit, pose_error=fit.pose_error * widening), is_used, error)


def _over_limit(fit: PoseFit) -> Tensor:
    return fit.miss.clamp_max(1e30) / torch.tensor(chi2.isf(OUTLIER_FALSE_ALARM, fit.checks))


def _level(fit: PoseFit, among: Tensor) -> float:
    """How many times the stated variance the typical user misses by, and at least 1."""
    return max(float((fit.miss / torch.tensor(chi2.median(fit.checks)))[among].median().nan_to_num(1.0)), 1.0)


def _by_chance(fit: PoseFit, among: Tensor) -> float:
    """A `_level` that chance seldom exceeds. A median is about as steady as the mean of half as many."""
    freedom = float(fit.checks[among].sum()) / 2
    return max(float(chi2.isf(0.01, freedom)) / freedom, UNDERSTATED)
