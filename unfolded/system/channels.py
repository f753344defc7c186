"""The forward model: the channels of the paper's equations `Hr` and `hb`, and their cascade through the RISs.

The simulator, the bounds and the receivers' fits all go through these functions. In a wide band, H and the fields gain
an axis of subcarriers before their own, and T stands for the rows that `band` describes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded.system.geometry.arrays import Array, phasor
from unfolded.system.waveform.band import SPEED_OF_LIGHT, Band, in_parts


@dataclass(frozen=True)
class Paths:
    """Path 0 of each link is its line of sight. Gains hold every scale factor, and refer to element 0 and slot 0.

    A path of H has u at the BS, v there too if the BS is planar, and then (u, v) of the wave's travel at the RIS.
    """

    angles: Tensor  # [B, R, L, 3 or 4] for H, or [B, K, R, L, 2] for users
    gains: Tensor  # [B, R, L] or [B, K, R, L]
    nearness: Tensor | None = None  # [B, K, R, L], of spherical waves
    delays: Tensor | None = None  # in a wide band, in seconds between the arrays' centres, with any clock's offset

    @property
    def sources(self) -> Tensor:
        return coordinates(self.angles, self.nearness)


def coordinates(angles: Tensor, nearness: Tensor | None) -> Tensor:
    """As an `Array` takes them [..., 2 or 3]."""
    return angles if nearness is None else torch.cat([angles, nearness[..., None]], -1)


def ris_bs_channel(paths: Paths, bs: Array, ris: Array, centred: bool = False, band: Band | None = None) -> Tensor:
    """H_r [B, R, M, N], or [B, R, S, M, N]."""
    if band is None or paths.delays is None:
        at_bs = bs.response(paths.angles[..., :-2], centred) * paths.gains[..., None]
        return at_bs.mT @ ris[:, None].response(paths.angles[..., -2:], centred).conj()
    scale, gains = band.scale(paths.angles), paths.gains[..., None] * band.factor(paths.delays)
    at_bs = bs.response(paths.angles[..., :-2], centred, scale) * gains[..., None]
    return at_bs.movedim(2, -1) @ ris[:, None].response(paths.angles[..., -2:], centred, scale).conj().transpose(2, 3)


def user_ris_channel(paths: Paths, ris: Array, band: Band | None = None, centred: bool = False) -> Tensor:
    """h_b [B, K, R, N], or [B, K, R, S, N]: the field of each link's paths on its array."""
    sources, arrays = paths.sources, ris[:, None]
    if band is None or paths.delays is None:
        return (paths.gains[..., None] * arrays.response(sources, centred)).sum(3)
    scale, gains = band.scale(sources), (paths.gains[..., None] * band.factor(paths.delays))[..., None]

    def field(part: slice) -> Tensor:
        return (gains[..., part, :] * arrays.response(sources, centred, scale[part])).sum(3)

    return in_parts(field, len(band), paths.gains.numel() * ris.elements, 3)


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


def straight_delays(bs: Array, ris: Array) -> np.ndarray:
    """Of the same paths [R], in seconds."""
    return np.asarray(np.linalg.norm(bs.centre - ris.centre, axis=-1) / SPEED_OF_LIGHT)


def wrap_path_angles(angles: Tensor, bs: Array, ris: Array) -> Tensor:
    """`Array.wrap` at both ends of paths of H [..., R, L, 3 or 4]."""
    return torch.cat([bs.wrap(angles[..., :-2]), ris[:, None].wrap(angles[..., -2:])], -1)


def block_time(rows: int, like: Tensor, per_slot: int = 1) -> Tensor:
    """t / T of each row [T], counted from the block's middle, where an offset is decoupled from its gain."""
    slots = rows // per_slot
    time = (torch.arange(slots, dtype=like.dtype.to_real(), device=like.device) - (slots - 1) / 2) / slots
    return time if per_slot == 1 else time[:, None].expand(-1, per_slot).flatten()


def rotation(offsets: Tensor, rows: int, centred: bool = True, per_slot: int = 1) -> Tensor:
    """exp(j 2 pi f t / T) [..., T] for `offsets` f [...] in cycles per block, from the middle or from slot 0."""
    time = block_time(rows, offsets, per_slot)
    return phasor(2 * math.pi * offsets[..., None] * (time if centred else time - time[0]))


