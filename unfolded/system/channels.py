"""The channels of the paper's equations `Hr` and `hb`, and their cascade through the RISs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.system.arrays import Shape, line_response, phasor, plane_response, plane_slopes
from unfolded.system.geometry import travel_angles
from unfolded.tensors import constant


@dataclass(frozen=True)
class Paths:
    """Path 0 of each link is its line of sight. Gains hold every scale factor and refer to element 0."""

    angles: Tensor  # [B, R, L, 3] (u at the BS, u and v at the RIS), or [B, K, R, L, 2] for users
    gains: Tensor  # [B, R, L] or [B, K, R, L]


def ris_bs_channel(paths: Paths, antennas: int, shape: Shape, centred: bool = False) -> Tensor:
    """H_r [B, R, M, N]."""
    at_bs = line_response(paths.angles[..., 0], antennas, centred) * paths.gains[..., None]
    return at_bs.mT @ plane_response(paths.angles[..., 1:], shape, centred).conj()


def user_ris_channel(paths: Paths, shape: Shape) -> Tensor:
    """h_b [B, K, R, N]."""
    return (paths.gains[..., None] * plane_response(paths.angles, shape)).sum(-2)


def centre_phasor(angles: Tensor, antennas: int, shape: Shape) -> Tensor:
    """Turns the gain of a path of H, referred to element 0 of both arrays, into one referred to their centres."""
    return phasor((angles * constant([antennas - 1.0, 1 - shape[0], 1 - shape[1]], angles)).sum(-1) * torch.pi / 2)


def link_cascades(channel: Tensor, phases: Tensor, incident: Tensor) -> Tensor:
    """H_r diag(theta_t) h for `channel` [B, R, M, N], `phases` [B, R, T, N] and `incident` [B, K, R, N].

    The result is [B, K, R, T, M]. K may stand for any set of incident fields.
    """
    weighted = (incident.transpose(1, 2)[:, :, :, None] * channel[:, :, None]).flatten(2, 3)
    return (phases @ weighted.mT).unflatten(-1, (incident.shape[1], -1)).permute(0, 3, 1, 2, 4).contiguous()


def sloped_cascades(channel: Tensor, phases: Tensor, angles: Tensor, shape: Shape) -> Tensor:
    """The cascade of each link's path at unit gain, and its derivatives in u and v [B, K, 3 R, T, M]."""
    slopes = 1j * plane_slopes(shape, angles)
    incident = (
        plane_response(angles, shape, centred=True)[:, :, None] * torch.cat([slopes[:1] * 0 + 1, slopes])[:, None]
    )
    cascades = link_cascades(channel, phases, incident.flatten(1, 2))
    return cascades.unflatten(1, (-1, 3)).transpose(2, 3).flatten(2, 3)


def transmit(symbols: Tensor, cascade: Tensor) -> Tensor:
    """The noiseless y [B, T, S, M] of `symbols` [B, K, T, S] through `cascade` [B, K, T, M]."""
    return symbols.permute(0, 2, 3, 1) @ cascade.transpose(1, 2)


def line_of_sight(ris_positions: Tensor, bs_position: Tensor) -> Tensor:
    """The angles [R, 3] of the direct path from each RIS to the BS."""
    return travel_angles(ris_positions, bs_position)[..., [0, 0, 1]]
