"""Fits the RISs' poses to the coordinates that they measure of many users, of whom a few are surveyed.

Each user's position and clock are its own parameters. A survey is their prior, and for the others the rays must meet.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.receivers import MultiUserEstimate, Reason
from unfolded.receivers.multi_user.position.locate import in_metres
from unfolded.solvers.linalg import add_diagonal, cholesky, matvec, solve, whiten
from unfolded.system.fitting.shared import SharedFit
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.poses import POSE_SIZE, RANGE, SLOPE, moved, pose_slopes
from unfolded.system.waveform.band import SPEED_OF_LIGHT, wrapped
from unfolded.tensors import cast, epsilon

# The prior standard deviations of a pose change, before the data rescale them, and the groups that share a scale.
POSE_SPREAD = np.array([0.5] * 3 + [math.radians(8)] * 3 + [0.03] * 2 + [0.003, 1.0])
POSE_GROUPS = np.array([0] * 3 + [1] * 3 + [2] * 2 + [3, 4])
# In metres: what is known of a position that was not surveyed.
UNSURVEYED = 1e3
STEPS = 8
# With these, the coordinates themselves are in doubt. The other reasons may only mean that the poses are wrong.
_BADLY_RECEIVED = (Reason.NOT_FINITE, Reason.WEAK_SIGNAL, Reason.AMBIGUOUS, Reason.UNEXPLAINED)


@dataclass(frozen=True)
class Sightings:
    """Of U users, one for each frame and sender, in double precision on the CPU."""

    sources: Tensor  # [U, R, J], with any range in metres
    covariance: Tensor  # [U, R J, R J]
    periods: Tensor  # [U, 1], of the ranges
    positions: Tensor  # [U, 3], the receiver's
    is_clear: Tensor  # [U], well received
    is_heard: Tensor  # [U], received at all

    @classmethod
    def of(cls, estimate: MultiUserEstimate) -> "Sightings":
        assert estimate.reason is not None and estimate._arrival_covariance is not None
        problem, arrivals = estimate._state.problem, estimate._state.arrivals
        covariance = add_diagonal(estimate._arrival_covariance, (epsilon(arrivals) * arrivals).square().flatten(2))
        sources, covariance = in_metres(arrivals.double(), covariance.double(), None, problem)
        periods = torch.ones_like(sources[:, :, 0, :1]) * (1 if problem.periods is None else problem.periods)
        is_bad = torch.stack([estimate.reason == why for why in _BADLY_RECEIVED])
        measured = (sources, covariance, SPEED_OF_LIGHT * periods, estimate.positions)
        fields = (*(x.nan_to_num(0.0) for x in measured), ~is_bad.any(0), ~is_bad[:2].any(0))
        return cast(cls(*(x.flatten(0, 1) for x in fields)), torch.float64, "cpu")


def pose_jacobian(anchors: Anchors, positions: Tensor) -> Tensor:
    """d all coordinates / d all pose changes [U, A J, 10 R], of users at `positions` [U, 3]."""
    which = torch.eye(len(anchors), len(anchors.ris), dtype=positions.dtype)
    return torch.einsum("urjp,ar->uajrp", pose_slopes(anchors, positions[:, None]), which).flatten(3).flatten(1, 2)


@dataclass(frozen=True)
class PoseFit:
    poses: np.ndarray  # [R, 10]
    pose_error: np.ndarray  # [E, R, 10]
    miss: Tensor  # [U], in chi squared: how far each user is from what all the others say
    checks: Tensor  # [U], its degrees of freedom


@dataclass(frozen=True)
class PoseModel:
    """`seen` was received with the poses `told`. `anchors` hold the RISs as they were described."""

    anchors: Anchors
    told: np.ndarray  # [R, 10]
    seen: Sightings
    surveyed: Tensor  # [U, 3], NaN where unknown
    survey_var: Tensor  # [U]

    @property
    def is_surveyed(self) -> Tensor:
        return self.surveyed[:, 0].isfinite()

    def _at(self, poses: np.ndarray) -> Anchors:
        given = self.anchors
        return Anchors(moved(given.ris, poses), None, given.clock_error, given.bs_position, given.assumes_delays)

    def _error(self, anchors: Anchors, poses: np.ndarray, own: Tensor) -> Tensor:
        """The measured coordinates less those of users with their `own` positions and clocks [U, 4]: [U, R, J]."""
        ris, bias = anchors.ris, torch.tensor(poses - self.told)
        error = self.seen.sources - anchors.sight(own[:, :3], own[:, 3:, None])
        error[..., : ris.coordinates] -= bias[:, SLOPE.start :][:, : ris.coordinates]
        error[..., :2] = ris.wrap(error[..., :2])
        if anchors.assumes_delays:
            to_bs = (np.linalg.norm(x.ris.centre - x.bs_position, axis=-1) for x in (anchors, self._at(self.told)))
            error[..., -1] -= torch.tensor(next(to_bs) - next(to_bs))
        if anchors.has_ranges:
            error[..., -1] = wrapped(error[..., -1] - bias[:, RANGE.start], self.seen.periods)
        return error * torch.tensor(anchors.senses)

    def _linearised(self, poses: np.ndarray, own: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's whitened Jacobian [U, rows, 10 R + 4] and residual [U, rows], with the rows of its own prior."""
        anchors, surfaces = self._at(poses), len(poses)
        rows = torch.cat([anchors.slopes(own[:, :3]), self._error(anchors, poses, own)[..., None]], -1).flatten(1, 2)
        rows = whiten(cholesky(self.seen.covariance), torch.cat([pose_jacobian(anchors, own[:, :3]), rows], -1))
        spread = torch.where(self.is_surveyed, self.survey_var.sqrt(), UNSURVEYED)[:, None].expand(-1, 3)
        weights = pad(1 / spread, (0, 1), value=math.sqrt(anchors.clock_precision + UNSURVEYED**-2))
        pull = torch.cat([(self.surveyed - own[:, :3]).nan_to_num(0.0), -own[:, 3:] * (anchors.clock_precision > 0)], 1)
        prior = pad(torch.cat([torch.diag_embed(weights), (weights * pull)[..., None]], -1), (POSE_SIZE * surfaces, 0))
        rows = torch.cat([rows, prior], 1).nan_to_num(0.0, 0.0, 0.0)
        return rows[..., :-1], rows[..., -1]

    def fit(self, is_used: Tensor, is_final: bool = False) -> PoseFit:
        """On the users that `is_used` [U] marks. A final fit leaves what they do not call for at nominal."""
        poses, shared = self.told, self.told.size
        own = pad(torch.where(self.is_surveyed[:, None], self.surveyed, self.seen.positions), (0, 1))
        if self.anchors.has_ranges and self.anchors.clock_error != 0:
            own[:, 3] = self._error(self._at(poses), poses, own)[:, 0, -1]
        wide = spread = torch.tensor(np.tile(POSE_SPREAD, len(poses)))
        for step in range(STEPS):
            jacobian, residual = self._linearised(poses, own)
            information, gradient = jacobian.mT @ jacobian, matvec(jacobian.mT, residual)
            fit, present = SharedFit.of(information[is_used], gradient[is_used], shared), torch.tensor(poses).flatten()
            if is_final and step == STEPS // 2:
                spread = fit.supported(present, wide, torch.tensor(np.tile(POSE_GROUPS, len(poses))))
            move = fit.posterior(present, spread)[0] - present
            pull = gradient[:, shared:] - information[:, shared:, :shared] @ move
            own_move = solve(information[:, shared:, shared:], pull).nan_to_num(0.0)
            # No step takes a user more than half of the way to an RIS, where the angles are anything but linear.
            room = self.anchors.ris.toward(own[:, None, :3]).norm(dim=-1).amin(1, keepdim=True) / 2
            own = own + own_move / (own_move[:, :3].norm(dim=1, keepdim=True) / room).clamp_min(1)
            poses = poses + move.view(poses.shape).numpy()

        # What was left at nominal is still only known to be so within the error of the fit that frees it.
        freed, covariance = fit.posterior(present, wide)
        modes = torch.cat([cholesky(covariance).mT, (freed - present - move)[None]])
        miss, checks = self._misses(
            jacobian, residual - jacobian[..., :shared] @ (freed - present), covariance, is_used
        )
        return PoseFit(poses, modes.view(-1, *poses.shape).numpy(), miss, checks)

    def _misses(self, jacobian: Tensor, residual: Tensor, covariance: Tensor, is_used: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's residual against the poses that the other users alone would give."""
        by_pose, by_own = jacobian.tensor_split([len(covariance)], -1)
        beside_own = torch.linalg.qr(by_own, mode="complete")[0][..., 4:].mT
        by_pose, residual = beside_own @ by_pose, matvec(beside_own, residual)
        leverage = by_pose @ covariance @ by_pose.mT * torch.where(is_used, -1, 1)[:, None, None]
        miss = (residual * solve(add_diagonal(leverage, 1 + 1e-9), residual)).sum(1).nan_to_num(math.inf)
        sensed = int(self.anchors.senses.sum()) - (self.anchors.clock_error == math.inf)
        return miss, (sensed - 3 * ~self.is_surveyed).clamp_min(1)
