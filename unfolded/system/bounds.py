"""Cramér-Rao bounds with the gains unknown and the symbols known. They are computed in double precision.

Direct paths and frequency offsets are unknown too, in frames that have them. A direct path is free at every antenna.
"""

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import require
from unfolded.runtime import full_precision
from unfolded.solvers.linalg import inverse, left_singular, matvec
from unfolded.system.arrays import Array, phasor
from unfolded.system.channels import (
    Paths,
    block_time,
    centre_phasor,
    link_cascades,
    rotation,
    signal_columns,
)
from unfolded.system.fitting.atoms import Atoms, parameter_root
from unfolded.system.fitting.fitter import Fitter
from unfolded.system.fitting.path_fit import coordinate_blocks
from unfolded.system.fitting.path_set import PathSet
from unfolded.system.fitting.subspace import Subspace, sent_columns
from unfolded.system.fitting.weights import DiagonalWeights
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation, MultiUserTruth, Truth
from unfolded.system.modulation import encode, superimpose
from unfolded.tensors import abs2, cast, constant, one_if_zero


@dataclass(frozen=True)
class MultiUserBound:
    """The least covariances of an unbiased estimate."""

    angle_covariance: Tensor  # [B, K, 2 R, 2 R], each link's angles being free; zero for one that a line lacks
    position_covariance: Tensor  # [B, K, 3, 3]
    offset_variance: Tensor | None = None  # [B, K, R], in frames with frequency offsets
    _source_covariance: Tensor | None = None  # [B, K, R J, R J], of the angles and any nearness

    @property
    def position_error(self) -> Tensor:
        """The least root mean square error of each user [B, K], in metres."""
        return self.position_covariance.diagonal(dim1=-2, dim2=-1).sum(-1).sqrt()


@full_precision()
def multi_user_bound(observation: MultiUserObservation, truth: MultiUserTruth) -> MultiUserBound:
    """For the true H and each link's line of sight. Any other path counts as known.

    The phases are the observation's, with any errors of the elements, and gradients flow back to them.
    """
    return _user_bound(*_matched(observation, truth))


def _user_bound(observation: MultiUserObservation, truth: MultiUserTruth) -> MultiUserBound:
    ris, noise = observation.ris, truth.noise_var[:, None, None, None]
    users, surfaces = truth.user_paths.gains.shape[1:3]
    covariance = _link_covariance(observation, truth, ris)
    sensed = ris.tensor("senses", covariance)[:, :2].flatten()
    angle_covariance = noise * coordinate_blocks(covariance, users, surfaces, 2) * sensed * sensed[:, None]
    variance = covariance.diagonal(dim1=1, dim2=2).unflatten(1, (users, surfaces, -1))
    offset_variance = None if truth.frequency_offset is None else noise[..., 0] * variance[..., -1]
    of_user = noise * coordinate_blocks(covariance, users, surfaces, ris.coordinates)
    if not ris.can_locate:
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


def recorded_bound(observation: MultiUserObservation, positions: Tensor, bits: Tensor | None) -> MultiUserBound:
    """For measured frames, whose truth is the users' `positions` and `bits` alone. The gains are fitted to y.

    So is the noise variance, unless the observation has it: the residual where no RIS reaches, or else anywhere.
    """
    seen, positions = cast((observation, positions), torch.complex128)
    codebook, (frames, slots, _, antennas) = constant(seen.codebook, seen.y), seen.y.shape
    symbols = seen.pilots
    if bits is not None:
        words = (bits << torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)).sum(-1)
        symbols = superimpose(encode(words, codebook), seen.pilots, seen.data_shares[..., None])
    sources = seen.ris.sight(positions[..., None, :])
    links = link_cascades(seen.ris_bs_channel, seen.ris_phases, seen.ris.response(sources, centred=False))
    columns = signal_columns(symbols, links).flatten(1, 3)
    columns, y, fitted = columns.view(frames, -1, antennas * columns.shape[-1]), seen.y.flatten(1, 2), 0
    if slots > 4 * symbols.shape[1]:
        # A direct path must not pass for noise.
        direct = Subspace.of(symbols.flatten(2).mT)
        columns, y, fitted = direct.remove(columns), direct.remove(y), symbols.shape[1]
    paths = Subspace.of(columns.reshape(frames, y[0].numel(), -1))
    gains, residual = paths.fit(y.flatten(1)[..., None]), paths.remove(y.flatten(1)[..., None]).view_as(y)

    basis, values = left_singular(seen.ris_bs_channel.transpose(1, 2).flatten(2))
    is_reached = values > 1e-5 * values[:, :1]
    outside = residual - (residual @ basis.conj() * is_reached[:, None]) @ basis.mT
    spare, samples = antennas - is_reached.sum(1), y.shape[1] - fitted
    anywhere = abs2(residual).sum((1, 2)) / max(samples * antennas - gains.shape[1], 1)
    measured = torch.where(spare > 0, abs2(outside).sum((1, 2)) / (samples * spare.clamp_min(1)), anywhere)

    nearness = sources[..., None, 2] if sources.shape[-1] == 3 else None
    truth: Any = SimpleNamespace(
        ris_bs_channel=seen.ris_bs_channel,
        ris_phases=seen.ris_phases,
        symbols=symbols,
        noise_var=measured if seen.noise_var is None else seen.noise_var,
        positions=positions,
        user_paths=Paths(sources[..., None, :2], gains.view(*links.shape[:3], 1), nearness),
        frequency_offset=None,
        direct_channel=None,
    )
    return _user_bound(seen, truth)


