"""Cramér-Rao bounds with the gains unknown and the symbols known. They are computed in double precision.

Direct paths and frequency offsets are unknown too, in frames that have them. A direct path is free at every antenna.
"""

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.solvers.linalg import diagonal, identity, inverse, left_singular, matvec
from unfolded.support.errors import require
from unfolded.support.runtime import full_precision
from unfolded.support.tensors import abs2, cast, constant, one_if_zero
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
from unfolded.system.fitting.path_fit import PathFit, path_blocks
from unfolded.system.fitting.path_set import PathSet
from unfolded.system.fitting.path_space import PathSpace
from unfolded.system.fitting.subspace import Subspace, direct_signals
from unfolded.system.fitting.weights import DiagonalWeights
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation, MultiUserTruth, Truth
from unfolded.system.geometry.arrays import Array, phasor
from unfolded.system.waveform.band import parts
from unfolded.system.waveform.modulation import encode, superimpose, word_numbers


@dataclass(frozen=True)
class MultiUserBound:
    """The least covariances of an unbiased estimate."""

    angle_covariance: Tensor  # [B, K, 2 R, 2 R], each link's angles being free; zero for one that a line lacks
    position_covariance: Tensor  # [B, K, 3, 3]
    offset_variance: Tensor | None = None  # [B, K, R], in frames with frequency offsets
    _source_information: Tensor | None = None  # [B, K, A J, A J], on the coordinates of `Anchors`
    delay_variance: Tensor | None = None  # [B, K, R], in s^2, in a wide band; each link's delay being free

    @property
    def position_error(self) -> Tensor:
        """The least root mean square error of each user [B, K], in metres."""
        return self.position_covariance.diagonal(dim1=-2, dim2=-1).sum(-1).sqrt()


@full_precision()
def multi_user_bound(observation: MultiUserObservation, truth: MultiUserTruth) -> MultiUserBound:
    """For a perfectly known site, the true H, and each link's line of sight. Any other path counts as known.

    The phases are the observation's, with any errors of the elements, and gradients flow back to them.
    """
    return _user_bound(*_matched(observation, truth))


def _user_bound(observation: MultiUserObservation, truth: MultiUserTruth) -> MultiUserBound:
    ris, anchors, band, noise = observation.ris, observation.anchors, observation.band, truth.noise_var
    covariance, is_seen = _link_covariance(observation, truth)
    (frames, users, arrays), count = is_seen.shape, anchors.coordinates
    by_link = covariance.view(frames, users, arrays, -1, users, arrays, covariance.shape[1] // (users * arrays))
    own = by_link.diagonal(dim1=1, dim2=4).movedim(-1, 1)[:, :, : len(ris), :, : len(ris)]  # [B, K, R, n, R, n]
    own = noise.view(-1, 1, 1, 1, 1, 1) * own
    sensed, variance = ris.tensor("senses", own)[:, :2].flatten(), diagonal(own.flatten(4).flatten(2, 3))
    variance = variance.unflatten(2, (len(ris), -1))
    bound = MultiUserBound(
        angle_covariance=own[:, :, :, 2:4, :, 2:4].flatten(4).flatten(2, 3) * sensed * sensed[:, None],
        position_covariance=own.new_full((frames, users, 3, 3), math.inf),
        offset_variance=None if truth.frequency_offset is None else variance[..., -1],
        delay_variance=None if band is None else variance[..., 1 + count] * band.period**2,
    )
    if not anchors.can_locate:
        return bound

    unit = PathSpace(ris, band).to_metres(own)
    of_sources = by_link[:, :, :, 2 : 2 + count, :, :, 2 : 2 + count] * unit
    of_sources = (of_sources * unit[:, None, None, None]).flatten(4).flatten(1, 3)
    # The clocks' prior is weighed against the noise, and a frame without any is bounded by zero all the same.
    level = one_if_zero(noise)[:, None, None]
    slopes = (anchors.slopes(truth.positions) * is_seen[..., None, None]).flatten(2, 3)
    information = inverse(of_sources * level).view(frames, users, arrays * count, users, -1)
    joint = torch.einsum("bkax,bkajc,bjcy->bkxjy", slopes, information, slopes).flatten(3).flatten(1, 2)
    blocks = path_blocks(inverse(anchors.with_clock_prior(joint)), users)[..., :3, :3]
    blocks = blocks * (noise / level[:, 0, 0]).view(-1, 1, 1, 1)
    is_hidden = (is_seen * constant(anchors.senses.sum(1), own)).sum(2) < anchors.unknowns
    blocks = blocks.masked_fill(is_hidden[..., None, None], math.inf)
    seen = is_seen.repeat_interleave(count, 2)
    of_user = inverse(path_blocks(of_sources * level, users)) * seen[..., None] * seen[..., None, :]
    return replace(bound, position_covariance=blocks, _source_information=of_user)


def recorded_bound(
    observation: MultiUserObservation, positions: Tensor, bits: Tensor | None, active: Tensor | None = None
) -> MultiUserBound:
    """For measured frames, whose truth is the users' `positions` and `bits` alone. The gains are fitted to y.

    So is the noise variance, unless the observation has it: the residual where no RIS reaches, or else anywhere.
    """
    seen, positions = cast((observation, positions), torch.complex128)
    codebook, (frames, slots, _, antennas) = constant(seen.codebook, seen.y), seen.y.shape
    symbols = seen.pilots
    if bits is not None:
        symbols = superimpose(encode(word_numbers(bits), codebook), seen.pilots, seen.data_shares[..., None])
    symbols = symbols if active is None else symbols * active[..., None, None]
    sources = seen.ris.sight(positions[..., None, :])
    links = link_cascades(seen.ris_bs_channel, seen.ris_phases, seen.ris.response(sources, centred=False))
    columns = signal_columns(symbols, links).flatten(1, 3)
    columns, y, fitted = columns.view(frames, -1, antennas * columns.shape[-1]), seen.y.flatten(1, 2), 0
    if slots > 4 * symbols.shape[1]:
        # A direct path must not pass for noise.
        direct = Subspace.of(symbols.flatten(2).mT)
        columns, y, fitted = direct.remove(columns), direct.remove(y), symbols.shape[1]
    paths = Subspace.of(columns.reshape(frames, y[0].numel(), -1))
    gains, residual = paths.fit(y.flatten(1)[..., None])[:, 0], paths.remove(y.flatten(1)[..., None]).view_as(y)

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
        direct_offset=None,
        direct_paths=None,
        active=active,
    )
    return _user_bound(seen, truth)


