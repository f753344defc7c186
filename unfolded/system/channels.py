"""The forward model: the channels of the paper's equations `Hr` and `hb`, and their cascade through the RISs.

The simulator, the bounds and the receivers' fits all go through these functions.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.system.arrays import Array, phasor


@dataclass(frozen=True)
class Paths:
    """Path 0 of each link is its line of sight. Gains hold every scale factor, and refer to element 0 and slot 0.

    A path of H has u at the BS, v there too if the BS is planar, and then (u, v) of the wave's travel at the RIS.
    """

    angles: Tensor  # [B, R, L, 3 or 4] for H, or [B, K, R, L, 2] for users
    gains: Tensor  # [B, R, L] or [B, K, R, L]
    nearness: Tensor | None = None  # [B, K, R, L], of spherical waves

    @property
    def sources(self) -> Tensor:
        return coordinates(self.angles, self.nearness)


def coordinates(angles: Tensor, nearness: Tensor | None) -> Tensor:
    """As an `Array` takes them [..., 2 or 3]."""
    return angles if nearness is None else torch.cat([angles, nearness[..., None]], -1)


def ris_bs_channel(paths: Paths, bs: Array, ris: Array, centred: bool = False) -> Tensor:
    """H_r [B, R, M, N]."""
    at_bs = bs.response(paths.angles[..., :-2], centred) * paths.gains[..., None]
    return at_bs.mT @ ris[:, None].response(paths.angles[..., -2:], centred).conj()


def user_ris_channel(paths: Paths, ris: Array) -> Tensor:
    """h_b [B, K, R, N]."""
    return (paths.gains[..., None] * ris[:, None].response(paths.sources, centred=False)).sum(-2)


def centre_phasor(angles: Tensor, bs: Array, ris: Array) -> Tensor:
    """Turns the gain of a path of H, referred to element 0 of both arrays, into one referred to their centres."""
    return phasor(bs.centre_phase(angles[..., :-2]) - ris[:, None].centre_phase(angles[..., -2:]))


def path_angles(at_bs: Tensor, leaving_ris: Tensor, bs: Array, ris: Array) -> Tensor:
    """Of paths of H [R, L, 3 or 4], from the unit vectors [R, L, 3] that point along them from either end."""
    return torch.cat([bs.angles_along(at_bs)[..., : bs.angle_count], ris[:, None].angles_along(-leaving_ris)], -1)


def line_of_sight(bs: Array, ris: Array) -> Tensor:
    """The angles [R, 3 or 4] of the straight path from each RIS to the BS."""
    offset = torch.tensor(bs.centre - ris.centre)[:, None]
    leaving = offset / offset.norm(dim=-1, keepdim=True)
    return path_angles(-leaving, leaving, bs, ris)[:, 0]


def wrap_path_angles(angles: Tensor, bs: Array, ris: Array) -> Tensor:
    """`Array.wrap` at both ends of paths of H [..., R, L, 3 or 4]."""
    return torch.cat([bs.wrap(angles[..., :-2]), ris[:, None].wrap(angles[..., -2:])], -1)


def block_time(slots: int, like: Tensor) -> Tensor:
    """t / T of each slot [T], counted from the block's middle, where an offset is decoupled from its gain."""
    return (torch.arange(slots, dtype=like.dtype.to_real(), device=like.device) - (slots - 1) / 2) / slots


def rotation(offsets: Tensor, slots: int, centred: bool = True) -> Tensor:
    """exp(j 2 pi f t / T) [..., T] for `offsets` f [...] in cycles per block, from the middle or from slot 0."""
    time = block_time(slots, offsets)
    return phasor(2 * math.pi * offsets[..., None] * (time if centred else time - time[0]))


def rotated(cascades: Tensor, offsets: Tensor | None, centred: bool = True) -> Tensor:
    """`cascades` [..., T, M] under frequency `offsets` [...], if any."""
    return cascades if offsets is None else cascades * rotation(offsets, cascades.shape[-2], centred)[..., None]


def link_cascades(channel: Tensor, phases: Tensor, incident: Tensor) -> Tensor:
    """H_r diag(theta_t) h for `channel` [B, R, M, N], `phases` [B, R, T, N] and `incident` [B, K, R, N].

    The result is [B, K, R, T, M]. K may stand for any set of incident fields.
    """
    return field_cascades(channel, phases, incident[:, :, :, None])[:, :, :, 0].contiguous()


def field_cascades(channel: Tensor, phases: Tensor, fields: Tensor) -> Tensor:
    """The same for several `fields` [B, K, R, C, N] on each link: [B, K, R, C, T, M], stored with the slots last."""
    (users, _, count), slots = fields.shape[1:4], phases.shape[2]
    fields = fields.transpose(1, 2).flatten(2, 3)  # [B, R, K C, N]
    # H joins whichever is smaller, the fields or the phases.
    if slots < users * count:
        cascades = fields @ (channel[:, :, :, None] * phases[:, :, None]).flatten(2, 3).mT
    else:
        cascades = (fields[:, :, :, None] * channel[:, :, None]).flatten(2, 3) @ phases.mT
    return cascades.view(*fields.shape[:2], users, count, -1, slots).transpose(1, 2).mT


def transmit(symbols: Tensor, cascade: Tensor) -> Tensor:
    """The noiseless y [B, T, S, M] of `symbols` [B, K, T, S] through `cascade` [B, K, T, M]."""
    return symbols.permute(0, 2, 3, 1) @ cascade.transpose(1, 2)


def signal_columns(symbols: Tensor, cascades: Tensor) -> Tensor:
    """What each of a user's `cascades` [B, K, n, T, M] adds to y, apart: [B, T, S, M, K n]."""
    return torch.einsum("bkts,bkntm->btsmkn", symbols, cascades).flatten(4)
