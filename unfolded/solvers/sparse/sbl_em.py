"""Sparse Bayesian learning by expectation maximisation."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.solvers.linalg import add_diagonal, cholesky, invert_factor, matvec, whiten
from unfolded.solvers.schedule import Correction, Schedule, log_feature
from unfolded.solvers.sparse.problem import SparseProblem, SparseSolver
from unfolded.solvers.sparse.variance_updates import Moments, check_update, next_variances
from unfolded.support.errors import check_flag, check_number
from unfolded.support.tensors import abs2, blend, epsilon, one_if_zero


@dataclass(frozen=True)
class SblState:
    problem: SparseProblem
    matrix: Tensor  # A [..., m, n] if m < n, else A^H A [..., n, n]
    mean: Tensor  # mu [..., n]
    variance: Tensor  # diag(Sigma) [..., n]
    prior_var: Tensor  # 1 / gamma [..., n]
    kept: Tensor  # [..., n], false once pruned
    noise_var: Tensor  # 1 / beta [...]


class SblEm(SparseSolver[SblState]):
    """SBL-EM for y = A x + w: `SblEm()(A, y, noise_var)` returns a `SparseResult` of the last E-step.

    A is [..., m, n] or an `Operator` and y is [..., m], real or complex. Without `noise_var`, it is learned, and
    where m < n it can come out too low by orders of magnitude.

    Args:
        iterations: the cap on EM steps, and the depth once unfolded.
        tolerance: stop a frame when its mean's squared relative change is below this; 0 runs every iteration.
        shape, rate: a and b of the Gamma hyperprior, gamma = (1 + a) / (b + |mu|^2 + Sigma).
        prune: drop coefficients whose mean is below this share of the largest.
        normalize: rescale A and y on entry; otherwise start literally from gamma = beta = 1.
        prune_softness: if above 0, pruning shrinks the variance through a sigmoid this wide in ln |mu|^2, so that
            its threshold can be learned.
        joint: y is [..., snapshots, m], and the snapshots share one prior and one noise level.
        update: a `VarianceUpdate`, which turns the posterior moments into the next variances. By default EM's rule.
        constants: other values for `variance_weight`, `step_size` and `noise_scale`, which are classically 1.
    """

    algorithm = "SBL-EM"

    def __init__(
        self,
        iterations: int = 200,
        tolerance: float = 1e-8,
        shape: float = 1e-6,
        rate: float = 1e-6,
        prune: float = 0.0,
        normalize: bool = True,
        prune_softness: float = 0.0,
        joint: bool = False,
        update: nn.Module | None = None,
        **constants: Any,
    ) -> None:
        super().__init__(iterations, tolerance)
        self.normalize = check_flag("normalize", normalize)
        self.shape = Schedule(1 + check_number("shape", shape, 0))
        self.rate = Schedule(check_number("rate", rate, 0))
        self.prune_softness = check_number("prune_softness", prune_softness, 0)
        self.prune = check_number("prune", prune, 0, 1)
        self.soft_threshold = Schedule(self.prune if self.prune_softness else 0.0)
        self.variance_weight = Schedule(1.0)
        self.step_size = Schedule(1.0)
        self.noise_scale = Schedule(1.0)
        self.correction = Correction(features=4)
        self.joint = check_flag("joint", joint)
        self.update = check_update(update)
        self.set_constants(constants)

    def init(self, problem: SparseProblem) -> SblState:
        rows, columns = problem.operator.shape[-2:]
        mean = problem.zeros()
        ones = problem.shared(torch.ones_like(mean.real))
        noise_var = ones[..., 0] if problem.noise_var is None else problem.noise_var.maximum(problem.noise_floor)
        matrix = problem.operator.dense() if rows < columns else problem.operator.gram()
        return SblState(problem, matrix, mean, ones, ones, ones.bool(), noise_var)

    def step(self, state: SblState, layer: int) -> SblState:
        problem = state.problem
        noise_var = state.noise_var * self.noise_scale(layer, state.noise_var)
        # Inductor has no code of its own for complex products, and in torch 2.13 it compiles these ones wrongly.
        posterior = torch.compiler.disable(_posterior) if torch.compiler.is_compiling() else _posterior
        mean, determined = posterior(state, noise_var)
        variance = state.prior_var * state.kept * (1 - determined)
        power = problem.shared(abs2(mean))

        moment = power + self.variance_weight(layer, power) * variance + self.rate(layer, power)
        floor = problem.variance_floor[..., None]
        next_var = moment / self.shape(layer, power) + floor
        if self.update is not None:
            moments = Moments(power, variance, determined, state.prior_var, next_var)
            next_var = next_variances(self.update, moments, layer, floor)
        log_var = blend(state.prior_var.log(), next_var.log(), self.step_size(layer, power))

        def features() -> list[Tensor]:
            typical = power.mean(-1, keepdim=True) + floor
            ratios = (power / (variance + floor), determined, 1 - determined, state.prior_var / typical)
            return [log_feature(ratio) for ratio in ratios]

        if correction := self.correction(layer, features):
            log_var = log_var + correction[0]
        kept, share = state.kept, power / one_if_zero(power.amax(-1, keepdim=True))
        if self.prune and self.prune_softness:
            margin = ((share + epsilon(share)) / self.soft_threshold(layer, power) ** 2).log()
            log_var = log_var + torch.nn.functional.logsigmoid(margin / self.prune_softness)
        elif self.prune:
            kept = kept & (share >= self.prune**2)
        prior_var = log_var.clamp(floor.log(), (floor / epsilon(floor) ** 4).log()).exp()

        if problem.noise_var is None:
            misfit = problem.shared(abs2(problem.y - problem.operator.apply(mean)).sum(-1), -1)
            misfit = misfit + noise_var * determined.sum(-1)
            state = replace(state, noise_var=(misfit / problem.y.shape[-1]).maximum(problem.noise_floor))
        return replace(state, mean=mean, variance=variance, prior_var=prior_var, kept=kept)


def _posterior(state: SblState, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and 1 - gamma diag(Sigma), which says how well the data determine each coefficient.

    The smaller side of A is the one that gets factorised.
    """
    problem = state.problem
    root = state.prior_var.sqrt() * state.kept
    if state.matrix.shape[-2] < state.matrix.shape[-1]:
        scaled = state.matrix * root[..., None, :]
        factor = cholesky(add_diagonal(scaled @ scaled.mH, noise_var[..., None]))
        white = whiten(factor, scaled)
        if problem.is_joint:
            mean = root * (whiten(factor[..., 0, :, :], problem.y.mT).mT @ white[..., 0, :, :].conj())
        else:
            mean = root * (white.conj() * whiten(factor, problem.y[..., None])).sum(-2)
        determined = abs2(white).sum(-2)
    else:
        weight = root / noise_var[..., None].sqrt()
        system = add_diagonal(weight[..., :, None] * state.matrix * weight[..., None, :], 1.0)
        white = invert_factor(cholesky(system))
        matched = root * problem.operator.adjoint(problem.y) / noise_var[..., None]
        mean = root * matvec(white.mH, matvec(white, matched))
        determined = 1 - abs2(white).sum(-2)
    return mean, determined.clamp(0, 1)