def _matched(observation: Any, truth: Any) -> tuple[Any, Any]:
    """In double precision, with the RISs where they are, and with the phases that the observation's would apply."""
    observation, truth = cast((observation, truth), torch.complex128)
    phases, simulated = observation.ris_phases.to(torch.complex128), list(truth.ris_phases.shape)
    require(
        list(phases.shape) == simulated,
        f"The observation's ris_phases are {list(phases.shape)}, but its truth's {simulated}. Give the same frames.",
    )
    if (ris := getattr(truth, "true_ris", None)) is not None:
        observation = observation.replace(ris_positions=ris.centre, ris_axes=ris.axes)
    if observation.pose_error is not None:
        # A calibration has put its own guess of the applied phases in place of the commanded ones.
        return observation, truth
    applied = phases if truth.element_gains is None else phases * truth.element_gains[:, :, None]
    applied = applied if truth.element_response is None else applied * truth.element_response
    return observation, replace(truth, ris_phases=applied)


def _link_covariance(observation: MultiUserObservation, truth: MultiUserTruth) -> tuple[Tensor, Tensor]:
    """Of the parameters of each user's line of sight to each anchor, in unit noise [B, K A n, K A n].

    With it comes which of them exist [B, K, A].
    """
    band, count = observation.band, len(observation.anchors)
    entries = truth.symbols[..., 0].numel() * observation.y.shape[3]
    by_part = [slice(None)] if band is None else parts(len(band), entries)
    fits, gains = zip(*(_equations(observation, truth, part) for part in by_part), strict=True)
    fit, links = PathFit(torch.stack([fit.gram for fit in fits]).sum(0), fits[0].matched), (*gains[0].shape[1:], -1)
    by_link = Fitter().covariance(fit, gains[0].flatten(1)).unflatten(2, links).unflatten(1, links)
    is_seen = (gains[0][..., :count] != 0) & (True if truth.active is None else truth.active[..., None])
    return by_link[:, :, :count, :, :, :count].flatten(4).flatten(1, 3), is_seen


