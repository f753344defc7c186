"""What every design knows: points that stand for the users' region, the modes of H, and the bound that phases give."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded.solvers.linalg import add_diagonal, diagonal, inverse, left_singular
from unfolded.support.tensors import cast, one_if_zero, rms
from unfolded.system.geometry.arrays import Array, shared_array
from unfolded.system.geometry.layout import as_tuples, spread_points
from unfolded.system.scenario import Scenario

POINTS_PER_BEAM, LEAST_POINTS, MOST_POINTS = 8, 128, 1024
# A design steers only this many of H's strongest modes.
MODES = 4

Limits = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Region:
    """P points, as each RIS sees them."""

    ris: Array
    beams: float  # how many of an RIS's beams the region fills, as a mean over the RISs
    sources: Tensor  # [R, P, J]
    fields: Tensor  # [R, P, 1 + J, N]: the response, and its slopes
    jacobian: Tensor  # [R, P, J, 3], of the coordinates in the position, times the link's amplitude

    @classmethod
    def of(cls, scenario: Scenario, like: Tensor) -> "Region":
        ris = scenario.ris
        layout = (as_tuples(x) for x in (ris.centre, ris.shape, ris.axes, ris.spacing))
        key = (shared_array(*layout, ris.wavelength), scenario.user_region, scenario.path_loss == "free_space")
        return _region(*key, like.dtype, like.device)

    def position_covariance(self, information: Tensor) -> Tensor:
        """[..., P, 3, 3], from each link's `information` on its coordinates [..., R, P, J, J]."""
        total = (self.jacobian.mT @ information @ self.jacobian).sum(-4)
        # Where the RISs cannot locate, this leaves the directions that they can tell to count.
        return inverse(add_diagonal(total, (1e-6 if self.ris.can_locate else 1e-2) * diagonal(total).mean(-1, True)))


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _region(ris: Array, limits: Limits, has_path_loss: bool, dtype: torch.dtype, device: torch.device) -> Region:
    many = ris.sight(spread_points(limits, 4 * MOST_POINTS)[:, None])[..., :2]
    halves = (2 * many / ris.tensor("beamwidth", many)[:, :2]).floor().transpose(0, 1)
    beams = float(np.mean([len(cells.unique(dim=0)) / 4 for cells in halves]))
    points = spread_points(limits, int(np.clip(POINTS_PER_BEAM * beams, LEAST_POINTS, MOST_POINTS)))[:, None]
    sources, distance = ris.sight(points), ris.toward(points).norm(dim=-1)
    amplitude = (distance.mean() / distance if has_path_loss else distance**0) * ris.faces(ris.toward(points))
    jacobian = ris.sight_slopes(points) * (ris.tensor("senses", points) * amplitude[..., None])[..., None]
    by_ris = (x.transpose(0, 1).contiguous() for x in (sources, ris.sloped_response(sources), jacobian))
    return cast(Region(ris, beams, *by_ris), dtype, device)


def at_carrier(channel: Tensor) -> Tensor:
    """H [B, R, M, N]. An RIS applies one phase to all of any subcarriers, so the middle one stands for them."""
    return channel if channel.ndim == 4 else channel[:, :, channel.shape[2] // 2]


def modes_of(channel: Tensor) -> Tensor:
    """[B, R, D, N]: what H [B, R, M, N] does along its strongest directions, at unit mean power per element."""
    channel = channel / rms(channel.detach(), 3)[:, None, None, None] / channel.shape[2] ** 0.5
    rows = left_singular(channel)[0][..., :MODES].mH @ channel
    # A singular vector's phase is arbitrary, and a design must not depend on it.
    return rows * unit(rows[..., :1].detach()).conj()


def unit(values: Tensor) -> Tensor:
    """Of modulus one, and 1 in place of 0."""
    return values.masked_fill(values.logical_not(), 1).sgn()


def log_bound(region: Region, modes: Tensor, phases: Tensor) -> Tensor:
    """ln of a lone user's position bound at each point [B, P], up to a constant, under `phases` [B, R, T, N]."""
    fields = region.fields.flatten(1, 2)
    if modes.shape[2] * phases.shape[2] > phases.shape[3]:
        seen = ((modes.mH @ modes) * (phases.mH @ phases)).mT
        products = region.fields.conj() @ (fields @ seen).unflatten(2, region.fields.shape[1:3]).mT
    else:
        rows = (modes[:, :, :, None] * phases[:, :, None]).flatten(2, 3)  # [B, R, D T, N]
        cascades = (fields @ rows.mT).unflatten(2, region.fields.shape[1:3])
        products = cascades.conj() @ cascades.mT
    # The gain is unknown, so only the part of a slope counts that the response itself cannot make up for.
    along = products[..., 1:, :1] * products[..., :1, 1:] / one_if_zero(products[..., :1, :1].real)
    information = (products[..., 1:, 1:] - along).real / phases.shape[2]
    return diagonal(region.position_covariance(information)).sum(-1).log() / 2
