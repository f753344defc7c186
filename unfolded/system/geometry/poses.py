"""How an RIS may differ from where it is said to hang, and what that does to a user's coordinates.

A *pose change* has 10 numbers: a shift in metres and a rotation vector in radians, both along x, y and z, and then a
*bias* of each coordinate that the RIS measures. A slope of phase across its elements biases the two angles, a bend
biases the nearness, and a delay that H does not know of biases the range, in metres.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import normalize, pad

from unfolded.support.tensors import constant
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.arrays import Array

SHIFT, ROTATION, SLOPE, BEND, RANGE = slice(0, 3), slice(3, 6), slice(6, 8), slice(8, 9), slice(9, 10)
POSE_SIZE = 10
# In metres and degrees: the largest standard deviations of a survey that an observation may state.
MAX_POSITION_ERROR, MAX_ANGLE_ERROR = 1e3, 45.0


def moved(ris: Array, change: np.ndarray) -> Array:
    """The RISs, shifted and turned about their centres by `change` [R, 6 or more]."""
    axes = ris.axes @ Rotation.from_rotvec(change[:, ROTATION]).as_matrix().swapaxes(1, 2)
    return Array(ris.centre + change[:, SHIFT], ris.shape, axes, ris.spacing, ris.wavelength)


def survey_spread(site: Any) -> np.ndarray:
    """The standard deviations [6] of the shift and the rotation that a scenario or an observation states."""
    return np.repeat([site.ris_position_error or 0.0, math.radians(site.ris_angle_error_deg or 0.0)], 3)


def independent_modes(spread: np.ndarray, surfaces: int) -> np.ndarray:
    """[E, R, 10]: pose changes of which a sum, weighted by unit Gaussians, has the standard deviations `spread`."""
    modes = np.diag(np.tile(np.pad(spread, (0, POSE_SIZE - len(spread))), surfaces))
    return modes[modes.any(1)].reshape(-1, surfaces, POSE_SIZE)


def pose_slopes(anchors: Anchors, points: Tensor) -> Tensor:
    """d coordinates / d pose change [..., R, J, 10], of a user at `points` [..., R or 1, 3] as each RIS sees it."""
    ris, count = anchors.ris, anchors.coordinates
    offsets, by_point = ris.toward(points), ris.sight_slopes(points)
    if anchors.has_ranges:
        by_point = torch.cat([by_point, normalize(offsets, dim=-1)[..., None, :]], -2)
    by_shift = -by_point
    if anchors.assumes_delays:
        from_bs = normalize(constant(ris.centre - anchors.bs_position, points), dim=-1)
        by_shift = by_shift + pad(from_bs[:, None], (0, 0, count - 1, 0))
    # To the RIS, its own rotation looks like the user's the other way round.
    by_rotation = torch.linalg.cross(by_point, offsets[..., None, :].expand_as(by_point))
    by_bias = constant(np.eye(4)[[*range(ris.coordinates), *[3] * anchors.has_ranges]], points)
    slopes = torch.cat([by_shift, by_rotation, by_bias.expand(*by_point.shape[:-1], -1)], -1)
    return slopes * constant(anchors.senses[: len(ris)], points)[..., None]


def pose_covariance(anchors: Anchors, points: Tensor, modes: np.ndarray) -> Tensor:
    """What `modes` [E, R, 10] add to the covariance of all anchors' coordinates [..., A J, A J]."""
    moves = torch.einsum("...rjp,erp->...erj", pose_slopes(anchors, points), constant(modes, points))
    moves = pad(moves, (0, 0, 0, len(anchors) - len(anchors.ris))).flatten(-2)
    return moves.mT @ moves
