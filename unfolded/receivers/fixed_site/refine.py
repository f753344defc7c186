"""Refine: move the kept paths off the grid, refit their gains, and drop those that do not count."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded.receivers.fixed_site.state import State
from unfolded.receivers.stage import Stage, require_narrow
from unfolded.receivers.steps import DecayingStep
from unfolded.solvers.linalg import add_diagonal, diagonal, inverse, matvec
from unfolded.solvers.schedule import Correction, Schedule, log_feature
from unfolded.support.errors import check_integer, check_number
from unfolded.support.tensors import abs2, epsilon, one_if_zero, where
from unfolded.system.fitting.fitter import Fit, Fitter
from unfolded.system.fitting.path_fit import PathFit
from unfolded.system.waveform.band import by_chance


def _is_line_of_sight(active: Tensor) -> Tensor:
    return torch.arange(active.shape[-1], device=active.device) == 0


@torch.no_grad()
def duplicate_atoms(fit: PathFit, power: Tensor, overlap: float) -> Tensor:
    """Marks the atoms [B, R, P] whose squared coherence with a stronger one of their RIS is above `overlap`."""
    gram = fit.response_gram.view(*power.shape, *power.shape[1:]).diagonal(dim1=1, dim2=3).movedim(-1, 1)
    norm = diagonal(gram)
    rank = power.masked_fill(_is_line_of_sight(power), torch.inf)
    yields = (abs2(gram) > overlap * norm[..., None] * norm[..., None, :]) & (rank[..., None] < rank[..., None, :])
    # An atom stays if all that outrank it are duplicates themselves.
    return (yields & ~yields.any(-1)[..., None, :]).any(-1)


class EmRefine(Stage):
    """Lines 4 and 5 of Algorithm 1 on the kept atoms: EM for gamma, beta and nu, then Remark 2's pruning and refit.

    Args:
        step: the rule for nu.
        prune: delta_omega, a share of the RIS's largest |mu|.
        ridge: of the refit, as a share of the diagonal.
        shape, rate: a_gamma and b_gamma.
        overlap: an atom also goes if its squared coherence with a stronger one is above this. The paper has 1.
        constants: other values for `noise_scale` and `momentum`.
    """

    def __init__(
        self,
        step: DecayingStep | None = None,
        prune: float = 0.1,
        ridge: float = 1e-4,
        shape: float = 1e-4,
        rate: float = 1e-4,
        overlap: float = 1.0,
        **constants: Any,
    ) -> None:
        super().__init__()
        self.step = step or DecayingStep()
        self.prune = check_number("prune", prune, 0, 1)
        self.overlap = check_number("overlap", overlap, 0, 1)
        self.ridge = Schedule(check_number("ridge", ridge, 0))
        self.shape = Schedule(1 + check_number("shape", shape, 0))
        self.rate = Schedule(check_number("rate", rate, 0, strict=True))
        self.noise_scale = Schedule(1.0)
        self.momentum = Schedule(0.0, signed=True)
        self.correction = Correction(features=5, outputs=3)
        self.set_constants(constants)

    def forward(self, state: State, layer: int) -> State:
        problem, atoms, like = state.problem, state.problem.atoms, state.angles
        require_narrow(problem.whole_band)
        active, samples = state.active.flatten(1), problem.y.shape[1] * problem.y.shape[2]
        fit = state.fit(state.angles, state.active)
        noise_var = self.noise_scale(layer, like) * state.noise_var[:, None]
        spread = inverse(add_diagonal(fit.response_gram, noise_var / state.prior_var.flatten(1)))
        mean = matvec(spread, fit.matched[..., 0])
        covariance = noise_var[..., None] * spread * active[:, None] * active[..., None]

        def expected_misfit(move: Tensor | float, gram: Tensor | None = None) -> Tensor:
            moved = state.with_paths(state.angles + move, mean, state.active)
            if gram is None:
                gram = state.fit(moved.angles, state.active, slopes=False).response_gram
            return abs2(moved.residual).sum((1, 2)) + (gram * covariance.mT).sum((1, 2)).real

        moment = abs2(mean) + diagonal(covariance)
        prior_var = (self.rate(layer, like) + moment) / self.shape(layer, like)
        new_noise_var = (expected_misfit(0.0, fit.response_gram) / samples).maximum(problem.noise_floor)
        descent = mean.conj()[..., None] * fit.residual_match(mean)[..., 1:]
        descent = descent - torch.einsum("bpjq,bqp->bpj", fit.gram[:, :, 1:, :, 0], covariance)
        direction = (descent.real / one_if_zero(fit.lone_curvature(moment))).view_as(state.angles)
        power = abs2(mean).view_as(state.prior_var)

        def features() -> list[Tensor]:
            # Atoms that share a path all chase the same error, and together overshoot.
            size, own = (moment + epsilon(moment)).sqrt(), one_if_zero(diagonal(fit.response_gram))
            crowding = matvec((abs2(fit.response_gram) + epsilon(own)).sqrt(), size) / (own * size)
            new, old = ((x / atoms.beamwidth).flatten(1, 2) for x in (direction, state.move))
            stride = new.square().sum(-1) + 1e-10
            persistence = (new * old).sum(-1) / (stride + old.square().sum(-1))
            strength = (power / one_if_zero(power.amax(-1, keepdim=True))).flatten(1)
            uncertainty = diagonal(covariance) / one_if_zero(moment)
            return [4 * log_feature(crowding), *map(log_feature, (stride, strength, uncertainty)), 2 * persistence]

        momentum = self.momentum(layer, like)
        if correction := self.correction(layer, features):
            direction = direction * correction[0].exp().view_as(power)[..., None]
            momentum = momentum + correction[1].tanh().view_as(power)[..., None]
            prior_var = prior_var * correction[2].exp()
        move = self.step(direction + momentum * state.move, atoms.beamwidth, layer, expected_misfit)
        angles = state.angles + move

        kept = state.active & ((power > self.prune**2 * power.amax(-1, keepdim=True)) | _is_line_of_sight(state.active))
        kept, gains = self._refit(state, angles, kept, layer)
        at_bs, over_slots = atoms.factors(angles)
        over_slots = over_slots * kept.flatten(1)[..., None]
        cascade_var = (((covariance * (at_bs @ at_bs.mH)) @ over_slots.conj()) * over_slots).sum(1).real
        objective = -samples * (1 + new_noise_var.log()) - ((prior_var.log() + moment / prior_var) * active).sum(1)
        return replace(
            state.with_paths(angles, gains, kept),
            move=move,
            prior_var=prior_var.view_as(power),
            cascade_var=cascade_var,
            noise_var=new_noise_var,
            objective=objective,
        )

    def _refit(self, state: State, angles: Tensor, kept: Tensor, layer: int) -> tuple[Tensor, Tensor]:
        """The atoms that stay, and their gains."""

        def fitted(active: Tensor) -> tuple[PathFit, Tensor]:
            fit = state.fit(angles, active, slopes=False)
            return fit, fit.gains(self.ridge(layer, angles) * diagonal(fit.response_gram))

        fit, gains = fitted(kept)
        if self.overlap == 1:
            return kept, gains
        kept = kept & ~duplicate_atoms(fit, abs2(gains).view_as(kept), self.overlap)
        return kept, fitted(kept)[1]


class JointRefine(Stage):
    """Gauss-Newton on all paths together, with the gains refitted and a step that never raises the error.

    Args:
        steps: per round.
        damping: Marquardt's share of the diagonal that is added to it.
        limit: the longest move of an angle in one step, in beamwidths.
        significance: the weakest path goes if it lowers the squared error by less than this many noise variances.
        constants: other values for `step_size`.
    """

    def __init__(
        self, steps: int = 3, damping: float = 1e-5, limit: float = 0.25, significance: float = 15.0, **constants: Any
    ) -> None:
        super().__init__()
        self.steps = check_integer("steps", steps)
        self.damping = Schedule(check_number("damping", damping, 0))
        self.limit = Schedule(check_number("limit", limit, 0, strict=True))
        self.significance = check_number("significance", significance, 0)
        self.step_size = Schedule(1.0)
        self.set_constants(constants)

    def forward(self, state: State, layer: int) -> State:
        like = state.angles
        limit = self.limit(layer, like) * state.problem.atoms.beamwidth.expand_as(like[0]).flatten(0, 1)
        fitter = Fitter(limit, self.damping(layer, like), self.step_size(layer, like))
        state, fit = self._descend(fitter, state)
        price = by_chance(self.significance, state.problem.atoms.band)
        suspect = _suspect(state, fitter, fit, price)
        # Two atoms can share one path. Only a trial without one of them shows that the other is enough.
        trial, _ = self._descend(fitter, replace(state, active=state.active & ~suspect))
        better = _error(trial) - _error(state) < price * state.residual_var()
        state = where(better & suspect.flatten(1).any(1), trial, state)
        noise_var, samples = state.residual_var(), state.problem.y[0].numel()
        # Without a price on paths, dropping a spurious one would look like convergence, with others still to go.
        objective = -samples * (1 + noise_var.log()) - price * state.active.sum((1, 2))
        return replace(state, noise_var=noise_var, objective=objective)

    def _descend(self, fitter: Fitter, state: State) -> tuple[State, Fit]:
        def model(angles: Tensor, gains: Tensor) -> tuple[PathFit, Tensor]:
            moved = state.with_paths(angles.view_as(state.angles), gains)
            return moved.fit(moved.angles, moved.active, y=moved.residual), _error(moved)

        state = state.refitted(state.angles, state.active)
        fit = fitter.descend(model, state.angles.flatten(1, 2), state.gains.flatten(1), self.steps)
        return state.with_paths(fit.parameters.view_as(state.angles), fit.gains), fit


@torch.no_grad()
def _suspect(state: State, fitter: Fitter, fit: Fit, price: float) -> Tensor:
    """Marks the path [B, R, P] that the others could best make up for, if they nearly could."""
    worth, energy = fitter.worth(fit), abs2(fit.gains) * diagonal(fit.equations.response_gram)
    allowance = price * state.residual_var()[:, None] + 1e-3 * energy
    is_weak = (state.active & ~_is_line_of_sight(state.active)).flatten(1) & (worth < allowance)
    weakest = worth.masked_fill(~is_weak, torch.inf).argmin(1, keepdim=True)
    return (is_weak & (torch.arange(worth.shape[1], device=worth.device) == weakest)).view_as(state.active)


def _error(state: State) -> Tensor:
    return abs2(state.residual).sum((1, 2))
