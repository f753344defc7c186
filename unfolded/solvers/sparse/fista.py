"""Iterative soft thresholding for the LASSO: ISTA and FISTA, and their networks LISTA and ALISTA."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded.solvers.loop import relative_change
from unfolded.solvers.schedule import Schedule
from unfolded.solvers.sparse.denoisers import minimax_threshold, soft_threshold
from unfolded.solvers.sparse.operators import Operator
from unfolded.solvers.sparse.problem import PointSolver, SparseProblem
from unfolded.solvers.sparse.weights import Weights, analytic_weights, check_learned
from unfolded.support.errors import check_flag, check_number
from unfolded.support.tensors import abs2, rms

# They find the largest eigenvalue to a few percent, and FISTA is stable with steps that are a third too long.
POWER_ITERATIONS = 30
# By this factor an iteration, the weight falls to that of a known noise level. A small one alone converges slowly.
CONTINUATION = 0.95
# ALISTA's share of entries that are not shrunk grows over so many layers.
SUPPORT_LAYERS = 10


@dataclass(frozen=True)
class FistaState:
    problem: SparseProblem
    weights: Weights  # W
    step: Tensor  # 1 / L [..., 1], with L the largest eigenvalue of W^H A
    mean: Tensor  # x [..., n]
    previous: Tensor  # x one iteration earlier
    least_noise: float = 1.0  # in place of a known noise variance, until it has fallen to that


class Fista(PointSolver[FistaState]):
    """Minimises |y - A x|^2 / 2 + weight |x|_1: `Fista()(A, y)` returns a `PointEstimate`.

    A is [..., m, n] or an `Operator` and y is [..., m], real or complex.

    Args:
        iterations: the cap on iterations, and the depth once unfolded.
        tolerance: on the mean's squared relative change, with momentum in two steps together; 0 runs every iteration.
        weight: lambda, in the units of A and y. By default it follows `noise_var`, or without that the residual.
        momentum: false gives ISTA.
        analytic: replace A^H by ALISTA's weight matrix, which is computed from A in each call.
        learned: the matrix A. Once unfolded, the model learns a weight matrix for it, as LISTA does.
        support: the share of entries, the largest, that pass the threshold without being shrunk, as in ALISTA.
        joint: y is [..., snapshots, m], and the penalty is the sum of each entry's norm over the snapshots.
        constants: other values for `step_size`, `threshold` and `inertia`, which are classically 1.
    """

    # With these, more iterations do not lead to the minimum, so the converged rival goes without them.
    only_for_layers = ("analytic", "support")

    def __init__(
        self,
        iterations: int = 1000,
        tolerance: float = 1e-11,
        weight: float | None = None,
        momentum: bool = True,
        analytic: bool = False,
        learned: Any = None,
        support: float = 0.0,
        joint: bool = False,
        **constants: Any,
    ) -> None:
        super().__init__(iterations, tolerance)
        self.weight = None if weight is None else check_number("weight", weight, 0)
        self.momentum = check_flag("momentum", momentum)
        self.analytic = check_flag("analytic", analytic)
        self.learned = check_learned(learned)
        self.support = check_number("support", support, 0, 1)
        self.joint = check_flag("joint", joint)
        self.step_size = Schedule(1.0)
        self.threshold = Schedule(1.0)
        self.inertia = Schedule(float(self.momentum))
        self.set_constants(constants)

    @property
    def algorithm(self) -> str:
        prefix = "L" if self.learned is not None else "AL" if self.analytic else ""
        return prefix + ("FISTA" if self.momentum else "ISTA")

    def init(self, problem: SparseProblem) -> FistaState:
        weights = analytic_weights(problem.operator) if self.analytic else problem.operator
        step = 1 / _largest_eigenvalue(weights, problem.operator)
        return FistaState(problem, Weights.of(weights, self.learned), step, problem.zeros(), problem.zeros())

    def step(self, state: FistaState, layer: int) -> FistaState:
        problem, start = state.problem, state.mean
        if self.momentum:
            start = start + self.inertia(layer, start) * _momentum(layer) * (start - state.previous)
        residual = problem.y - problem.operator.apply(start)
        step = self.step_size(layer, start) * state.step
        pseudo = start + step * state.weights.adjoint(residual)

        least_noise = state.least_noise * CONTINUATION**2
        threshold = self.threshold(layer, start) * step * self._weight(problem, residual, least_noise)
        mean = soft_threshold(problem, pseudo, threshold).mean
        if count := int(self.support * min((layer + 1) / SUPPORT_LAYERS, 1) * mean.shape[-1]):
            power = problem.shared(abs2(mean))
            least = power.topk(count, sorted=False).values.amin(-1, keepdim=True)
            mean = torch.where((power >= least) & (power > 0), pseudo, mean)
        return replace(state, mean=mean, previous=state.mean, least_noise=least_noise)

    def change(self, previous: FistaState, state: FistaState) -> Tensor:
        problem, change = state.problem, super().change(previous, state)
        if self.momentum:  # x swings, and at a turning point one step alone is short
            change = change + relative_change(problem.by_frame(previous.previous), problem.by_frame(previous.mean))
        if self.weight is not None or problem.noise_var is None:
            return change
        # While the weight is still falling, x may rest at zero.
        return change + (state.least_noise > problem.noise_var.maximum(problem.noise_floor)).reshape(change.shape)

    def _weight(self, problem: SparseProblem, residual: Tensor, least_noise: float) -> Tensor:
        """lambda [..., 1] in the solver's units, and on an entry's RMS over the snapshots."""
        if self.weight is not None:
            unit = problem.y_unit / problem.x_unit * problem.y_unit
            return self.weight / math.sqrt(problem.snapshots) / unit[..., None]
        if problem.noise_var is None:
            noise_var = problem.shared(abs2(residual).mean(-1), -1) + problem.noise_floor
        else:
            noise_var = problem.noise_var.maximum(problem.noise_floor).clamp_min(least_noise)
        rows, columns = problem.operator.shape[-2:]
        return minimax_threshold(problem) * (rows / columns * noise_var[..., None]).sqrt()


def _momentum(layer: int) -> float:
    """Nesterov's, in its closed form."""
    return max(layer - 1, 0) / (layer + 2)


def _largest_eigenvalue(weights: Operator, operator: Operator) -> Tensor:
    """Of W^H A [..., 1], by power iteration, which needs no dense matrix. 1 for a zero matrix."""
    vector = operator.probes(1, operator.shape[-1])[0]
    for _ in range(POWER_ITERATIONS):
        vector = weights.adjoint(operator.apply(vector / rms(vector, 1)[..., None]))
    return rms(vector, 1)[..., None]
