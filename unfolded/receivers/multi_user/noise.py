"""How much of each sample is noise, or signal that the present estimates do not explain."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.receivers.multi_user.problem import Problem
from unfolded.receivers.multi_user.state import Direct, State
from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, identity
from unfolded.support.shortcuts import reused
from unfolded.support.tensors import abs2, one_if_zero, per_frame, weighted_power
from unfolded.system.channels import transmit
from unfolded.system.fitting.weights import DiagonalWeights, FullWeights, SampleWeights

# Under uneven phases, the share of the excess that is spread evenly over the slots.
EVEN_EXCESS = 0.1
# Of its diagonal, added to a covariance so that rounding cannot make it indefinite.
COVARIANCE_LOADING = 1e-5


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

    @staticmethod
    def of(state: State) -> "Whitened":
        return _whitened(state.problem, state.noise_var)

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


@reused
def _whitened(problem: Problem, noise_var: Tensor) -> Whitened:
    load = problem.graph.users / problem.graph.bands
    weight = 1 / (load * diagonal(problem.channel_gram).sum(1) + noise_var[:, None])
    scale = weight.sqrt()
    gram = problem.channel_gram * scale[:, None, :, None] * scale[:, None, None, :]
    energy = one_if_zero(diagonal(gram).sum(-1))
    overlap = (gram.flatten(2) @ gram.flatten(2).mH).real / energy[..., None]
    noise = noise_var[:, None] * (diagonal(gram) * weight[:, None]).sum(-1) / energy
    return Whitened(scale, gram, energy, overlap, one_if_zero(noise))


@dataclass(frozen=True)
class LinkPowers:
    """Per link and slot [B, K, R, T], in units of gain."""

    mean: Tensor  # of the mean cascade
    missed: Tensor  # variance from not knowing which path it is
    variance: Tensor  # that, plus the path's own error

    @staticmethod
    def of(state: State) -> "LinkPowers":
        known = state.uncertainty
        links = None if known.diffuse is None else state.links
        white = Whitened.of(state)
        return _link_powers(state.problem, white, state.path, links, known.share, known.diffuse_power, known.path_var)

    def interference(self, symbols: Tensor, symbol_var: Tensor, variance: Tensor) -> Tensor:
        """The power [B, R, T, S] that the users leave unexplained through each RIS, if cascades have `variance`."""
        # [B, K, R, S, T]: with the slots last, the products run along long rows.
        power, symbol_var = (x.mT.contiguous()[:, :, None] for x in (abs2(symbols), symbol_var))
        by_user = (variance[:, :, :, None] * power).addcmul((variance + self.mean)[:, :, :, None], symbol_var)
        return by_user.sum(1).mT


@reused
def _link_powers(
    _: Problem, white: Whitened, path: Tensor, links: Tensor | None, share: Tensor, diffuse: Tensor, path_var: Tensor
) -> LinkPowers:
    likely = share * white.gain_power(path)
    mean = share * likely if links is None else white.gain_power(links)
    missed = (diffuse + likely - mean).clamp_min(0)
    # With a certain path the difference above is rounding error, which would act as a noise floor.
    missed = torch.where((share == 1) & (diffuse == 0), 0, missed)
    return LinkPowers(mean, missed, missed + share * path_var[..., None])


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
    loaded = add_diagonal(covariance, noise_var + COVARIANCE_LOADING * diagonal(covariance))
    return FullWeights(cholesky(loaded, is_damped=True))


def fitting_weights(state: State) -> SampleWeights:
    """Against all that a better fit of the present paths would not explain."""
    clutter = direct_clutter(state.problem, state.direct, state.symbol_var)
    return interference_weights(state.problem, state.noise_var, _beyond_fit(state), clutter)


def _beyond_fit(state: State) -> Tensor:
    """That power through each RIS [B, R, T, S]."""
    powers = LinkPowers.of(state)
    return state.uncertainty.excess + powers.interference(state.symbols, state.symbol_var, powers.missed)


def direct_clutter(problem: Problem, direct: Direct | None, symbol_var: Tensor) -> Tensor | None:
    """The variance [B, T, S, D] that the direct paths leave once cancelled, from their symbols and their own error."""
    if direct is None:
        return None
    return transmit(symbol_var, abs2(problem.inside(direct.channel))) + problem.inside(direct.error_var)[:, None, None]


def sample_variance(state: State) -> Tensor:
    """Of each sample's residual [B, T, S], as a mean over all antennas."""
    total = (_beyond_fit(state) * diagonal(state.problem.channel_gram).sum(-1)[..., None, None]).sum(1)
    if (direct := state.direct) is not None:
        total = total + transmit(state.symbol_var, abs2(direct.channel).sum(-1, keepdim=True))[..., 0]
        total = total + direct.error_var.sum(1)[:, None, None]
    return total / state.problem.antennas + state.noise_var[:, None, None]


def remeasure(state: State) -> State:
    """Updates the noise level, and the excess of the residual over what the state itself predicts."""
    state = replace(state, noise_var=state.measured_noise(state.residual))
    prediction = Whitened.of(state), LinkPowers.of(state), state.symbols, state.symbol_var, state.direct
    return state.with_uncertainty(excess=_excess(state.problem, state.residual, *prediction))


@reused
def _excess(
    problem: Problem,
    residual: Tensor,
    white: Whitened,
    powers: LinkPowers,
    symbols: Tensor,
    symbol_var: Tensor,
    direct: Direct | None,
) -> Tensor:
    interference = powers.interference(symbols, symbol_var, powers.variance)
    predicted = white.seen(interference, direct_clutter(problem, direct, symbol_var)).mean(2)
    residual = residual * white.scale[:, None, None]
    spread = torch.einsum("btsd,btse->bsde", residual, residual.conj()) / residual.shape[1]
    measured = torch.einsum("bsde,bred->brs", spread, white.gram).real / white.energy[..., None]
    # Four standard deviations: chance alone must not count as interference, or the weights lose their efficiency.
    margin = 1 + 4 / residual.shape[1] ** 0.5
    excess = (measured - margin * predicted).clamp_min(0) / one_if_zero(diagonal(white.overlap))[..., None]
    excess = excess[:, :, None].repeat(1, 1, residual.shape[1], 1)  # [B, R, T, S]
    if not problem.plan.any_uneven:
        return excess
    # A path's error grows with the path. A few strong slots would otherwise rule the fit, wrong symbols and all.
    # The bands are pooled, since a wrong symbol and a wrong gain can fit one band exactly.
    power = powers.mean.sum(1)[..., None]
    shape = EVEN_EXCESS + (1 - EVEN_EXCESS) * power / one_if_zero(power.mean(2, keepdim=True))
    return torch.where(per_frame(problem.plan.is_uneven, excess), excess.mean(3, keepdim=True) * shape, excess)
