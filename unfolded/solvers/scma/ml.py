"""The optimal SCMA detector, which enumerates every combination of the users' codewords."""

from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from unfolded.solvers.scma.decoder import MpaProblem, ScmaDecoder, batch_first, batch_last, check_module
from unfolded.solvers.scma.factor_graph import in_chunks, marginals
from unfolded.solvers.scma.likelihoods import scored


@dataclass(frozen=True)
class MlState:
    problem: MpaProblem
    belief: Tensor  # unnormalised log-posterior [..., K, C]


class ScmaMl(ScmaDecoder[MlState]):
    """Exact SCMA detection: `ScmaMl(codebook)` is called as `ScmaMpa` is, and returns the exact posteriors.

    So its `bits` have the least BER that any decoder can have. It refuses more than 65,536 combinations C^K.

    Args:
        codebook: [K, C, S], as for `ScmaMpa`.
        likelihood: as for `ScmaMpa`.
        design: as for `ScmaMpa`.
    """

    algorithm = "ML"

    def __init__(
        self, codebook: Tensor | ArrayLike, likelihood: nn.Module | None = None, design: nn.Module | None = None
    ) -> None:
        super().__init__(codebook, design, iterations=1, tolerance=0.0)
        self.graph.check_enumerable("ScmaMl", "ScmaMpa or ScmaEpa")
        self.likelihood = check_module("likelihood", likelihood, "LearnedLikelihood()")

    def pose(self, y: Tensor, h: Tensor, noise_var: Tensor | float, log_prior: Tensor | None = None) -> MpaProblem:
        return scored(self.blocks(y, h, noise_var, log_prior), self.likelihood)

    def init(self, problem: MpaProblem) -> MlState:
        graph, table = problem.graph, problem.log_likelihood
        return MlState(problem, table.new_zeros(*table.shape[2:], graph.users, graph.words))

    def step(self, state: MlState, layer: int) -> MlState:
        problem, graph = state.problem, state.problem.graph

        def posterior(table: Tensor, prior: Tensor) -> Tensor:
            """To MPA, the whole system is one band that holds every user."""
            joint = graph.joint(table).view(1, *[graph.words] * graph.users, -1)
            return torch.cat(marginals(joint, prior.split(1), self.combine)) + prior

        table = problem.log_likelihood.reshape(graph.bands, graph.words**graph.degree, -1)
        prior = batch_last(torch.zeros_like(state.belief) if problem.log_prior is None else problem.log_prior)
        belief = in_chunks(posterior, graph.words**graph.users, table, prior)
        return MlState(problem, batch_first(belief, state.belief.shape[:-2]))
