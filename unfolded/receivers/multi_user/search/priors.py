"""What geometry, and any prior on the users' positions, say of a link's direction before its own evidence does."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from unfolded.solvers.linalg import add_diagonal, diagonal
from unfolded.support.tensors import cast, constant, flushed_exp
from unfolded.system.fitting.fitter import Pull
from unfolded.system.frames import MultiUserObservation
from unfolded.system.geometry.arrays import Array, Shape
from unfolded.system.geometry.poses import pose_covariance

EXCLUDED = -1e9
RAY_POINTS = 24

# A sparse matrix by rows: the columns of its entries, where each row starts, and the entries.
Rows = tuple[Tensor, Tensor, Tensor]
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


def region_mask(region: np.ndarray, ris: Array, grid: Shape, device: torch.device) -> Tensor:
    """[R, G]: the grid points beside some direction of the region."""

    def compute() -> Tensor:
        axes = [torch.linspace(low, high, 17, dtype=torch.float64) for low, high in np.asarray(region)]
        angles = ris.sight(torch.cartesian_prod(*axes)[:, None])[..., :2]
        first, second = (steps.abs() <= 1 for steps in grid_steps(ris, grid, angles))
        return (first[..., :, None] & second[..., None, :]).flatten(-2).any(0).to(device)

    return ris.remember(("region", np.asarray(region).tobytes(), grid, device), compute)


def grid_steps(ris: Array, grid: Shape, angles: Tensor) -> list[Tensor]:
    """From `angles` [..., R, 2] to the grid's lines on either axis, in steps: [..., R, G_1] and [..., R, G_2]."""
    turns = angles * ris.tensor("spacing", angles) * ris.tensor("senses", angles)[:, :2]
    gaps = (constant(np.fft.fftfreq(size), angles) - turns[..., axis, None] for axis, size in enumerate(grid))
    return [(gap - gap.round()) * size for gap, size in zip(gaps, grid, strict=True)]


def _sightings(ris: Array, grid: Shape) -> Tensor:
    """[R, G, R - 1, distances]: where on the other RISs' grids a user would be, if that far along this RIS's ray."""
    centres, size = torch.tensor(ris.centre), torch.tensor(grid)
    if ris.is_as_in_paper:
        # Users are taken to be at least a baseline away, evenly in inverse distance.
        baselines = RAY_POINTS / (torch.arange(RAY_POINTS, dtype=torch.float32) + 0.5)
    else:
        # Between walls they may be anywhere, so the steps are even in the parallax.
        steps = torch.arange(3 * RAY_POINTS, dtype=torch.float32) + 0.5
        baselines = 1 / (math.pi / 2 * steps / len(steps)).tan()
    rays = ris[:, None].direction(ris.grid_angles(grid, centres))
    users = centres[:, None, None] + torch.cdist(centres, centres).amax() * baselines[:, None] * rays[:, :, None]
    cell = (ris.sight(users[..., None, :])[..., :2] * torch.tensor(ris.spacing) * size).round().long() % size
    cells = cell[..., 0] * grid[1] + cell[..., 1] + size.prod() * torch.arange(len(ris))
    others = torch.tensor([[other for other in range(len(ris)) if other != own] for own in range(len(ris))])
    return cells.take_along_dim(others[:, None, None], -1).transpose(2, 3).contiguous()


def agreement(prob: Tensor, ris: Array, grid: Shape, disagreement: Tensor | float) -> Tensor:
    """ln of the support [B, K, R, G] that the other RISs' posteriors lend each direction: their rays must meet.

    `disagreement` is the weight of the chance that they do not, because the other RIS sees a reflection or nothing.
    """
    key = ("sightings", grid, prob.dtype, prob.device)
    forward, backward = ris.remember(key, lambda: cast(_sighting_matrices(ris, grid), prob.dtype, prob.device))
    support = _Product.apply(prob.flatten(2).flatten(0, 1).mT, forward, backward)  # [R G (R - 1), B K]
    by_other = (support + disagreement).log().unflatten(0, (*prob.shape[2:], -1))
    return by_other.sum(2).movedim(-1, 0).reshape(prob.shape)


def _sighting_matrices(ris: Array, grid: Shape) -> tuple[Rows, Rows]:
    """The matrix that takes G times the mean over each ray's sightings, and its transpose."""
    cells = _sightings(ris, grid).flatten(0, 2).numpy()
    rows, points = np.arange(len(cells)).repeat(cells.shape[1]), math.prod(grid)
    weights = np.full(cells.size, points / cells.shape[1])
    matrix = sparse.csr_array((weights, (rows, cells.ravel())), shape=(len(cells), len(ris) * points))

    def as_rows(csr: Any) -> Rows:
        columns, starts, entries = map(torch.from_numpy, (csr.indices, csr.indptr[:-1], csr.data))
        return columns.long(), starts.long(), entries

    return as_rows(matrix), as_rows(matrix.T.tocsr())


class _Product(torch.autograd.Function):
    """A fixed sparse matrix times a dense one. With its transpose at hand, the backward pass need not sort."""

    @staticmethod
    def forward(ctx: Any, dense: Tensor, matrix: Rows, transpose: Rows) -> Tensor:
        ctx.matrices, (columns, starts, weights) = (transpose, matrix), matrix
        return embedding_bag(columns, dense.contiguous(), starts, mode="sum", per_sample_weights=weights)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, *ctx.matrices), None, None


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
