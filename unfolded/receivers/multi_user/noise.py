"""How much of each sample is noise, or signal that the present estimates do not explain."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.receivers.multi_user.problem import Problem
from unfolded.receivers.multi_user.state import State
from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, identity
from unfolded.system.channels import transmit
from unfolded.system.fitting.weights import DiagonalWeights, FullWeights, SampleWeights
from unfolded.tensors import abs2, one_if_zero, per_frame, weighted_power

# Under uneven phases, the share of the excess that is spread evenly over the slots.
EVEN_EXCESS = 0.1
# Of its diagonal, added to a covariance so that rounding cannot make it indefinite.
DAMPING = 1e-5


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
        return state.problem.latest("whitened", (state.noise_var,), lambda: cls._computed(state))

    @classmethod
    def _computed(cls, state: State) -> "Whitened":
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
        return weighted_power(cascades, self.scale.square()) / self.energy[:, None, :, None]

    def seen(self, power: Tensor, clutter: Tensor | None) -> Tensor:
        """The variance in each RIS's matched filter [B, R, T, S], with `power` [B, R, T, S] through the RISs."""
        seen = torch.einsum("brq,bqts->brts", self.overlap, power) + self.noise[..., None, None]
        if clutter is None:
            return seen
        passed = diagonal(self.gram) * self.scale[:, None].square() / self.energy[..., None]  # [B, R, D]
        return seen + torch.einsum("brd,btsd->brts", passed, clutter)


@dataclass(frozen=True)
class LinkPowers:
    """Per link and slot [B, K, R, T], in units of gain."""

    mean: Tensor  # of the mean cascade
    missed: Tensor  # variance from not knowing which path it is
    variance: Tensor  # that, plus the path's own error

    @classmethod
    def of(cls, state: State, white: Whitened) -> "LinkPowers":
        known = state.uncertainty
        inputs = (white, state.path, known.share, known.diffuse, known.diffuse_power, known.path_var)
        return state.problem.latest("powers", inputs, lambda: cls._computed(state, white))

    @classmethod
    def _computed(cls, state: State, white: Whitened) -> "LinkPowers":
        known = state.uncertainty
        likely = known.share * white.gain_power(state.path)
        mean = known.share * likely if known.diffuse is None else white.gain_power(state.links)
        missed = (known.diffuse_power + likely - mean).clamp_min(0)
        # With a certain path the difference above is rounding error, which would act as a noise floor.
        missed = torch.where((known.share == 1) & (known.diffuse_power == 0), 0, missed)
        return cls(mean, missed, missed + known.share * known.path_var[..., None])

    def interference(self, state: State, variance: Tensor) -> Tensor:
        """The unexplained power through each RIS [B, R, T, S], where the cascades have `variance`."""
        # [B, K, R, S, T]: with the slots last, the products run along long rows.
        power, symbol_var = (x.mT.contiguous()[:, :, None] for x in (abs2(state.symbols), state.symbol_var))
        by_user = (variance[:, :, :, None] * power).addcmul((variance + self.mean)[:, :, :, None], symbol_var)
        return state.uncertainty.excess + by_user.sum(1).mT


def interference_weights(problem: Problem, noise_var: Tensor, power: Tensor, clutter: Tensor | None) -> SampleWeights:
    """For the covariance N0 I + sum_r power_r H_r H_r^H, with `power` [B, R, T, S], plus any `clutter` [B, T, S, D].

    The antennas' basis makes it diagonal when the RISs carry equal power. A long block of even phases can afford to
    assume so, as can a wide band.
    """
    noise_var = noise_var[:, None, None, None] + (0 if clutter is None else clutter)
    if (is_full := problem.plan.full_weights) is False:
        return DiagonalWeights(1 / (torch.einsum("brts,brd->btsd", power, diagonal(problem.channel_gram)) + noise_var))
    covariance = torch.einsum("brts,brde->btsde", power.to(problem.y.dtype), problem.channel_gram)
    if isinstance(is_full, Tensor):
        covariance = covariance * (per_frame(is_full, covariance) | (identity(covariance) != 0))
    return FullWeights(cholesky(add_diagonal(covariance, noise_var + DAMPING * diagonal(covariance)), is_damped=True))


def fitting_weights(state: State) -> SampleWeights:
    """Against all that a better fit of the present paths would not explain."""
    powers = LinkPowers.of(state, Whitened.of(state))
    power = powers.interference(state, powers.missed)
    return interference_weights(state.problem, state.noise_var, power, direct_clutter(state))


def direct_clutter(state: State) -> Tensor | None:
    """The variance [B, T, S, D] that the direct paths leave once cancelled, from their symbols and their own error."""
    if state.direct is None:
        return None
    power = abs2(state.problem.inside(state.direct.channel))
    return transmit(state.symbol_var, power) + state.problem.inside(state.direct.error_var)[:, None, None]


def sample_variance(state: State) -> Tensor:
    """Of each sample's residual [B, T, S], as a mean over all antennas."""
    problem, powers = state.problem, LinkPowers.of(state, Whitened.of(state))
    through_ris = powers.interference(state, powers.missed) * diagonal(problem.channel_gram).sum(-1)[..., None, None]
    total = through_ris.sum(1)
    if (direct := state.direct) is not None:
        total = total + transmit(state.symbol_var, abs2(direct.channel).sum(-1, keepdim=True))[..., 0]
        total = total + direct.error_var.sum(1)[:, None, None]
    return total / problem.antennas + state.noise_var[:, None, None]


def remeasure(state: State) -> State:
    """Updates the noise level, and the excess of the residual over what the state itself predicts."""
    inputs = (state.residual, state.uncertainty.path_var)
    noise_var, excess = state.problem.latest("measured", inputs, lambda: _measured(state))
    return replace(state.with_uncertainty(excess=excess), noise_var=noise_var)


def _measured(state: State) -> tuple[Tensor, Tensor]:
    residual, none = state.residual, torch.zeros_like(state.uncertainty.excess)
    state = replace(state.with_uncertainty(excess=none), noise_var=state.measured_noise(residual))
    white = Whitened.of(state)
    powers = LinkPowers.of(state, white)
    predicted = white.seen(powers.interference(state, powers.variance), direct_clutter(state)).mean(2)
    residual = residual * white.scale[:, None, None]
    spread = torch.einsum("btsd,btse->bsde", residual, residual.conj()) / residual.shape[1]
    measured = torch.einsum("bsde,bred->brs", spread, white.gram).real / white.energy[..., None]
    # Four standard deviations: chance alone must not count as interference, or the weights lose their efficiency.
    margin = 1 + 4 / residual.shape[1] ** 0.5
    excess = (measured - margin * predicted).clamp_min(0) / one_if_zero(diagonal(white.overlap))[..., None]
    excess = none + excess[:, :, None]
    if state.problem.plan.any_uneven:
        # A path's error grows with the path. A few strong slots would otherwise rule the fit, wrong symbols and all.
        # The bands are pooled, since a wrong symbol and a wrong gain can fit one band exactly.
        power = powers.mean.sum(1)[..., None]
        shape = EVEN_EXCESS + (1 - EVEN_EXCESS) * power / one_if_zero(power.mean(2, keepdim=True))
        pooled = excess.mean(3, keepdim=True) * shape
        excess = torch.where(per_frame(state.problem.plan.is_uneven, excess), pooled, excess)
    return state.noise_var, excess
