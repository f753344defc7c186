"""What a prior on the users' positions says of their lines of sight. It guides the search, and steadies the fit."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.solvers.linalg import add_diagonal, diagonal
from unfolded.system.arrays import Array
from unfolded.system.fitting.fitter import Pull
from unfolded.system.frames import MultiUserObservation
from unfolded.system.poses import pose_covariance
from unfolded.tensors import cast, flushed_exp

# In beamwidths: the rounds take no prior to be sharper. Only the last step, which tests it, gives it its full weight.
LEAST_SPREAD = 0.02
# In beamwidths: how far from its path the search's best grid point lies.
GRID_SPREAD = 0.15
# That a prior is right.
ODDS = 100.0
# In a few slots, a wrong grid point can fit better than the one beside the path, by far more than any odds. So it must
# explain this share more than the directions that are near: those with at least that share of the prior's peak.
ALLOWANCE, NEAR = 0.3, 0.05
# In the fit a prior has Student's tails, so one that is wrong lets go.
DEGREES_OF_FREEDOM = 4.0


@dataclass(frozen=True)
class Expected:
    """The prior. A user without one has finite values that nothing reads."""

    is_given: Tensor  # [B, K]
    positions: Tensor  # [B, K, 3], in double precision
    covariance: Tensor  # [B, K, 3, 3], likewise
    sources: Tensor  # [B, K, R, J], the angles and any nearness
    variance: Tensor  # of those

    @classmethod
    def of(cls, observation: MultiUserObservation) -> "Expected | None":
        if observation.prior_positions is None or observation.prior_covariance is None:
            return None
        ris, y = observation.ris, observation.y
        given = (observation.prior_positions.detach(), observation.prior_covariance.detach())
        positions, covariance = (x.to(y.device, torch.float64) for x in given)
        is_given = ris.faces(ris.toward(positions[..., None, :])).all(-1) & positions.isfinite().all(-1)
        in_front = ris.tensor("centre", positions)[0] + ris.tensor("frame", positions)[0, 2]
        positions = torch.where(is_given[..., None], positions, in_front)
        covariance = torch.where(is_given[..., None, None], covariance, add_diagonal(torch.zeros_like(covariance), 1))

        slopes = ris.sight_slopes(positions[..., None, :])  # [B, K, R, J, 3]
        variance = ((slopes @ covariance[:, :, None]) * slopes).sum(-1)
        if (modes := observation.pose_modes) is not None:
            of_poses = diagonal(pose_covariance(observation.anchors, positions[..., None, :], modes))
            of_poses = of_poses.unflatten(2, (len(observation.anchors), -1))
            variance = variance + of_poses[:, :, : len(ris), : ris.coordinates]
        variance = variance + (LEAST_SPREAD * ris.tensor("beamwidth", variance)).square()
        return cls(is_given, positions, covariance, *cast((ris.sight(positions[..., None, :]), variance), y.dtype))

    def log_prior(self, points: Tensor, score: Tensor, ris: Array) -> Tensor:
        """Of the directions `points` [..., R, G, 2], which explain `score` [B, K, R, G], over that of any direction."""
        spread = (self.variance + (GRID_SPREAD * ris.tensor("beamwidth", points)).square())[..., None, :2]
        gaps = ris[:, None].wrap(points - self.sources[..., None, :2]) * ris.tensor("senses", points)[:, None, :2]
        density = flushed_exp(-(gaps.square() / spread).sum(-1) / 2)
        is_near = density > NEAR * density.amax(-1, keepdim=True)
        allowance = is_near * ALLOWANCE * score.detach().amax(-1, keepdim=True)
        return ((ODDS * density / density.mean(-1, keepdim=True)).log1p() + allowance) * self.is_given[..., None, None]

    def nearer(self, found: Tensor, is_same: Tensor, ris: Array) -> Tensor:
        """The search's grid points `found` [B, K, R, J], weighed with the prior where that is for the same path."""
        grid_var = (GRID_SPREAD * ris.tensor("beamwidth", found)).square()
        share = (is_same & self.is_given[..., None])[..., None] * grid_var / (grid_var + self.variance)
        return found + share * self._way_from(found, ris)

    def pull(self, parameters: Tensor, ris: Array) -> Pull:
        """On each link's first path, of all `parameters` [B, K, R, P, J or more]."""
        way = self._way_from(parameters[:, :, :, 0, : ris.coordinates].detach(), ris)
        surplus = (way.square() / self.variance).sum(-1, keepdim=True) / DEGREES_OF_FREEDOM
        weight = self.is_given[..., None, None] / (2 * self.variance * (1 + surplus))
        room = (0, parameters.shape[-1] - ris.coordinates, 0, parameters.shape[3] - 1)
        return Pull(*(pad(x[:, :, :, None], room).flatten(1, 3) for x in (weight, way)))

    def _way_from(self, sources: Tensor, ris: Array) -> Tensor:
        way = self.sources - sources
        return torch.cat([ris.wrap(way[..., :2]), way[..., 2:]], -1) * ris.tensor("senses", way)
