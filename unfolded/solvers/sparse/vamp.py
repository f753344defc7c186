"""Vector approximate message passing with a Bernoulli-Gaussian prior that EM tunes, and its network LVAMP."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded.solvers.schedule import Schedule
from unfolded.solvers.sparse.denoisers import BernoulliGaussian
from unfolded.solvers.sparse.operators import UnitaryForm
from unfolded.solvers.sparse.problem import SparseProblem, SparseSolver, learn_noise
from unfolded.support.errors import check_flag
from unfolded.support.shortcuts import possibly_any
from unfolded.support.tensors import abs2, blend, one_if_zero, where

# An unknown noise variance starts at this share of y's power. From too low a start, the solver takes noise for x.
FIRST_NOISE = 0.1
# At a mean slope of 1 the denoiser has learned nothing, and its message would have no finite variance.
MAX_SLOPE = 0.95
# A message whose residual has this many times the energy of y is diverging.
RUNAWAY = 10


@dataclass(frozen=True)
class VampState:
    problem: SparseProblem
    form: UnitaryForm
    mean: Tensor  # [..., n], the denoiser's
    variance: Tensor  # [..., n]
    message: Tensor  # r_2 [..., n], from the denoiser to the linear step
    message_var: Tensor  # v_2 [..., 1]
    prior: BernoulliGaussian
    noise_var: Tensor  # [...]
    caution: Tensor  # [..., 1], a factor of the damping that is halved at each new start

    @property
    def prior_var(self) -> Tensor:
        return (self.prior.density * self.prior.variance).expand(self.variance.shape)


class Vamp(SparseSolver[VampState]):
    """VAMP for y = A x + w: `Vamp()(A, y, noise_var)` returns a `SparseResult`.

    A is [..., m, n] or an `Operator` and y is [..., m], real or complex. The prior is learned, and so is the noise
    level unless `noise_var` is given. A frame that diverges starts again with half the step of `damping`.

    Args:
        iterations: the cap on iterations, and the depth once unfolded.
        tolerance: on the mean's squared relative change; 0 runs every iteration.
        joint: y is [..., snapshots, m], and the snapshots share one support.
        constants: other values for `damping` (0.7), and for `noise_scale`, `step_size`, `threshold`, `memory` and
            `variance_weight`, which are classically 1.
    """

    def __init__(self, iterations: int = 100, tolerance: float = 1e-9, joint: bool = False, **constants: Any) -> None:
        super().__init__(iterations, tolerance)
        self.joint = check_flag("joint", joint)
        self.noise_scale = Schedule(1.0)
        self.step_size = Schedule(1.0)
        self.threshold = Schedule(1.0)
        self.memory = Schedule(1.0)
        self.variance_weight = Schedule(1.0)
        self.damping = Schedule(0.7)
        self.set_constants(constants)

    @property
    def algorithm(self) -> str:
        return "LVAMP" if self.unfolding and not self.unfolding["tied"] else "VAMP"

    def init(self, problem: SparseProblem) -> VampState:
        return _start(problem, problem.operator.unitary_form(problem.y), torch.ones_like(problem.y_unit)[..., None])

    def step(self, state: VampState, layer: int) -> VampState:
        problem, form, like = state.problem, state.form, state.message_var
        columns, floor = state.mean.shape[-1], problem.variance_floor[..., None]
        residual = form.y - form.operator.apply(state.message)
        message_var, noise_var = _variances(state, residual)

        # The LMMSE estimate of x, without what the denoiser's message has put into it.
        noise = self.noise_scale(layer, like) * noise_var[..., None]
        weight = 1 / (message_var * form.row_energy + noise)
        information = one_if_zero((form.row_energy * weight).sum(-1, keepdim=True))
        score = form.operator.adjoint(form.weighted(residual, weight, message_var))
        pseudo = state.message + self.step_size(layer, like) * columns / information * score
        pseudo_var = (columns - weight.shape[-1] + (noise * weight).sum(-1, keepdim=True)) / information + floor

        # The denoiser's estimate, without what the linear step has put into it.
        denoised, prior = state.prior.denoise(problem, pseudo, self.threshold(layer, like) ** 2 * pseudo_var)
        slope = (self.memory(layer, like) * denoised.slope.mean(-1, keepdim=True)).clamp_max(MAX_SLOPE)
        reply = (denoised.mean - slope * pseudo) / (1 - slope)
        reply_var = self.variance_weight(layer, like) * pseudo_var * slope / (1 - slope) + floor

        damping = self.damping(layer, like) * state.caution
        message = blend(state.message, reply, damping)
        message_var = blend(message_var.sqrt(), reply_var.sqrt(), damping).square() + floor
        variance = denoised.slope * pseudo_var
        state = VampState(problem, form, denoised.mean, variance, message, message_var, prior, noise_var, state.caution)
        is_lost = problem.shared(abs2(residual).sum(-1), -1) > RUNAWAY * problem.y.shape[-1]
        if not possibly_any(is_lost):
            return state
        # The mean stays, so that a frame which ends here shows what went wrong.
        return where(is_lost, replace(_start(problem, form, state.caution / 2), mean=state.mean), state)


def _start(problem: SparseProblem, form: UnitaryForm, caution: Tensor) -> VampState:
    zeros, told = problem.zeros(), problem.noise_var
    ones = problem.shared(torch.ones_like(zeros.real))
    noise_var = FIRST_NOISE * ones[..., 0] if told is None else told.maximum(problem.noise_floor)
    prior = BernoulliGaussian.guessed(problem)
    return VampState(problem, form, zeros, ones, zeros, ones[..., :1], prior, noise_var, caution)


def _variances(state: VampState, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Of the message and of the noise. On small problems a message can claim far less error than its residual shows."""
    problem, form, noise_var = state.problem, state.form, state.noise_var
    excess = problem.shared(abs2(residual).sum(-1) + form.outside_energy, -1) - problem.y.shape[-1] * noise_var
    shown = excess / one_if_zero(form.row_energy.sum(-1))
    message_var = state.message_var.maximum(shown[..., None] / 2)
    if problem.noise_var is None:
        noise_var = learn_noise(problem, form, residual, message_var, noise_var)
    return message_var, noise_var