def _matched(observation: Any, truth: Any) -> tuple[Any, Any]:
    """In double precision, and with the phases that the observation's would apply."""
    observation, truth = cast((observation, truth), torch.complex128)
    phases, simulated = observation.ris_phases.to(torch.complex128), list(truth.ris_phases.shape)
    require(
        list(phases.shape) == simulated,
        f"The observation's ris_phases are {list(phases.shape)}, but its truth's {simulated}. Give the same frames.",
    )
    applied = phases if truth.element_gains is None else phases * truth.element_gains[:, :, None]
    return observation, replace(truth, ris_phases=applied)


def _link_covariance(observation: MultiUserObservation, truth: MultiUserTruth, ris: Array) -> Tensor:
    """Of every link's gain, coordinates and any offset, in unit noise [B, K R n, K R n]."""
    paths, offsets, slots = truth.user_paths, truth.frequency_offset, observation.y.shape[1]
    gains = paths.gains[..., 0] * phasor(ris.centre_phase(paths.sources[..., 0, :]))
    if offsets is not None:
        gains = gains * rotation(offsets, slots)[..., 0].conj()
    paths = PathSet(**vars(paths), active=torch.ones_like(paths.gains, dtype=torch.bool), offsets=offsets)
    cascades = paths.first(1).columns(ris, truth.ris_bs_channel, truth.ris_phases)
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
    covariance = Fitter().covariance(fit, gains.flatten(1))
    by_link = covariance.unflatten(2, (users, gains.shape[2], -1)).unflatten(1, (users, gains.shape[2], -1))
    return by_link[:, :, :surfaces, :, :, :surfaces].flatten(4).flatten(1, 3)


@dataclass(frozen=True)
class FixedSiteBound:
    """The least errors of an unbiased estimate."""

    channel_nmse: Tensor  # [B], the least E||H - estimate||^2 over ||H||^2
    angle_variance: Tensor  # [B, R, L, 3 or 4]; zero for the lines of sight


@full_precision()
def fixed_site_bound(observation: FixedSiteObservation, truth: Truth) -> FixedSiteBound:
    """With the number of paths and the lines of sight's angles known, for the observation's phases."""
    observation, truth = _matched(observation, truth)
    require(
        truth.ris_bs_paths is not None, "This bound needs the paths of H, so leave ris_bs_channel to the simulator."
    )
    assert truth.ris_bs_paths is not None
    reflected = observation.site_ris_channel[:, :, None] * truth.ris_phases
    angles = truth.ris_bs_paths.angles
    atoms = Atoms(reflected, observation.bs, observation.ris.for_plane_waves())
    gains = truth.ris_bs_paths.gains * centre_phasor(angles, atoms.bs, atoms.ris)
    direct = None if truth.direct_channel is None else Subspace.of(truth.symbols[..., None])

    # What a unit of the carrier's offset adds to y, once the offset itself is undone.
    time, offset = block_time(reflected.shape[2], reflected), truth.frequency_offset
    still = atoms.cascade(angles, gains) + (0 if truth.direct_channel is None else truth.direct_channel[:, None])
    slope = 2j * math.pi * ((time - time[0]) * truth.symbols)[..., None] * still
    slope = slope if direct is None else direct.remove(slope)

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
