"""Fits the RISs' poses to the coordinates that they measure of many users, of whom a few are surveyed.

Each user's position and clock are its own parameters. A survey is their prior, and for the others the rays must meet.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.receivers.multi_user.position.triangulate import Sightings, triangulate, unknowns_at
from unfolded.solvers.linalg import add_diagonal, cholesky, matvec, solve, whiten
from unfolded.system.fitting.shared import SharedFit
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.poses import POSE_SIZE, RANGE, SLOPE, moved, pose_slopes
from unfolded.system.waveform.band import wrapped

# The prior standard deviations of a pose change, before the data rescale them, and the groups that share a scale.
POSE_SPREAD = np.array([0.5] * 3 + [math.radians(8)] * 3 + [0.03] * 2 + [0.003, 1.0])
POSE_GROUPS = np.array([0] * 3 + [1] * 3 + [2] * 2 + [3, 4])
# In metres: what is known of a position that was not surveyed.
UNSURVEYED = 1e3
POSE_STEPS = 8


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
    seen: Sightings  # of U users, one for each frame and sender, in double precision on the CPU
    located: Tensor  # [U, 3], where the receiver put them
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
        error = self.seen.values - anchors.sight(own[:, :3], own[:, 3:, None])
        error[..., : ris.coordinates] -= bias[:, SLOPE.start :][:, : ris.coordinates]
        error[..., :2] = ris.wrap(error[..., :2])
        if anchors.assumes_delays:
            to_bs = (np.linalg.norm(x.ris.centre - x.bs_position, axis=-1) for x in (anchors, self._at(self.told)))
            error[..., -1] -= torch.tensor(next(to_bs) - next(to_bs))
        if anchors.has_ranges:
            error[..., -1] = wrapped(error[..., -1] - bias[:, RANGE.start], self.seen.periods)
        return error * torch.tensor(anchors.senses)

    def _relocated(self, poses: np.ndarray, own: Tensor) -> Tensor:
        """The users' positions and clocks [U, 4] that suit these `poses` and the survey, from their `own` so far."""
        anchors = self._at(poses)
        positions, clock = own.split(3, 1)
        # Without the poses' biases, and at the aliases nearest to those so far.
        seen = replace(self.seen, values=anchors.sight(positions, clock[..., None]) + self._error(anchors, poses, own))
        variance = torch.where(self.is_surveyed, self.survey_var, UNSURVEYED**2)[:, None].expand(-1, 3)
        prior = torch.where(self.is_surveyed[:, None], self.surveyed, positions), torch.diag_embed(variance)
        fix = triangulate(seen, anchors, prior, unknowns_at(positions, anchors, clock), steps=1)
        return torch.where(fix.chi2.isfinite()[:, None], torch.cat([fix.positions, fix.clock], 1), own)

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
        own = pad(torch.where(self.is_surveyed[:, None], self.surveyed, self.located), (0, 1))
        if self.anchors.has_ranges and self.anchors.clock_error != 0:
            own[:, 3] = self._error(self._at(poses), poses, own)[:, 0, -1]
        wide = spread = torch.tensor(np.tile(POSE_SPREAD, len(poses)))
        for step in range(POSE_STEPS):
            jacobian, residual = self._linearised(poses, own)
            information, gradient = jacobian.mT @ jacobian, matvec(jacobian.mT, residual)
            fit, present = SharedFit.of(information[is_used], gradient[is_used], shared), torch.tensor(poses).flatten()
            if is_final and step == POSE_STEPS // 2:
                spread = fit.supported(present, wide, torch.tensor(np.tile(POSE_GROUPS, len(poses))))
            move = fit.posterior(present, spread)[0] - present
            poses = poses + move.view(poses.shape).numpy()
            own = self._relocated(poses, own)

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
        return miss, (self.anchors.checks + 3 * self.is_surveyed).clamp_min(1)
