"""What geometry says about a link's direction before its own evidence does."""

import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from unfolded.system.arrays import Array, Shape
from unfolded.tensors import cast, constant

EXCLUDED = -1e9
DISTANCES = 24

# A sparse matrix by rows: the columns of its entries, where each row starts, and the entries.
Rows = tuple[Tensor, Tensor, Tensor]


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
        baselines = DISTANCES / (torch.arange(DISTANCES, dtype=torch.float32) + 0.5)
    else:
        # Between walls they may be anywhere, so the steps are even in the parallax.
        baselines = 1 / (math.pi / 2 * (torch.arange(3 * DISTANCES, dtype=torch.float32) + 0.5) / (3 * DISTANCES)).tan()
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
        return (
            torch.from_numpy(csr.indices).long(),
            torch.from_numpy(csr.indptr[:-1]).long(),
            torch.from_numpy(csr.data),
        )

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
