"""Acquire in every round, from a posterior over the grid in which each link has one path."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded.errors import check_flag, check_number, require
from unfolded.receivers.multi_user.acquire import GridSearch
from unfolded.receivers.multi_user.priors import EXCLUDED, agreement, hashable, region_mask
from unfolded.receivers.multi_user.sensing import back_project
from unfolded.receivers.multi_user.state import Problem, State
from unfolded.receivers.multi_user.uncertainty import LinkPowers, Whitened
from unfolded.solvers.linalg import diagonal
from unfolded.solvers.schedule import Correction, Schedule, log_feature
from unfolded.system.arrays import Shape, analyse, grid_angles, oversampled, wrap
from unfolded.system.channels import transmit
from unfolded.tensors import abs2, blend, flushed_exp

# In beamwidths: grid points this close to the best one stand for the same path.
SAME_PATH = 0.6


class PosteriorSearch(GridSearch):
    """Searches for each link with the others cancelled, on whitened antennas, weighting each sample by its variance.

    In a short block, the channel handed to slot t comes from the other slots alone. Otherwise a wrong path and wrong
    symbols would confirm each other.

    Args:
        oversampling: grid points per element along each axis. Long blocks have evidence to spare, and use at most 2.
        damping: the weight of a round's evidence against that of the rounds before.
        use_region: search only the directions of the observation's `user_region`.
        use_agreement: favour directions that meet a likely direction at the other RISs.
    """

    def __init__(
        self, oversampling: float = 4.0, damping: float = 0.7, use_region: bool = False, use_agreement: bool = True
    ) -> None:
        super().__init__(oversampling)
        self.use_region = check_flag("use_region", use_region)
        self.use_agreement = check_flag("use_agreement", use_agreement)
        self.disagreement = Schedule(0.05)
        self.agreement_weight = Schedule(1.0)
        self.damping = Schedule(check_number("damping", damping, 0.01, 1))
        self.sharpness = Schedule(1.0)
        self.slot_sharpness = Schedule(1.0)
        self.gain_precision = Schedule(1.0)
        self.symbol_doubt = Schedule(1.0)
        self.own_doubt = Schedule(0.0, signed=True)
        self.loyalty = Schedule(0.0, signed=True)
        self.correction = Correction(features=4)

    def grid(self, problem: Problem) -> Shape:
        return oversampled(problem.ris_shape, self.oversampling if problem.is_short else min(self.oversampling, 2))

    def start(self, state: State) -> State:
        problem, white = state.problem, Whitened.of(state)
        if not problem.is_short:
            return state
        per_slot = problem.phases[:, :, :, None] * (problem.channel * white.scale[:, None, :, None])[:, :, None]
        atoms = analyse(per_slot.conj(), problem.ris_shape, self.grid(problem))
        parts = torch.cat([atoms.real, -atoms.imag], 3)
        return replace(state, atoms=parts, atom_energy=abs2(atoms).sum(3), diffuse=torch.zeros_like(state.path))

    def forward(self, state: State, layer: int) -> State:
        problem, white = state.problem, Whitened.of(state)
        state = self._gather_evidence(state, white, layer)
        grid = self.grid(problem)
        points = grid_angles(grid, problem.y)
        channel = problem.channel * white.scale[:, None, :, None]
        match = analyse(back_project(channel, problem.phases, state.evidence), problem.ris_shape, grid)
        if state.atom_energy is None:
            energy = (state.evidence_weight.sum(-1) * white.energy[:, None])[..., None]
        else:
            energy = (state.evidence_weight.transpose(1, 2) @ state.atom_energy).transpose(1, 2)

        # With a Gaussian gain, a grid point's likelihood is variance * exp(surprise).
        precision = self.gain_precision(layer, energy)
        variance = 1 / (energy + precision)
        surprise = abs2(match) * variance
        log_evidence = self.sharpness(layer, energy) * (surprise + variance.log())
        log_prior = self._log_prior(state, points, log_evidence, surprise, variance, layer)
        log_prob = (log_evidence + log_prior).log_softmax(-1)
        best = points[log_prob.argmax(-1)]
        far = ~_within(points, best[..., None, :], problem)
        far_prob = flushed_exp(log_prob) * far
        confidence = 1 - far_prob.sum(-1)

        if state.atoms is None:
            power = (far_prob * (surprise + 1) * variance).sum(-1)
            share, power = (x[..., None].expand_as(state.share) for x in (confidence, power))
            diffuse = None
        else:
            share, diffuse, power = self._leave_slots_out(state, match, energy + precision, log_prior, far, layer)
            diffuse, power = diffuse / white.scale[:, None, None, None], power / white.energy[:, None, :, None]

        # A path that has been refined beats the grid point beside it.
        keep = _within(state.angles, best, problem) & (state.gains != 0)
        angles = torch.where(keep[..., None], state.angles, best)
        response = problem.responses(angles)
        energy = (state.evidence_weight * white.gain_power(response)).sum(-1) * white.energy[:, None] + precision
        matched = ((response.conj() * state.evidence).sum(-2) * white.scale[:, None, None]).sum(-1)
        gains = torch.where(keep, state.gains, matched / energy)
        return replace(
            state,
            angles=angles,
            gains=gains,
            path=gains[..., None, None] * response,
            confidence=confidence,
            share=share,
            diffuse=diffuse,
            diffuse_power=power,
            grid_log_prob=log_prob,
        )

    def _leave_slots_out(
        self, state: State, match: Tensor, precision: Tensor, log_prior: Tensor, far: Tensor, layer: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Per slot, from the other slots' evidence: the best path's share, and the mean and power of the rest.

        This is most of a short block's cost, so it runs in real arithmetic on tensors of shape [B, R, T, K, G].
        """
        assert state.atoms is not None and state.atom_energy is not None
        evidence, weight = state.evidence.movedim(1, 3), state.evidence_weight.movedim(1, 3)
        match, precision, log_prior, far = (x.movedim(1, 2)[:, :, None] for x in (match, precision, log_prior, far))
        real = match.real.contiguous() - torch.cat([evidence.real, evidence.imag], -1) @ state.atoms
        imag = match.imag.contiguous() - torch.cat([evidence.imag, -evidence.real], -1) @ state.atoms
        precision = precision.addcmul(weight[..., None], state.atom_energy[:, :, :, None], value=-1).clamp_min(1e-2)
        surprise = real.square().addcmul(imag, imag) / precision
        logits = self.slot_sharpness(layer, real) * (surprise - precision.log()) + log_prior
        odds = flushed_exp(logits - logits.detach().amax(-1, keepdim=True))
        total, odds = odds.sum(-1), odds * far.to(odds.dtype)
        share, odds = 1 - odds.sum(-1) / total, odds / precision

        from_real, from_imag = (torch.complex(*((odds * x) @ state.atoms.mT).chunk(2, -1)) for x in (real, imag))
        power = (odds.addcmul(odds, surprise) @ state.atom_energy[..., None])[..., 0] / total
        return share.movedim(3, 1), ((from_real + 1j * from_imag) / total[..., None]).movedim(3, 1), power.movedim(3, 1)

    def _gather_evidence(self, state: State, white: Whitened, layer: int) -> State:
        """Each link's matched-filter output per slot, with every other link's mean cancelled."""
        powers, sent = LinkPowers.of(state, white), abs2(state.symbols)
        doubting = replace(state, symbol_var=self.symbol_doubt(layer, sent) * state.symbol_var)
        seen = white.seen(powers.interference(doubting, powers.variance))[:, None]
        own = diagonal(white.overlap)[:, None, :, None, None] * powers.variance[..., None] * sent[:, :, None]
        floor = white.noise[:, None, :, None, None].maximum(1e-3 * seen)
        weight = 1 / (seen - (1 - self.own_doubt(layer, sent)) * own).maximum(floor)
        slot_weight = (weight * sent[:, :, None]).sum(-1)
        links = state.links
        residual = state.problem.y - transmit(state.symbols, links.sum(2))
        matched = torch.einsum("bkrts,btsd->bkrtd", weight * state.symbols.conj()[:, :, None], residual)
        evidence = (slot_weight[..., None] * links + matched) * white.scale[:, None, None, None]
        if layer > 0:
            step = self.damping(layer, sent)
            evidence = blend(state.evidence, evidence, step)
            slot_weight = blend(state.evidence_weight, slot_weight, step).maximum(0.1 * slot_weight)
        return replace(state, evidence=evidence, evidence_weight=slot_weight)

    def _log_prior(
        self, state: State, points: Tensor, log_evidence: Tensor, surprise: Tensor, variance: Tensor, layer: int
    ) -> Tensor:
        problem = state.problem
        ris, grid = hashable(problem.ris_positions), self.grid(problem)
        allowed = points.norm(dim=-1) < 1 + problem.beamwidth.amax() / 2
        if self.use_region:
            require(problem.user_region is not None, "use_region needs the observation's user_region.")
            allowed = allowed & region_mask(hashable(problem.user_region), ris, grid).to(points.device)
        earlier = state.grid_log_prob.clamp_min(-20)
        log_prior = (self.loyalty(layer, points) * earlier).masked_fill(~allowed, EXCLUDED)

        def features() -> list[Tensor]:
            return [log_feature(surprise * variance) * 4, log_feature(variance), log_feature(surprise), earlier / 10]

        if correction := self.correction(layer, features):
            log_prior = log_prior + correction[0]
        if self.use_agreement and len(ris) > 1:
            alone = flushed_exp((log_evidence + log_prior).log_softmax(-1))
            support = agreement(alone, ris, grid, self.disagreement(layer, points))
            log_prior = log_prior + self.agreement_weight(layer, points) * support
        return log_prior


def _within(angles: Tensor, centre: Tensor, problem: Problem) -> Tensor:
    near_u, near_v = (wrap(angles[..., i] - centre[..., i]).abs() < SAME_PATH * problem.beamwidth[i] for i in (0, 1))
    return near_u & near_v