def _equations(observation: MultiUserObservation, truth: MultiUserTruth, part: slice) -> tuple[PathFit, Tensor]:
    """Of those lines of sight on a `part` of the subcarriers, and their gains [B, K, links]."""
    ris, bs, band, slots = observation.ris, observation.anchors.bs, observation.band, observation.y.shape[1]
    channel, direct, symbols, y = truth.ris_bs_channel, truth.direct_channel, truth.symbols, observation.y
    if band is not None:
        band, channel, direct = band.part(part), channel[:, :, part], None if direct is None else direct[:, :, part]
        symbols, y = symbols[..., part].flatten(2)[..., None], y[:, :, part].flatten(1, 2)[:, :, None]

    def line_of_sight(paths: Paths, offsets: Tensor | None, arrays: Array, *route: Tensor) -> tuple[Tensor, Tensor]:
        space = PathSpace(arrays, band)
        first = PathSet.of(space, space.arrival(paths.sources, paths.delays), paths.gains, paths.gains != 0).first(1)
        if offsets is None:
            return first.columns(*route), first.gains[..., 0]
        first = first.with_shared("offset", offsets, frames=(offsets != 0).any((1, 2)))
        return first.columns(*route), first.gains[..., 0] * rotation(offsets, slots)[..., 0].conj()

    paths, offsets, unknown = truth.user_paths, truth.frequency_offset, None
    centred = replace(paths, gains=paths.gains * phasor(ris[:, None].centre_phase(paths.sources)))
    links = [line_of_sight(centred, offsets, ris, channel, truth.ris_phases)]
    turning = torch.zeros_like(paths.gains.real[:, :, 0, 0]) if truth.direct_offset is None else truth.direct_offset
    if bs is not None:
        # The BS is one more array, whose elements are the antennas themselves.
        bs, antennas = bs.as_stack(ris.wavelength), identity(y).expand(len(y), 1, *channel.shape[2:-1], -1)
        paths = truth.direct_paths or PathSet.blank(PathSpace(bs, band), turning[..., None]).as_paths
        paths = replace(paths, nearness=None)
        unchanged = y.new_ones(len(y), 1, slots, y.shape[-1])
        links.append(line_of_sight(paths, None if offsets is None else turning[..., None], bs, antennas, unchanged))
    elif direct is not None:
        shapes = rotation(turning, slots, centred=False)
        unknown = direct_signals(shapes[:, None], symbols)
        if truth.direct_offset is not None:
            # As one more link of each user, whose only parameter is its offset.
            by_offset = (2j * math.pi * block_time(slots, direct) * shapes)[..., None, None]
            slope = (by_offset * direct.view(*direct.shape[:2], 1, -1, direct.shape[-1])).flatten(2, 3)
            columns = pad(slope[:, :, None, None], (0, 0, 0, 0, links[0][0].shape[3] - 1, 0))
            links.append((columns, torch.ones_like(links[0][1][..., :1])))
    columns, gains = links[0] if len(links) == 1 else (torch.cat(x, 2) for x in zip(*links, strict=True))
    return DiagonalWeights.equal(y).fit(columns, symbols, y, unknown), gains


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
    paths, band, frames = truth.ris_bs_paths, observation.band, len(truth.noise_var)
    atoms = Atoms.of(
        observation.site_ris_channel, truth.ris_phases, observation.bs, observation.ris.for_plane_waves(), band
    )
    parameters = atoms.parameters_of(paths.angles, paths.delays)
    gains, symbols = paths.gains * centre_phasor(paths.angles, atoms.bs, atoms.ris), truth.symbols.flatten(1)
    has_direct = None if truth.direct_channel is None else torch.ones_like(symbols[:, 0], dtype=torch.bool)

    # What a unit of the carrier's offset adds to y, once the offset itself is undone.
    time, offset = block_time(symbols.shape[1], symbols, atoms.subcarriers), truth.frequency_offset
    still = atoms.cascade(parameters, gains).view(truth.cascade.shape)
    still = still if truth.direct_channel is None else still + truth.direct_channel[:, None]
    slope = 2j * math.pi * ((time - time[0]) * symbols)[..., None] * still.view(frames, len(time), -1)
    slope = slope if has_direct is None else Subspace.of(symbols[..., None], None, atoms.subcarriers).remove(slope)

    fit = atoms.fit(parameters, gains != 0, symbols, slope, has_direct=has_direct)
    root = parameter_root(fit, gains, truth.noise_var)
    if offset is not None:
        # One more mode: the offset's error, and what the paths' parameters do to make up for it.
        coupling, unit = fit.matched_by_parameter(gains.flatten(1)), parameter_root(fit, gains, 2 + 0 * offset)
        pull = matvec(unit.mT @ unit, coupling)
        left = abs2(slope).sum((1, 2)) - (coupling * pull).sum(1)
        root = torch.cat([root, (pull * (truth.noise_var / one_if_zero(2 * left)).sqrt()[:, None])[:, None]], 1)
    by_part = parts(atoms.subcarriers, root.shape[1] * truth.ris_bs_channel.numel() // atoms.subcarriers)
    error = torch.stack([abs2(atoms.channel_modes(parameters, gains, root, x)).flatten(1).sum(1) for x in by_part])
    variance = root.square().sum(1).view(*gains.shape, -1)[..., 2 : 2 + paths.angles.shape[-1]]
    return FixedSiteBound(error.sum(0) / abs2(truth.ris_bs_channel).flatten(1).sum(1), variance)
