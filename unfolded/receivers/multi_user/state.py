"""What the multi-user stages read and write. A link is one (user, RIS) pair."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import require
from unfolded.receivers.scaling import NOISE_FLOOR, finite_or_zero
from unfolded.solvers.factor_graph import FactorGraph
from unfolded.solvers.linalg import left_singular
from unfolded.system.arrays import Shape, plane_response
from unfolded.system.channels import link_cascades, sloped_cascades, transmit
from unfolded.system.frames import MultiUserObservation
from unfolded.tensors import abs2, constant, per_frame, rms

RANK_THRESHOLD = 1e-5
# Beyond this, a slot is too small a part of the evidence to need leaving out or an exact weight of its own.
SHORT_BLOCK = 32


@dataclass(frozen=True)
class Problem:
    """An observation scaled so that H and the gains have unit power, and projected on the D dimensions that H spans."""

    y: Tensor  # [B, T, S, D]
    pilots: Tensor  # sqrt(1 - xi) x_p [B, K, T, S]
    channel: Tensor  # H [B, R, D, N]
    channel_gram: Tensor  # H H^H [B, R, D, D]
    channel_error: Tensor | None  # [B, E, R, D, N]
    phases: Tensor  # [B, R, T, N]
    rank: Tensor  # [B]; a frame's dimensions beyond its own rank are zero
    outside_energy: Tensor  # [B], of y in the dimensions that H does not span
    known_noise_var: Tensor | None  # [B]
    noise_floor: Tensor  # [B]
    y_unit: Tensor  # [B]
    channel_unit: Tensor  # [B]
    finite: Tensor  # [B]; other frames have been zeroed
    antennas: int
    graph: FactorGraph  # of the codebook at unit energy
    codebook: np.ndarray  # [K, C, S], times sqrt(xi)
    ris_shape: Shape
    ris_positions: np.ndarray
    user_region: np.ndarray | None
    data_power: float

    @property
    def is_short(self) -> bool:
        return self.y.shape[1] <= SHORT_BLOCK

    @property
    def beamwidth(self) -> Tensor:
        return constant([2 / size for size in self.ris_shape], self.y)

    def responses(self, angles: Tensor) -> Tensor:
        """Each path's cascade at unit gain [B, K, R, T, D], from `angles` [B, K, R, 2]."""
        return link_cascades(self.channel, self.phases, plane_response(angles, self.ris_shape, centred=True))

    def sloped_cascades(self, angles: Tensor) -> Tensor:
        return sloped_cascades(self.channel, self.phases, angles, self.ris_shape)

    def noise_var(self, residual: Tensor) -> Tensor:
        """N0 as told, else measured where no signal can be, else in `residual` along H's weakest direction."""
        if self.known_noise_var is not None:
            return self.known_noise_var.maximum(self.noise_floor)
        spare = self.antennas - self.rank
        outside = self.outside_energy / (spare.clamp_min(1) * self.y.shape[1] * self.y.shape[2])
        return torch.where(spare > 0, outside, abs2(residual[..., -1]).mean((1, 2))).maximum(self.noise_floor)


@dataclass(frozen=True)
class State:
    """A link's cascade has mean `share` times its path, plus `diffuse`: what it would be if the path were wrong."""

    problem: Problem
    angles: Tensor  # eta [B, K, R, 2]
    gains: Tensor  # psi [B, K, R], referred to the RIS's centre
    path: Tensor  # the cascade of that path [B, K, R, T, D]
    path_var: Tensor  # [B, K, R], its error's power in units of gain
    confidence: Tensor  # [B, K, R], the probability that the path is the right one
    share: Tensor  # [B, K, R, T], the same without slot t's own evidence
    diffuse: Tensor | None  # [B, K, R, T, D], unless the search leaves it zero throughout
    diffuse_power: Tensor  # [B, K, R, T], its second moment in units of gain
    evidence: Tensor  # [B, K, R, T, D], the link's weighted observation, kept for damping
    evidence_weight: Tensor  # [B, K, R, T]
    grid_log_prob: Tensor  # [B, K, R, G], from the latest search
    symbols: Tensor  # mean of x, pilots included [B, K, T, S]
    symbol_var: Tensor  # [B, K, T, S]
    log_posterior: Tensor  # [B, K, T, C]
    noise_var: Tensor  # [B]
    excess: Tensor  # [B, R, S], residual power that nothing above accounts for, in units of gain
    atoms: Tensor | None = None  # [B, R, T, 2 D, G], Re and Im of each grid point's whitened cascade, in short blocks
    atom_energy: Tensor | None = None  # [B, R, T, G]

    @property
    def links(self) -> Tensor:
        """The mean cascade of each link [B, K, R, T, D]."""
        likely = self.share[..., None] * self.path
        return likely if self.diffuse is None else likely + self.diffuse

    @property
    def residual(self) -> Tensor:
        return self.problem.y - transmit(self.symbols, self.links.sum(2))

    def with_paths(self, angles: Tensor, gains: Tensor) -> "State":
        return replace(self, angles=angles, gains=gains, path=gains[..., None, None] * self.problem.responses(angles))

    def taken_as_certain(self) -> "State":
        """With every path trusted, as the paper does."""
        doubts = {name: getattr(self, name) for name in ("diffuse", "diffuse_power", "path_var")}
        zeros: dict[str, Any] = {name: torch.zeros_like(x) for name, x in doubts.items() if x is not None}
        return replace(self, confidence=torch.ones_like(self.confidence), share=torch.ones_like(self.share), **zeros)


