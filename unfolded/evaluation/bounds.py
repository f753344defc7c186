"""Cramér-Rao bounds with the gains unknown and the symbols known. They are computed in double precision."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.receivers.fixed_site.atoms import Atoms, channel_modes, parameter_root
from unfolded.receivers.multi_user.assess import user_angle_blocks
from unfolded.receivers.multi_user.weights import DiagonalWeights
from unfolded.solvers.linalg import inverse
from unfolded.system.arrays import plane_response
from unfolded.system.channels import centre_phasor, sloped_cascades
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation, MultiUserTruth, Truth
from unfolded.system.geometry import arrival_jacobian
from unfolded.tensors import abs2, cast, constant


@dataclass(frozen=True)
class MultiUserBound:
    angle_covariance: Tensor  # [B, K, 2 R, 2 R], each link's angles being free
    position_covariance: Tensor  # [B, K, 3, 3]

    @property
    def position_error(self) -> Tensor:
        """The least root mean square error of each user [B, K], in metres."""
        return self.position_covariance.diagonal(dim1=-2, dim2=-1).sum(-1).sqrt()


def multi_user_bound(observation: MultiUserObservation, truth: MultiUserTruth) -> MultiUserBound:
    """For the true H and each link's line of sight. Any other path counts as known."""
    observation, truth = cast((observation, truth), torch.complex128)
    angles, gains = truth.user_paths.angles[..., 0, :], truth.user_paths.gains[..., 0]
    frames, users, surfaces = gains.shape
    gains = gains / plane_response(angles, observation.ris_shape, centred=True)[..., 0]
    cascades = sloped_cascades(truth.ris_bs_channel, truth.ris_phases, angles, observation.ris_shape)
    fit = DiagonalWeights.equal(observation.y).fit(cascades, truth.symbols, observation.y)
    information = 2 * fit.normal_matrix(gains.flatten(1))
    noise = truth.noise_var[:, None, None, None]
    covariance = inverse(information)
    angle_covariance = noise * user_angle_blocks(covariance, users)
    if surfaces == 1:
        return MultiUserBound(angle_covariance, angles.new_full((frames, users, 3, 3), math.inf))

    by_link = covariance.view(frames, users * surfaces, 4, users * surfaces, 4)[:, :, 2:, :, 2:]
    angle_information = inverse(by_link.flatten(3).flatten(1, 2)).view(frames, users, 2 * surfaces, users, -1)
    jacobian = arrival_jacobian(truth.positions, constant(observation.ris_positions, angles))
    joint = torch.einsum("bkax,bkajc,bjcy->bkxjy", jacobian, angle_information, jacobian)
    blocks = inverse(joint.flatten(3).flatten(1, 2)).view_as(joint).diagonal(dim1=1, dim2=3).movedim(-1, 1)
    return MultiUserBound(angle_covariance, noise * blocks)


@dataclass(frozen=True)
class FixedSiteBound:
    channel_nmse: Tensor  # [B], the least E||H - estimate||^2 over ||H||^2
    angle_variance: Tensor  # [B, R, L, 3]; zero for the lines of sight


def fixed_site_bound(observation: FixedSiteObservation, truth: Truth) -> FixedSiteBound:
    """With the number of paths and the lines of sight's angles known."""
    observation, truth = cast((observation, truth), torch.complex128)
    arrays = (observation.y.shape[-1], observation.ris_shape)
    atoms = Atoms(observation.site_ris_channel[:, :, None] * truth.ris_phases, *arrays)
    angles = truth.ris_bs_paths.angles
    gains = truth.ris_bs_paths.gains * centre_phasor(angles, *arrays)
    root = parameter_root(atoms.fit(angles, gains != 0, truth.symbols, observation.y), gains, truth.noise_var)
    error = abs2(channel_modes(angles, gains, root, *arrays)).sum((1, 2, 3, 4))
    variance = root.square().sum(1).view(*gains.shape, 5)[..., 2:]
    return FixedSiteBound(error / abs2(truth.ris_bs_channel).sum((1, 2, 3)), variance)
