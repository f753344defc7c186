"""How much of each sample is noise, or signal that the present estimates do not explain."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.receivers.multi_user.state import State
from unfolded.solvers.linalg import diagonal
from unfolded.tensors import abs2, one_if_zero


@dataclass(frozen=True)
class Whitened:
    """The antennas whitened against all the users' signals, so that H's strongest path does not hide the others.

    Well above the noise, the RISs' subspaces are then orthogonal, and one number per RIS describes the interference.
    """

    scale: Tensor  # [B, D], the whitening filter
    gram: Tensor  # H H^H after it [B, R, D, D]
    energy: Tensor  # its trace [B, R]
    overlap: Tensor  # [B, R, R], power in RIS r's matched filter per unit of power through RIS r'
    noise: Tensor  # [B, R], the noise's power in RIS r's matched filter

    @classmethod
    def of(cls, state: State) -> "Whitened":
        problem = state.problem
        load = problem.graph.users / problem.graph.bands
        weight = 1 / (load * diagonal(problem.channel_gram).sum(1) + state.noise_var[:, None])
        scale = weight.sqrt()
        gram = problem.channel_gram * scale[:, None, :, None] * scale[:, None, None, :]
        energy = one_if_zero(diagonal(gram).sum(-1))
        overlap = (gram.flatten(2) @ gram.flatten(2).mH).real / energy[..., None]
        noise = state.noise_var[:, None] * (diagonal(gram) * weight[:, None]).sum(-1) / energy
        return cls(scale, gram, energy, overlap, one_if_zero(noise))

    def gain_power(self, cascades: Tensor) -> Tensor:
        """The power of `cascades` [B, K, R, T, D] in units of gain [B, K, R, T]."""
        squares = torch.view_as_real(cascades.contiguous()).square().view(len(cascades), -1, 2 * cascades.shape[-1])
        power = squares @ self.scale.square().repeat_interleave(2, -1)[..., None]
        return power.view(cascades.shape[:-1]) / self.energy[:, None, :, None]

    def seen(self, power: Tensor) -> Tensor:
        """The variance in each RIS's matched filter [B, R, T, S], with `power` [B, R, T, S] through the RISs."""
        return torch.einsum("brq,bqts->brts", self.overlap, power) + self.noise[..., None, None]


@dataclass(frozen=True)
class LinkPowers:
    """Per link and slot [B, K, R, T], in units of gain."""

    mean: Tensor  # of the mean cascade
    missed: Tensor  # variance from doubt about which path it is
    variance: Tensor  # that, plus the path's own error

    @classmethod
    def of(cls, state: State, white: Whitened) -> "LinkPowers":
        likely = state.share * white.gain_power(state.path)
        mean = state.share * likely if state.diffuse is None else white.gain_power(state.links)
        missed = (state.diffuse_power + likely - mean).clamp_min(0)
        # With a certain path the difference above is rounding error, which would act as a noise floor.
        missed = torch.where((state.share == 1) & (state.diffuse_power == 0), 0, missed)
        return cls(mean, missed, missed + state.share * state.path_var[..., None])

    def interference(self, state: State, variance: Tensor) -> Tensor:
        """The unexplained power through each RIS [B, R, T, S], where the cascades have `variance`."""
        from_channels = torch.einsum("bkrt,bkts->brts", variance, abs2(state.symbols) + state.symbol_var)
        return from_channels + torch.einsum("bkrt,bkts->brts", self.mean, state.symbol_var) + state.excess[:, :, None]


def remeasure(state: State) -> State:
    """Updates the noise level, and the excess of the residual over what the state itself predicts."""
    residual = state.residual
    state = replace(state, noise_var=state.problem.noise_var(residual), excess=torch.zeros_like(state.excess))
    white = Whitened.of(state)
    powers = LinkPowers.of(state, white)
    predicted = white.seen(powers.interference(state, powers.variance)).mean(2)
    residual = residual * white.scale[:, None, None]
    spread = torch.einsum("btsd,btse->bsde", residual, residual.conj()) / residual.shape[1]
    measured = torch.einsum("bsde,bred->brs", spread, white.gram).real / white.energy[..., None]
    # Four standard deviations: chance alone must not count as interference, or the weights lose their efficiency.
    margin = 1 + 4 / residual.shape[1] ** 0.5
    excess = (measured - margin * predicted).clamp_min(0) / one_if_zero(diagonal(white.overlap))[..., None]
    return replace(state, excess=excess)
