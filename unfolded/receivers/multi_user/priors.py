"""What geometry says about a link's direction before its own evidence does."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded.system.arrays import Array, Shape

EXCLUDED = -1e9
DISTANCES = 24


def region_mask(region: np.ndarray, ris: Array, grid: Shape, device: torch.device) -> Tensor:
    """[R, G]: the grid points beside some direction of the region."""

    def compute() -> Tensor:
        axes = [torch.linspace(low, high, 17, dtype=torch.float64) for low, high in np.asarray(region)]
        angles = ris.sight(torch.cartesian_prod(*axes)[:, None])[..., None, :2]
        return (grid_steps(ris, grid, angles).abs() <= 1).all(-1).any(0).to(device)

    return ris.remember(("region", np.asarray(region).tobytes(), grid, device), compute)


def grid_steps(ris: Array, grid: Shape, angles: Tensor) -> Tensor:
    """From `angles` [..., R, 1, 2] to each grid point [..., R, G, 2], in steps of the grid."""
    each = ris[:, None]
    per_angle = angles.new_tensor(grid) * each.tensor("spacing", angles) * each.tensor("senses", angles)[..., :2]
    return each.wrap(ris.grid_angles(grid, angles) - angles) * per_angle


def _sightings(ris: Array, grid: Shape) -> Tensor:
    """[R, G, R - 1, distances]: where on the other RISs' grids a user would be, if that far along this RIS's ray."""
    centres, size = torch.tensor(ris.centre), torch.tensor(grid)
    if ris.is_as_in_paper:
        # Users are taken to be at least a baseline away, evenly in inverse distance.
        baselines = DISTANCES / (torch.arange(DISTANCES) + 0.5)
    else:
        # Between walls they may be anywhere, so the steps are even in the parallax.
        baselines = 1 / (math.pi / 2 * (torch.arange(3 * DISTANCES) + 0.5) / (3 * DISTANCES)).tan()
    rays = ris[:, None].direction(ris.grid_angles(grid, centres))
    users = centres[:, None, None] + torch.cdist(centres, centres).amax() * baselines[:, None] * rays[:, :, None]
    cell = (ris.sight(users[..., None, :])[..., :2] * torch.tensor(ris.spacing) * size).round().long() % size
    cells = cell[..., 0] * grid[1] + cell[..., 1] + size.prod() * torch.arange(len(ris))
    others = torch.tensor([[other for other in range(len(ris)) if other != own] for own in range(len(ris))])
    return cells.take_along_dim(others[:, None, None], -1).transpose(2, 3).contiguous()


def agreement(prob: Tensor, ris: Array, grid: Shape, doubt: Tensor | float) -> Tensor:
    """ln of the support [B, K, R, G] that the other RISs' posteriors lend each direction: their rays must meet.

    `doubt` is the weight of the chance that they do not, because the other RIS sees a reflection or nothing.
    """
    cells = ris.remember(("sightings", grid, prob.device), lambda: _sightings(ris, grid).to(prob.device))
    table = prob.flatten(2).flatten(0, 1).mT
    support = torch.nn.functional.embedding_bag(cells.flatten(0, 2), table.contiguous(), mode="mean")
    return (prob.shape[-1] * support + doubt).log().unflatten(0, cells.shape[:3]).sum(2).movedim(-1, 0).view_as(prob)
