"""A multi-user observation, scaled and rotated as the stages take it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.receivers.frontend import (
    NOISE_FLOOR,
    RANK_THRESHOLD,
    Missing,
    chain_gains,
    finite_or_zero,
    finite_prior,
    in_units_of,
    pilots_vary,
    unusual_size,
)
from unfolded.receivers.illumination import is_uneven, relative_energy
from unfolded.receivers.multi_user.plan import Plan
from unfolded.receivers.multi_user.search.modes import Modes, Narrow
from unfolded.receivers.multi_user.search.priors import Expected
from unfolded.solvers.linalg import diagonal, left_singular
from unfolded.solvers.scma.factor_graph import FactorGraph, shared_graph
from unfolded.support.errors import require
from unfolded.support.tensors import abs2, constant, one_if_zero, per_frame, rms, where
from unfolded.system.channels import link_cascades, transmit
from unfolded.system.fitting.path_space import PathSpace
from unfolded.system.frames import MultiUserObservation
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.arrays import Array
from unfolded.system.geometry.layout import spread_points
from unfolded.system.plausible import origin_for
from unfolded.system.waveform.band import Band, parts
from unfolded.system.waveform.modulation import codeword_scale, word_log_prior
from unfolded.system.waveform.words import Words

# H is scaled by its power on so many subcarriers.
UNIT_SUBCARRIERS = 64
# Of the users' region, at which uneven phases are sampled, and in how many slots.
REGION_POINTS, REGION_SLOTS = 64, 32
# The rounds take a prior LLR to be at most this, which is well inside what single-precision MPA resolves.
MAX_PRIOR = 20.0


@dataclass(frozen=True)
class Problem:
    """H and the gains have unit power. The antennas are rotated so that the first D span H.

    In a wide band, T counts the rows of `words` and S is 1, except in `phases`. Each subcarrier has a rotation and an H
    of its own: `channel` and `channel_error` have an axis for them before that of the antennas.
    """

    y: Tensor  # [B, T, S, D]
    whole_y: Tensor  # [B, T, S, M]
    basis: Tensor  # [B, subcarriers or 1, M, M], whose columns are the rotated antennas
    pilots: Tensor  # sqrt(1 - xi) x_p [B, K, T, S]
    channel: Tensor  # H [B, R, D, N]
    channel_gram: Tensor  # the covariance of a cascade at unit gain [B, R, D, D]: under random phases, H H^H
    channel_error: Tensor | None  # [B, E, R, D, N]
    phases: Tensor  # [B, R, T, N]
    illumination: Tensor | None  # [B, R, G], each direction's energy over the mean, less 1, if the phases are uneven
    plan: Plan
    rank: Tensor  # [B]; a frame's dimensions beyond its own rank are zero
    outside_energy: Tensor  # [B], of y in the dimensions that H does not span
    known_noise_var: Tensor | None  # [B]
    noise_floor: Tensor  # [B]
    y_unit: Tensor  # [B]
    channel_unit: Tensor  # [B]
    finite: Tensor  # [B]; other frames have been zeroed
    word_size: float  # the rms of the observation's codewords
    graph: FactorGraph  # of the codebook at unit energy
    codebook: np.ndarray  # [K, C, S], times sqrt(xi)
    data_gain: np.ndarray  # sqrt(xi) [K, 1, 1]
    space: PathSpace  # of the paths through the RISs, on the subcarriers that are used
    user_region: np.ndarray | None
    words: Words
    anchors: Anchors
    pose_modes: np.ndarray | None  # [E, R, 10], of the RISs' errors
    whole_band: Band | None
    modes: Modes | None  # of H, in a wide band
    expected: Expected | None  # the prior on the positions
    prior_llr: Tensor | None  # [B, K, codewords, log2 C]
    origin: np.ndarray | None  # [3], from which a site at large coordinates is measured
    missing: Missing | None  # the phases and H are zero there, and dead antennas are the last dimensions
    chain_gains: Tensor | None  # [B, M], by which y and H have been divided
    pilots_vary: Tensor  # [B]: enough to tell a DC offset from a direct path
    dc_offset: Tensor | None = None  # [B, T, S, M], which has been taken out of y

    @property
    def ris(self) -> Array:
        return self.space.arrays

    @property
    def band(self) -> Band | None:
        return self.space.band

    def narrowed(self, scale: Tensor | None = None) -> Narrow:
        """H for the search, with the antennas weighted by any `scale` [B, D]."""
        return _narrowed(self.channel, self.modes, scale)

    @property
    def antennas(self) -> int:
        return self.whole_y.shape[-1]

    @property
    def samples(self) -> int:
        """T S, at each antenna."""
        return self.y.shape[1] * self.y.shape[2]

    @cached_property
    def live_antennas(self) -> Tensor:
        """[B]."""
        dead = torch.zeros_like(self.rank) if self.missing is None else self.missing.antennas.sum(1)
        return self.antennas - dead

    @cached_property
    def noise_share(self) -> Tensor | float:
        """[B]: of the samples' noise, what is left in y. Missing slots have none, and a DC offset takes one's."""
        share = 1.0 if self.missing is None else (~self.missing.rows).to(self.y_unit.dtype).mean(1)
        if self.dc_offset is None:
            return share
        return share - self.dc_offset.flatten(1).any(1).to(self.y_unit.dtype) / self.plan.slots

    def where_heard(self, values: Tensor) -> Tensor:
        """[B, K, T, ...], zero in the slots that are missing."""
        return values if self.missing is None else values * per_frame(~self.missing.rows[:, None], values)

    def minus(self, signal: Tensor) -> "Problem":
        """With `signal` [B, T, S, M] taken out of y."""
        whole_y = self.whole_y - signal
        outside = (abs2(whole_y).sum((1, 2)) * self.is_outside).sum(1)
        return replace(self, y=self.inside(whole_y), whole_y=whole_y, outside_energy=outside)

    @property
    def direct_unknowns(self) -> int:
        """Of static direct paths, at each antenna: one for each user, or in a wide band for each of its subcarriers."""
        return int(self.words.is_sent.sum())

    @cached_property
    def channel_power(self) -> Tensor:
        """Of H [B, R, subcarriers or 1, D], summed over the elements."""
        return abs2(self.channel.detach()).sum(-1).reshape(*self.channel.shape[:2], -1, self.y.shape[-1])

    @cached_property
    def is_outside(self) -> Tensor:
        """[B, M]: the dimensions that no signal through an RIS reaches."""
        return torch.arange(self.antennas, device=self.rank.device) >= self.rank[:, None]

    def inside(self, values: Tensor) -> Tensor:
        """[B, ..., M] to [B, ..., D]."""
        kept = ~self.is_outside[:, *[None] * (values.ndim - 2), : self.y.shape[-1]]
        return values[..., : self.y.shape[-1]] * kept

    def with_inside(self, values: Tensor, whole: Tensor) -> Tensor:
        """`whole` [B, T, S, M], with `values` [B, T, S, D] in the dimensions that H spans."""
        padded = pad(values, (0, self.antennas - values.shape[-1]))
        return torch.where(self.is_outside[:, None, None], whole, padded)

    def on_basis(self, values: Tensor) -> Tensor:
        """[B, ..., T, M] at the rotated antennas."""
        return _rotated_onto(values, self.basis)

    def at_antennas(self, values: Tensor) -> Tensor:
        """The inverse of `on_basis`."""
        return _rotated_onto(values, self.basis.mH)

    def without_pilots(self, y: Tensor, cascade: Tensor) -> tuple[Tensor, Tensor]:
        """y less the pilots sent through `cascade` [B, K, T, antennas], and the channel of each user's data."""
        cascade = self.where_heard(cascade)
        return y - transmit(self.pilots, cascade), constant(self.data_gain, cascade) * cascade

    def by_band(self, y: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """y [B, T, S, D] and h [B, K, T, D] as the factor graph takes them: [S, D, B, T] and [S, d, D, B, T]."""
        y = self.words.samples_by_word(y, 1)
        h = self.words.by_word(h, 2)
        return y.permute(2, 3, 0, 1).contiguous(), self.graph.seat(h.permute(1, 3, 4, 0, 2))

    @cached_property
    def log_prior(self) -> Tensor | None:
        """Of the codewords [B, K, T, C], not normalised."""
        return None if self.prior_llr is None else word_log_prior(self.prior_llr.clamp(-MAX_PRIOR, MAX_PRIOR))

    def with_prior(self, table: Tensor) -> Tensor:
        """A `table` of log-likelihoods [S, H, B, T], with each user's `log_prior` shared out among its bands."""
        if self.log_prior is None:
            return table
        graph = self.graph
        share = constant(graph.filled / np.maximum(graph.user_edges.sum(1), 1)[graph.seated], table)  # [S, d]
        seated = graph.seat(self.log_prior.permute(1, 3, 0, 2)[:, None]).flatten(3) * share[..., None, None]
        return table + (constant(graph.choice_matrix.T, table) @ seated.flatten(1, 2)).view_as(table)

    def with_whole_prior(self, log_posterior: Tensor) -> Tensor:
        """With what `log_prior` has clipped off, so that the result less the prior is always the extrinsic part."""
        if self.prior_llr is None or self.log_prior is None:
            return log_posterior
        return log_posterior + (word_log_prior(self.prior_llr) - self.log_prior)

    def scaled_to(self, signal: Tensor) -> "Problem":
        """With gains of unit power if `signal` [B, T, S, M], and not all of y, is what came through the RISs."""
        unit = rms(signal.detach(), 3) / _usual_size(self.phases, self.codebook)
        whole_y = self.whole_y / per_frame(unit, self.y)
        outside = self.outside_energy / unit**2
        return replace(in_units_of(self, unit), whole_y=whole_y, outside_energy=outside)


def _rotated_onto(y: Tensor, basis: Tensor) -> Tensor:
    """y [B, ..., M], whose samples run over any subcarriers last, along the columns of `basis` [B, S, M, M]."""
    by_subcarrier = y.reshape(len(y), -1, basis.shape[1], y.shape[-1]).transpose(1, 2)  # [B, S, samples, M]
    return (by_subcarrier @ basis.conj()).transpose(1, 2).contiguous().view(y.shape)


def _narrowed(channel: Tensor, modes: Modes | None, scale: Tensor | None = None) -> Narrow:
    if modes is not None:
        return modes.narrowed(scale)
    return Narrow(channel if scale is None else channel * scale[:, None, :, None])


def _usual_size(phases: Tensor, codebook: np.ndarray) -> float:
    """The rms of y at unit gains."""
    return math.sqrt(phases.shape[1] * phases.shape[3] * codebook.shape[0] / codebook.shape[2])


def pose(observation: MultiUserObservation, uses_region: bool = False, cell_slots: int = 0) -> Problem:
    """The options are those of `PosteriorSearch`."""
    require(observation.pilot_slots == 0, "This receiver needs superimposed pilots. Wrap it in MultiUserPilotsOnly.")
    finite, (y, pilots, channel, phases), is_odd = finite_or_zero(observation, observation.ris_bs_channel)
    if (origin := origin_for(observation.ris.centre)) is not None:
        observation = observation.seen_from(origin)
    words, error = observation.words, observation.channel_error
    band = words.band_in_use(observation.band)
    y = words.in_use(y, 2)
    pilots = words.as_rows(pilots, 2)
    channel = words.in_use(observation.channel_by_subcarrier(channel), 2)
    error = None if error is None else words.in_use(observation.channel_by_subcarrier(error, 5), 3)

    missing = Missing.of(y, words.per_slot) if is_odd else None
    if missing is not None:
        channel = channel * ~_by_antenna(missing.antennas, channel)
        phases = phases * ~missing.rows[:, None, :: words.per_slot, None]
    gains = chain_gains(y[:, :, :: math.ceil(words.per_slot / 4)], channel) if is_odd else None
    if gains is not None:
        y = y / gains[:, None, None]
        channel = channel / _by_antenna(gains, channel)
        error = None if error is None else error / _by_antenna(gains, error)

    word_size = math.sqrt(np.square(np.abs(observation.codebook)).sum(-1).mean())
    _, surfaces, *_, antennas, elements = channel.shape
    y_unit = rms(y.detach(), 3) / _usual_size(phases, observation.codebook)
    basis, rank, by_subcarrier, channel_unit = _on_own_basis(channel.unsqueeze(2).flatten(2, -3), missing)
    channel = by_subcarrier.view(*channel.shape[:-2], -1, elements)
    y = y / per_frame(y_unit, y)
    width = channel.shape[-2]
    phase_unit = unusual_size(rms(phases.detach(), 3))
    phases = phases / per_frame(phase_unit, phases)
    pilots = pilots / per_frame(codeword_scale(words.whole_words(pilots.detach()), observation.codebook)[1], pilots)

    is_inside = torch.arange(antennas, device=y.device) < rank[:, None]
    whole_y = words.as_rows(_rotated_onto(y, basis), 1)
    if error is not None:
        into = (basis * is_inside[:, None, None])[..., :width].mH.squeeze(1)  # [B, any subcarriers, D, M]
        error = into[:, None, None] @ error / per_frame(channel_unit, error)
    modes = None if band is None else Modes.of(channel, band)
    narrow = _narrowed(channel, modes).channel

    noise, ris = observation.noise_var, observation.ris
    shares = np.broadcast_to(np.asarray(observation.data_power, float), len(observation.codebook))[:, None, None]
    region = observation.user_region if uses_region else None
    plan = Plan.of(words, whole_y, phases, rank, shares, is_uneven(narrow, phases, ris), region is not None, cell_slots)
    illumination = None
    llr = finite_prior(observation)
    if (uneven := plan.is_uneven if plan.any_uneven else plan.by_region) is not None:
        illumination = (relative_energy(narrow, phases, ris, ris.grid(2)) - 1) * uneven[:, None, None]
    pilots = pilots * constant(np.sqrt(1 - shares), y) / word_size
    if missing is not None:
        pilots = pilots * ~missing.rows[:, None, :, None]
    problem = Problem(
        y=(whole_y * is_inside[:, None, None])[..., :width].contiguous(),
        whole_y=whole_y,
        basis=basis,
        pilots=pilots,
        channel=channel,
        channel_gram=(by_subcarrier @ by_subcarrier.mH).mean(2),
        channel_error=error,
        phases=phases,
        illumination=illumination,
        plan=plan,
        rank=rank,
        outside_energy=(abs2(whole_y).sum((1, 2)) * ~is_inside).sum(1),
        known_noise_var=None if noise is None else constant(noise, y) / y_unit / y_unit,
        noise_floor=torch.full_like(y_unit, NOISE_FLOOR * surfaces * elements * antennas),
        y_unit=y_unit,
        channel_unit=channel_unit * phase_unit * word_size,
        finite=finite,
        word_size=word_size,
        graph=shared_graph(observation.codebook / word_size),
        codebook=observation.codebook * np.sqrt(shares) / word_size,
        data_gain=np.sqrt(shares),
        space=PathSpace.of(ris, band, words.is_sent),
        user_region=observation.user_region,
        words=words,
        anchors=observation.anchors,
        pose_modes=observation.pose_modes,
        whole_band=observation.band,
        modes=modes,
        expected=Expected.of(observation),
        origin=origin,
        missing=missing,
        chain_gains=gains,
        pilots_vary=pilots_vary(pilots, plan.slots),
        prior_llr=None if llr is None else llr.flatten(2).unflatten(2, (plan.words, -1)),
    )
    if region is None or plan.by_region is None:
        return problem
    return where(plan.by_region, _for_region(problem, region), problem)


def _by_antenna(values: Tensor, like: Tensor) -> Tensor:
    """[B, M], to broadcast against H [B, ..., M, N]."""
    return values.view(len(values), *[1] * (like.ndim - 3), -1, 1)


def _on_own_basis(channel: Tensor, missing: Missing | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The basis [B, S, M, M] of H [B, R, S, M, N], its rank [B], H in it at unit power, and its unit."""
    frames, surfaces, subcarriers, antennas, elements = channel.shape
    some = parts(subcarriers, channel[:, :, 0].numel())
    unit = rms(channel[:, :, :: math.ceil(subcarriers / UNIT_SUBCARRIERS)].detach(), 4)
    bases, ranks = [], []
    for part in some:
        side_by_side = (channel[:, :, part] / per_frame(unit, channel)).movedim(1, 3).flatten(3)
        if missing is not None:
            # Too faint to count in the rank, these leave the dead antennas as the last dimensions.
            faint = torch.diag_embed(~missing.antennas * missing.antennas.any(1, keepdim=True)) * RANK_THRESHOLD
            faint = faint[:, None].expand(*side_by_side.shape[:3], -1).to(channel.dtype)
            side_by_side = torch.cat([side_by_side, faint], 3)
        # Columns of zeros make the basis square even where the antennas outnumber the elements.
        basis, values = left_singular(pad(side_by_side, (0, max(antennas - surfaces * elements, 0))))
        bases.append(basis)
        ranks.append((values > RANK_THRESHOLD * values[..., :1]).sum(-1))
    basis = torch.cat(bases, 1)
    rank = torch.cat(ranks, 1).amax(1).clamp_min(1)
    width = min(antennas, surfaces * elements) if rank.is_meta else int(rank.max())
    is_inside = torch.arange(width, device=rank.device) < rank.view(frames, 1, 1, 1)
    into = (basis[..., :width] * is_inside).mH[:, None]
    rotated = torch.cat([into[:, :, part] @ (channel[:, :, part] / per_frame(unit, channel)) for part in some], 2)
    return basis, rank, rotated, unit


def _for_region(problem: Problem, region: np.ndarray) -> Problem:
    """With `channel_gram` the mean covariance of a cascade from the region, and the scale and the basis to match.

    Designed phases reach the region along some of H's modes far more than along others. H H^H would whiten wrongly.
    """
    ris, channel, phases = problem.ris, problem.channel, problem.phases
    fields = ris.remember(
        ("region fields", region.tobytes(), channel.dtype, channel.device),
        lambda: constant(ris.response(ris.sight(spread_points(region, REGION_POINTS)[:, None])), channel),
    )
    some = phases[:, :, :: math.ceil(phases.shape[2] / REGION_SLOTS)]
    cascades = link_cascades(channel, some, fields.expand(len(channel), -1, -1, -1)).transpose(1, 2).flatten(2, 3)
    gram = cascades.mT @ cascades.conj() / cascades.shape[2]  # [B, R, D, D]
    power = one_if_zero(diagonal(gram.detach()).sum((1, 2)) / one_if_zero(abs2(channel.detach()).sum((1, 2, 3))))
    turn = left_singular(gram.sum(1))[0] * ~problem.is_outside[:, None, : channel.shape[2]]  # [B, D, D]
    spare = problem.antennas - channel.shape[2]
    whole_turn = pad(turn, (0, spare, 0, spare)) + torch.diag_embed(problem.is_outside)
    into = turn.mH[:, None] / per_frame(power.sqrt(), channel)
    return replace(
        problem,
        y=problem.y @ turn.conj()[:, None],
        whole_y=problem.whole_y @ whole_turn.conj()[:, None],
        basis=problem.basis @ whole_turn[:, None],
        channel=into @ channel,
        channel_gram=into @ gram @ into.mH,
        channel_error=None if problem.channel_error is None else into[:, None] @ problem.channel_error,
        channel_unit=problem.channel_unit * power.sqrt(),
    )
