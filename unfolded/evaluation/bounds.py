"""Cramér-Rao bounds with the gains unknown and the symbols known. They are computed in double precision.

Direct paths and frequency offsets are unknown too, in frames that have them. A direct path is free at every antenna.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.receivers.fixed_site.atoms import Atoms, parameter_root, without_direct
from unfolded.receivers.multi_user.assess import coordinate_blocks
from unfolded.receivers.multi_user.locate import can_locate
from unfolded.receivers.multi_user.weights import DiagonalWeights
from unfolded.receivers.nuisance import Subspace, sent_columns
from unfolded.solvers.linalg import inverse, matvec
from unfolded.system.arrays import Array, phasor
from unfolded.system.channels import block_time, centre_phasor, rotated, rotation, sloped_cascades
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation, MultiUserTruth, Truth
from unfolded.tensors import abs2, cast, one_if_zero


@dataclass(frozen=True)
class MultiUserBound:
    angle_covariance: Tensor  # [B, K, 2 R, 2 R], each link's angles being free; zero for one that a line lacks
    position_covariance: Tensor  # [B, K, 3, 3]
    offset_variance: Tensor | None = None  # [B, K, R], in frames with frequency offsets
    _source_covariance: Tensor | None = None  # [B, K, R J, R J], of the angles and any nearness

    @property
    def position_error(self) -> Tensor:
        """The least root mean square error of each user [B, K], in metres."""
        return self.position_covariance.diagonal(dim1=-2, dim2=-1).sum(-1).sqrt()


def multi_user_bound(observation: MultiUserObservation, truth: MultiUserTruth) -> MultiUserBound:
    """For the true H and each link's line of sight. Any other path counts as known."""
    observation, truth = cast((observation, truth), torch.complex128)
    ris, noise, (_, users, surfaces, _) = (
        observation.ris,
        truth.noise_var[:, None, None, None],
        truth.user_paths.gains.shape,
    )
    covariance = _link_covariance(observation, truth, ris)
    sensed = ris.tensor("senses", covariance)[:, :2].flatten()
    angle_covariance = noise * coordinate_blocks(covariance, users, surfaces, 2) * sensed * sensed[:, None]
    variance = covariance.diagonal(dim1=1, dim2=2).unflatten(1, (users, surfaces, -1))
    offset_variance = None if truth.frequency_offset is None else noise[..., 0] * variance[..., -1]
    of_user = noise * coordinate_blocks(covariance, users, surfaces, ris.coordinates)
    if not can_locate(ris):
        return MultiUserBound(angle_covariance, noise.new_full((len(noise), users, 3, 3), math.inf), offset_variance)

    kept, by_link = slice(2, 2 + ris.coordinates), (users * surfaces, variance.shape[-1])
    of_sources = covariance.view(-1, *by_link, *by_link)[:, :, kept, :, kept].flatten(3).flatten(1, 2)
    information = inverse(of_sources).view(len(noise), users, surfaces * ris.coordinates, users, -1)
    is_seen = ris.tensor("senses", covariance) * (truth.user_paths.gains[..., :1] != 0)
    jacobian = (ris.sight_slopes(truth.positions[..., None, :]) * is_seen[..., None]).flatten(2, 3)
    joint = torch.einsum("bkax,bkajc,bjcy->bkxjy", jacobian, information, jacobian)
    blocks = inverse(joint.flatten(3).flatten(1, 2)).view_as(joint).diagonal(dim1=1, dim2=3).movedim(-1, 1)
    is_hidden = (is_seen.sum((2, 3)) < 3)[..., None, None]
    return MultiUserBound(angle_covariance, (noise * blocks).masked_fill(is_hidden, math.inf), offset_variance, of_user)


