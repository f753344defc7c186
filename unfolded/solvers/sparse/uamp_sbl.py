"""Sparse Bayesian learning by unitary approximate message passing: Algorithm 2 of the paper."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.solvers.linalg import matvec
from unfolded.solvers.schedule import Correction, Schedule, log_feature
from unfolded.solvers.sparse.operators import UnitaryForm
from unfolded.solvers.sparse.problem import SparseProblem, SparseSolver, learn_noise
from unfolded.solvers.sparse.variance_updates import Moments, check_update, next_variances
from unfolded.support.errors import check_flag, check_number
from unfolded.support.tensors import abs2, blend, epsilon, one_if_zero


@dataclass(frozen=True)
class UampState:
    problem: SparseProblem
    form: UnitaryForm
    mean: Tensor  # psi [..., n]
    variance: Tensor  # tau_psi [..., 1]
    prior_var: Tensor  # 1 / gamma [..., n]
    shape: Tensor  # a_epsilon [..., 1]
    noise_var: Tensor  # 1 / beta [...]
    score: Tensor  # s [..., k]


class UampSbl(SparseSolver[UampState]):
    """UAMP-SBL for y = A x + w: `UampSbl()(A, y)` returns a `SparseResult`.

    A is [..., m, n] or an `Operator` and y is [..., m], real or complex. The noise level is learned unless `noise_var`
    is given, and can come out far too low. Gradients reach y, the schedules and A. Only first derivatives in A are
    exact.

    Args:
        iterations: the cap on iterations, and the depth once unfolded.
        tolerance: delta_psi, on the mean's squared relative change; 0 runs every iteration.
        shape: where the hyperprior's shape a starts; the solver tunes it from there.
        rate: b, in gamma = (2 a + 1) / (b + |psi|^2 + tau).
        normalize: rescale A and y on entry; otherwise start literally from gamma = beta = 1.
        joint: y is [..., snapshots, m], and the snapshots share one prior and one noise level.
        update: a `VarianceUpdate`, which turns the posterior moments into the next variances. By default as above.
        constants: other values for `shape_scale` (0.5 in the paper), and for `noise_scale`, `memory`, `step_size`,
            `threshold`, `damping` and `variance_weight`, which are classically 1.
    """

    algorithm = "UAMP-SBL"

    def __init__(
        self,
        iterations: int = 200,
        tolerance: float = 1e-8,
        shape: float = 1e-3,
        rate: float = 0.0,
        normalize: bool = True,
        joint: bool = False,
        update: nn.Module | None = None,
        **constants: Any,
    ) -> None:
        super().__init__(iterations, tolerance)
        self.normalize = check_flag("normalize", normalize)
        self.shape = check_number("shape", shape, 0)
        self.rate = Schedule(check_number("rate", rate, 0))
        self.shape_scale = Schedule(0.5)
        self.noise_scale = Schedule(1.0)
        self.memory = Schedule(1.0)
        self.step_size = Schedule(1.0)
        self.threshold = Schedule(1.0)
        self.damping = Schedule(1.0)
        self.variance_weight = Schedule(1.0)
        self.correction = Correction(features=5, outputs=2)
        self.joint = check_flag("joint", joint)
        self.update = check_update(update)
        self.set_constants(constants)

    def init(self, problem: SparseProblem) -> UampState:
        form = problem.operator.unitary_form(problem.y)
        mean = problem.zeros()
        ones = problem.shared(torch.ones_like(mean.real))
        one = ones[..., :1]
        noise_var = one[..., 0] if problem.noise_var is None else problem.noise_var.maximum(problem.noise_floor)
        return UampState(problem, form, mean, one, ones, self.shape * one, noise_var, torch.zeros_like(form.y))

    def step(self, state: UampState, layer: int) -> UampState:
        problem, form, like = state.problem, state.form, state.variance
        floor = problem.variance_floor[..., None]

        predicted_var = state.variance * form.row_energy
        predicted = form.operator.apply(state.mean) - self.memory(layer, like) * predicted_var * state.score
        if form.coupling is not None:
            predicted = predicted - self.memory(layer, like) * state.variance * matvec(form.coupling, state.score)
        residual = form.y - predicted
        noise_var = state.noise_var
        if problem.noise_var is None:
            noise_var = learn_noise(problem, form, residual, state.variance, noise_var)
        weight = 1 / (predicted_var + self.noise_scale(layer, like) * noise_var[..., None])
        score = form.weighted(residual, weight, state.variance)

        pseudo_var = state.mean.shape[-1] / one_if_zero((form.row_energy * weight).sum(-1, keepdim=True))
        pseudo = state.mean + self.step_size(layer, like) * pseudo_var * form.operator.adjoint(score)

        def features() -> list[Tensor]:
            snr = problem.shared(abs2(pseudo)) / pseudo_var
            energy = weight * abs2(residual) if form.coupling is None else (residual.conj() * score).real
            misfit = problem.shared(energy).mean(-1, keepdim=True)
            # Most coefficients are noise alone, so this measures how far pseudo_var is off.
            background = log_feature(snr).mean(-1, keepdim=True)
            ratios = (snr, state.prior_var / pseudo_var, misfit, snr.mean(-1, keepdim=True))
            return [*map(log_feature, ratios), 4 * background]

        odds = state.prior_var / (self.threshold(layer, like) * pseudo_var)
        spread: Tensor | float = 1.0
        if correction := self.correction(layer, features):
            odds, spread = odds * correction[0].exp(), correction[1].exp()
        gain = odds / (1 + odds)
        mean = blend(state.mean, gain * pseudo, self.damping(layer, like))
        variance = pseudo_var * (gain * spread).mean(-1, keepdim=True) + floor

        power = problem.shared(abs2(mean))
        moment = self.rate(layer, like) + power + self.variance_weight(layer, like) * variance
        prior_var = moment / (2 * state.shape + 1)
        if self.update is not None:
            moments = Moments(power, gain * pseudo_var, gain, state.prior_var, prior_var)
            prior_var = next_variances(self.update, moments, layer, floor / (2 * state.shape + 1))
        relative = prior_var / prior_var.amin(-1, keepdim=True)
        log_spread = (1 / relative).mean(-1, keepdim=True).log() + relative.log().mean(-1, keepdim=True)
        shape = self.shape_scale(layer, like) * log_spread.clamp_min(epsilon(like) ** 2).sqrt()
        return replace(
            state, mean=mean, variance=variance, prior_var=prior_var, shape=shape, noise_var=noise_var, score=score
        )