def pose(observation: MultiUserObservation) -> Problem:
    require(observation.pilot_slots == 0, "This receiver needs superimposed pilots. Wrap it in MultiUserPilotsOnly.")
    finite, (y, pilots, channel, phases) = finite_or_zero(observation, observation.ris_bs_channel)

    word_size = math.sqrt(np.square(np.abs(observation.codebook)).sum(-1).mean())
    users, _, bands = observation.codebook.shape
    _, surfaces, antennas, elements = channel.shape
    channel_unit = rms(channel.detach(), 3)
    y_unit = rms(y.detach(), 3) / math.sqrt(surfaces * elements * users / bands)
    y, channel = y / per_frame(y_unit, y), channel / per_frame(channel_unit, channel)

    basis, values = left_singular(channel.transpose(1, 2).flatten(2))
    rank = (values > RANK_THRESHOLD * values[:, :1]).sum(1).clamp_min(1)
    width = basis.shape[-1] if rank.is_meta else int(rank.max())
    basis = (basis * (torch.arange(basis.shape[-1], device=y.device) < rank[:, None, None]))[..., :width]
    inside = y.flatten(1, 2) @ basis.conj()
    channel = basis.mH[:, None] @ channel

    error, noise = observation.channel_error, observation.noise_var
    return Problem(
        y=inside.unflatten(1, y.shape[1:3]),
        pilots=pilots * math.sqrt(1 - observation.data_power) / word_size,
        channel=channel,
        channel_gram=channel @ channel.mH,
        channel_error=None if error is None else basis.mH[:, None, None] @ (error / per_frame(channel_unit, error)),
        phases=phases,
        rank=rank,
        outside_energy=abs2(y.flatten(1, 2) - inside @ basis.mT).sum((1, 2)),
        known_noise_var=None if noise is None else constant(noise, y) / y_unit / y_unit,
        noise_floor=torch.full_like(y_unit, NOISE_FLOOR * surfaces * elements * antennas),
        y_unit=y_unit,
        channel_unit=channel_unit * word_size,
        finite=finite,
        antennas=antennas,
        graph=FactorGraph(observation.codebook / word_size),
        codebook=observation.codebook * math.sqrt(observation.data_power) / word_size,
        ris_shape=observation.ris_shape,
        ris_positions=np.asarray(observation.ris_positions, dtype=float),
        user_region=observation.user_region,
        data_power=observation.data_power,
    )


def blank_state(problem: Problem, grid_points: int) -> State:
    """Nothing known but the pilots."""
    frames, users, slots, bands = problem.pilots.shape
    links = (frames, users, problem.channel.shape[1])
    cascade = problem.y.new_zeros(*links, slots, problem.y.shape[-1])
    zeros = problem.y.real.new_zeros
    return State(
        problem=problem,
        angles=zeros(*links, 2),
        gains=problem.y.new_zeros(links),
        path=cascade,
        path_var=zeros(links),
        confidence=zeros(links),
        share=zeros(*links, slots),
        diffuse=None,
        diffuse_power=zeros(*links, slots) + 1,
        evidence=cascade,
        evidence_weight=zeros(*links, slots),
        grid_log_prob=zeros(*links, grid_points),
        symbols=problem.pilots,
        symbol_var=constant(np.square(np.abs(problem.codebook)).mean(1), problem.y)[:, None].expand_as(problem.pilots),
        log_posterior=zeros(frames, users, slots, problem.graph.words),
        noise_var=problem.noise_var(problem.y),
        excess=zeros(frames, links[2], bands),
    )