def _link_covariance(observation: MultiUserObservation, truth: MultiUserTruth, ris: Array) -> Tensor:
    """Of every link's gain, coordinates and any offset, in unit noise [B, K R n, K R n]."""
    sources, offsets, slots = truth.user_paths.sources[..., 0, :], truth.frequency_offset, observation.y.shape[1]
    gains = truth.user_paths.gains[..., 0] * phasor(ris.centre_phase(sources))
    cascades = sloped_cascades(truth.ris_bs_channel, truth.ris_phases, ris, sources, offsets)
    if offsets is not None:
        gains = gains * rotation(offsets, slots)[..., 0].conj()
    unknown, (users, surfaces) = None, gains.shape[1:]
    if (direct := truth.direct_channel) is not None:
        turning = torch.zeros_like(direct.real[..., 0]) if truth.direct_offset is None else truth.direct_offset
        shapes = rotation(turning, slots, centred=False)
        unknown = Subspace.of(sent_columns(shapes[:, None], truth.symbols))
        if truth.direct_offset is not None:
            # As one more link of each user, whose only parameter is its offset.
            slope = 2j * math.pi * (block_time(slots, direct) * shapes)[..., None] * direct[:, :, None]
            link = torch.nn.functional.pad(slope[:, :, None, None], (0, 0, 0, 0, cascades.shape[3] - 1, 0))
            cascades, gains = torch.cat([cascades, link], 2), torch.nn.functional.pad(gains, (0, 1), value=1.0)
    fit = DiagonalWeights.equal(observation.y).fit(cascades, truth.symbols, observation.y, unknown)
    covariance = inverse(2 * fit.normal_matrix(gains.flatten(1)))
    by_link = covariance.unflatten(2, (users, gains.shape[2], -1)).unflatten(1, (users, gains.shape[2], -1))
    return by_link[:, :, :surfaces, :, :, :surfaces].flatten(4).flatten(1, 3)


@dataclass(frozen=True)
class FixedSiteBound:
    channel_nmse: Tensor  # [B], the least E||H - estimate||^2 over ||H||^2
    angle_variance: Tensor  # [B, R, L, 3 or 4]; zero for the lines of sight


def fixed_site_bound(observation: FixedSiteObservation, truth: Truth) -> FixedSiteBound:
    """With the number of paths and the lines of sight's angles known."""
    observation, truth = cast((observation, truth), torch.complex128)
    lit, angles = observation.site_ris_channel[:, :, None] * truth.ris_phases, truth.ris_bs_paths.angles
    atoms = Atoms(lit, observation.bs, observation.ris.for_plane_waves())
    gains = truth.ris_bs_paths.gains * centre_phasor(angles, atoms.bs, atoms.ris)
    direct = None if truth.direct_channel is None else torch.ones_like(truth.noise_var)

    # What a unit of the carrier's offset adds to y, once the offset itself is undone.
    time, offset = block_time(lit.shape[2], lit), truth.frequency_offset
    still = rotated(truth.cascade, None if offset is None else -offset, centred=False)
    slope = 2j * math.pi * ((time - time[0]) * truth.symbols)[..., None] * still
    slope = slope if direct is None else without_direct(slope.mT, truth.symbols, direct).mT

    fit = atoms.fit(angles, gains != 0, truth.symbols, slope, direct=direct)
    root = parameter_root(fit, gains, truth.noise_var)
    if offset is not None:
        # One more mode: the offset's error, and what the paths' parameters do to make up for it.
        coupling, unit = fit.matched_by_parameter(gains.flatten(1)), parameter_root(fit, gains, 2 + 0 * offset)
        pull = matvec(unit.mT @ unit, coupling)
        left = abs2(slope).sum((1, 2)) - (coupling * pull).sum(1)
        root = torch.cat([root, (pull * (truth.noise_var / one_if_zero(2 * left)).sqrt()[:, None])[:, None]], 1)
    error = abs2(atoms.channel_modes(angles, gains, root)).sum((1, 2, 3, 4))
    variance = root.square().sum(1).view(*gains.shape, -1)[..., 2:]
    return FixedSiteBound(error / abs2(truth.ris_bs_channel).sum((1, 2, 3)), variance)
