"""Approximate message passing, and its network LAMP."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded.solvers.schedule import Schedule
from unfolded.solvers.sparse.denoisers import BernoulliGaussian, minimax_threshold, soft_threshold
from unfolded.solvers.sparse.problem import PointSolver, SparseProblem
from unfolded.solvers.sparse.weights import Weights, check_learned
from unfolded.support.errors import check_choice, check_flag
from unfolded.support.tensors import abs2, blend, one_if_zero


@dataclass(frozen=True)
class AmpState:
    problem: SparseProblem
    weights: Weights  # W
    column_energy: Tensor  # [..., n]
    mean: Tensor  # x [..., n]
    residual: Tensor  # v [..., m], with the Onsager term
    onsager: Tensor  # b [..., 1], the sum of the denoiser's slopes over m
    prior: BernoulliGaussian  # of the "bayes" denoiser


class Amp(PointSolver[AmpState]):
    """AMP for y = A x + w: `Amp()(A, y)` returns a `PointEstimate`.

    A is [..., m, n] or an `Operator` and y is [..., m], real or complex. AMP measures the noise in its own residual, so
    it ignores `noise_var`. It is made for an A of independent entries, and can diverge on any other.

    Args:
        iterations: the cap on iterations, and the depth once unfolded.
        tolerance: on the mean's squared relative change; 0 runs every iteration.
        denoiser: "soft" thresholding, or "bayes", the posterior mean under a Bernoulli-Gaussian prior that EM tunes.
        learned: the matrix A. Once unfolded, the model learns a weight matrix for it, as LAMP does.
        joint: y is [..., snapshots, m], and the snapshots share one support.
        constants: other values for `step_size`, `threshold`, `memory`, `gain` and `damping`, which are classically 1.
    """

    def __init__(
        self,
        iterations: int = 200,
        tolerance: float = 1e-9,
        denoiser: str = "soft",
        learned: Any = None,
        joint: bool = False,
        **constants: Any,
    ) -> None:
        super().__init__(iterations, tolerance)
        self.denoiser = check_choice("denoiser", denoiser, ("soft", "bayes"))
        self.learned = check_learned(learned)
        self.joint = check_flag("joint", joint)
        self.step_size = Schedule(1.0)
        self.threshold = Schedule(1.0)
        self.memory = Schedule(1.0)
        self.gain = Schedule(1.0)
        self.damping = Schedule(1.0)
        self.set_constants(constants)

    @property
    def algorithm(self) -> str:
        return "BG-" * (self.denoiser == "bayes") + ("AMP" if self.learned is None else "LAMP")

    def init(self, problem: SparseProblem) -> AmpState:
        weights, prior = Weights.of(problem.operator, self.learned), BernoulliGaussian.guessed(problem)
        energy = one_if_zero(problem.operator.column_energy())
        return AmpState(problem, weights, energy, problem.zeros(), problem.y, torch.zeros_like(prior.density), prior)

    def step(self, state: AmpState, layer: int) -> AmpState:
        problem, like, prior = state.problem, state.onsager, state.prior
        memory = self.memory(layer, like) * state.onsager * state.residual
        damping = self.damping(layer, like)
        residual = blend(state.residual, problem.y - problem.operator.apply(state.mean) + memory, damping)
        pseudo = state.mean + self.step_size(layer, like) * state.weights.adjoint(residual) / state.column_energy

        power = problem.shared(abs2(residual).mean(-1), -1) + problem.noise_floor
        pseudo_var = self.threshold(layer, like) ** 2 * power[..., None] / state.column_energy
        if self.denoiser == "soft":
            denoised = soft_threshold(problem, pseudo, minimax_threshold(problem) * pseudo_var.sqrt())
        else:
            denoised, prior = prior.denoise(problem, pseudo, pseudo_var)

        gain = self.gain(layer, like)
        mean = blend(state.mean, gain * denoised.mean, damping)
        onsager = blend(state.onsager, gain * denoised.slope.sum(-1, keepdim=True) / residual.shape[-1], damping)
        return replace(state, mean=mean, residual=residual, onsager=onsager, prior=prior)