def rotated(cascades: Tensor, offsets: Tensor | None, centred: bool = True, per_slot: int = 1) -> Tensor:
    """`cascades` [..., T, M] under frequency `offsets` [...], if any. Each slot has `per_slot` rows."""
    if offsets is None:
        return cascades
    return cascades * rotation(offsets, cascades.shape[-2], centred, per_slot)[..., None]


def link_cascades(channel: Tensor, phases: Tensor, incident: Tensor) -> Tensor:
    """H_r diag(theta_t) h for `channel` [B, R, M, N], `phases` [B, R, T, N] and `incident` [B, K, R, N].

    The result is [B, K, R, T, M]. K may stand for any set of incident fields.
    """
    return field_cascades(channel, phases, incident[:, :, :, None])[:, :, :, 0].contiguous()


def field_cascades(channel: Tensor, phases: Tensor, fields: Tensor) -> Tensor:
    """The same for several `fields` [B, K, R, C, N] on each link: [B, K, R, C, T, M], stored with the rows last."""
    if channel.ndim == 4:
        return _by_subcarrier(channel[:, :, None], phases, fields[..., None, :])[..., 0].mT
    return wide_cascades(channel, phases, lambda part: fields[..., part, :], fields.shape[1] * fields.shape[3])


def wide_cascades(channel: Tensor, phases: Tensor, fields_on: Callable[[slice], Tensor], count: int) -> Tensor:
    """`field_cascades` in a wide band. `fields_on` gives each RIS's `count` fields on some of the subcarriers."""

    def cascades(part: slice) -> Tensor:
        return _by_subcarrier(channel[:, :, part], phases, fields_on(part))

    entries = channel[:, :, 0].numel() * min(count, phases.shape[2])
    return in_parts(cascades, channel.shape[2], entries, -1).flatten(-2).mT


def _by_subcarrier(channel: Tensor, phases: Tensor, fields: Tensor) -> Tensor:
    """[B, K, R, C, M, T, S], from `channel` [B, R, S, M, N] and `fields` [B, K, R, C, S, N]."""
    (users, _, count), slots = fields.shape[1:4], phases.shape[2]
    fields = fields.permute(0, 2, 4, 1, 3, 5).flatten(3, 4)  # [B, R, S, K C, N]
    # H joins whichever is smaller, the fields or the phases.
    if slots < users * count:
        cascades = fields @ (channel[..., None, :] * phases[:, :, None, None]).flatten(3, 4).mT
    else:
        cascades = (fields[..., None, :] * channel[:, :, :, None]).flatten(2, 4) @ phases.mT
    return cascades.view(*fields.shape[:3], users, count, -1, slots).permute(0, 3, 1, 4, 5, 6, 2)


def back_project(channel: Tensor, phases: Tensor, values: Tensor) -> Tensor:
    """The adjoint of `link_cascades`: [B, K, R or 1, T, M] to [B, K, R, N], or to [B, K, R, S, N]."""
    if channel.ndim == 4:
        return back_project(channel[:, :, None], phases, values)[:, :, :, 0]
    by_subcarrier = values.unflatten(3, (phases.shape[2], -1)).permute(0, 2, 1, 4, 5, 3)  # [B, R, K, S, M, T]

    def on(part: slice) -> Tensor:
        some = by_subcarrier[:, :, :, part]
        # Conjugating the values, and then the result, spares a copy of the phases.
        by_element = (some.flatten(2, 4).conj() @ phases).unflatten(2, some.shape[2:5])
        return (by_element * channel[:, :, None, part]).sum(4).transpose(1, 2).conj().resolve_conj()

    return in_parts(on, channel.shape[2], values.shape[1] * channel[:, :, 0].numel(), 3)


def transmit(symbols: Tensor, cascade: Tensor) -> Tensor:
    """The noiseless y [B, T, S, M] of `symbols` [B, K, T, S] through `cascade` [B, K, T, M]."""
    return symbols.permute(0, 2, 3, 1) @ cascade.transpose(1, 2)


def despread(symbols: Tensor, y: Tensor) -> Tensor:
    """The adjoint of `transmit`: each user's matched filter over the bands [B, K, T, M]."""
    return torch.einsum("bkts,btsm->bktm", symbols.conj(), y)


def signal_columns(symbols: Tensor, cascades: Tensor) -> Tensor:
    """What each of a user's `cascades` [B, K, n, T, M] adds to y, apart: [B, T, S, M, K n]."""
    return torch.einsum("bkts,bkntm->btsmkn", symbols, cascades).flatten(4)
