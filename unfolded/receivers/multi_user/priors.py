"""What geometry says about a link's direction before its own evidence does."""

import functools

import numpy as np
import torch
from torch import Tensor

from unfolded.system.arrays import Shape, grid_angles, wrap
from unfolded.system.geometry import arrival_angles, arrival_direction

EXCLUDED = -1e9
# Users are taken to be at least a baseline away, evenly in inverse distance.
DISTANCES = 24

Points = tuple[tuple[float, ...], ...]


def hashable(array: np.ndarray | None) -> Points:
    return tuple(map(tuple, np.asarray(array).tolist()))


@functools.lru_cache(maxsize=8)
def region_mask(region: Points, ris_positions: Points, grid: Shape) -> Tensor:
    """[R, G]: the grid points beside some direction of the region."""
    axes = [torch.linspace(low, high, 17, dtype=torch.float64) for low, high in region]
    angles = arrival_angles(torch.cartesian_prod(*axes), torch.tensor(ris_positions))
    steps = wrap(grid_angles(grid, angles) - angles[:, :, None]).abs() * torch.tensor(grid) / 2
    return (steps <= 1).all(-1).any(0)


@functools.lru_cache(maxsize=8)
def _sightings(ris_positions: Points, grid: Shape) -> Tensor:
    """[R, G, DISTANCES, R]: where on each RIS's grid a user would be, if at that distance along that RIS's ray."""
    ris, size = torch.tensor(ris_positions, dtype=torch.float64), torch.tensor(grid)
    baseline = torch.cdist(ris, ris).amax()
    distances = baseline * DISTANCES / (torch.arange(DISTANCES) + 0.5)
    users = ris[:, None, None] - distances[:, None] * arrival_direction(grid_angles(grid, ris))[:, None]
    cell = (arrival_angles(users, ris) * size / 2).round().long() % size
    return cell[..., 0] * grid[1] + cell[..., 1]


def agreement(prob: Tensor, ris_positions: Points, grid: Shape, doubt: Tensor | float) -> Tensor:
    """ln of the support [B, K, R, G] that the other RISs' posteriors lend each direction: their rays must meet.

    `doubt` is the weight of the chance that they do not, because the other RIS sees a reflection or nothing.
    """
    surfaces, points = prob.shape[-2:]
    others = torch.tensor([[other for other in range(surfaces) if other != own] for own in range(surfaces)])
    cells = _sightings(ris_positions, grid) + points * torch.arange(surfaces)
    cells = cells.take_along_dim(others[:, None, None], -1).transpose(2, 3).to(prob.device)
    table = prob.flatten(2).flatten(0, 1).mT
    support = torch.nn.functional.embedding_bag(cells.flatten(0, 2), table.contiguous(), mode="mean")
    return (points * support + doubt).log().unflatten(0, cells.shape[:3]).sum(2).movedim(-1, 0).view_as(prob)
