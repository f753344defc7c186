"""The two rivals of the paper's complexity analysis: maximum-likelihood decoding, and SBL on the whole grid."""

from dataclasses import replace

import torch

from unfolded.receivers.memory import ENTRY_BYTES, Sizes
from unfolded.receivers.multi_user.detect import data_model, with_best_codewords
from unfolded.receivers.multi_user.paper.acquire import UampSearch
from unfolded.receivers.multi_user.paper.sensing import MAX_FACTORISED, GridSensing
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.stage import Stage
from unfolded.solvers.scma.factor_graph import MAX_HYPOTHESES
from unfolded.solvers.sparse.sbl_em import SblEm
from unfolded.support.errors import require
from unfolded.support.tensors import abs2, log_sum_exp
from unfolded.system.geometry.arrays import at_points


class MlDetect(Stage):
    """In place of `HardMpa`: in each slot, the best of all C^K combinations of the users' codewords."""

    def memory_need(self, sizes: Sizes) -> float:
        return ENTRY_BYTES * sizes.slots * sizes.bands * min(4**sizes.users, MAX_HYPOTHESES)

    def forward(self, state: State, layer: int) -> State:
        problem, graph = state.problem, state.problem.graph
        graph.check_enumerable("MlDetect", "HardMpa")
        table = graph.log_likelihood(*problem.by_band(*data_model(state))) / state.noise_var[:, None]  # [S, H, B, T]
        joint = graph.joint(problem.with_prior(table))
        # The best combination in which each user sends each word [K, C, B, T].
        best = torch.stack(
            [joint.unflatten(0, (graph.words**k, graph.words, -1)).amax((0, 2)) for k in range(graph.users)]
        )
        return with_best_codewords(state, (best - log_sum_exp(best, (1,))[:, None]).permute(2, 0, 3, 1))


class SblSearch(UampSearch):
    """Conventional off-grid SBL in stage 2: EM on every link's whole grid in every round, with no reduced dimension.

    Args:
        oversampling: grid points per element along each axis.
        iterations: EM steps in each round. They go on from where the round before left off.
    """

    def __init__(self, oversampling: float = 4 / 3, iterations: int = 3) -> None:
        super().__init__(oversampling)
        del self.uamp
        self.sbl = SblEm(iterations, 0.0, normalize=False)

    def memory_need(self, sizes: Sizes) -> float:
        return ENTRY_BYTES * 8 * (sizes.links * self.oversampling**2 * sizes.elements) ** 2

    def start(self, state: State) -> State:
        return super().start(state).keeping(self, torch.ones_like(state.grid_log_prob).flatten(1))

    def forward(self, state: State, layer: int) -> State:
        problem, ris, grid = state.problem, state.problem.ris, self.grid(state.problem)
        sensing = GridSensing(problem, state.symbols, grid)
        require(
            sensing.shape[2] <= min(sensing.shape[1], MAX_FACTORISED),
            f"SblSearch has {sensing.shape[2]} grid points: more than T S M, or {MAX_FACTORISED}. Use UampSearch.",
        )
        # The grid's mismatch counts as noise, so that is learned too.
        start = self.sbl.init(self.sbl.pose(sensing, sensing.padded(state.through_ris)))
        learned = self.sbl.finish(replace(start, prior_var=state.kept_by(self))).state
        log_prob = learned.prior_var.log().view_as(state.grid_log_prob).log_softmax(-1)
        best = at_points(ris.grid_angles(grid, problem.y), abs2(learned.mean).view_as(log_prob).argmax(-1))
        is_refined = (ris.wrap(state.angles - best).abs() < ris.tensor("beamwidth", best)[:, :2]).all(-1) & (layer > 0)
        state = state.with_paths(torch.where(is_refined[..., None], state.angles, best), torch.zeros_like(state.gains))
        return replace(state.taken_as_certain(), grid_log_prob=log_prob).keeping(self, learned.prior_var)
