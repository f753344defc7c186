"""Who sent in a frame. In grant-free SCMA, most users are silent at any time."""

import math

import torch
from torch import Tensor

from unfolded.receivers.multi_user.state import State
from unfolded.support.tensors import abs2, flushed_exp

# The share of users who send has a beta prior, as if so many more had been seen to send and to be silent. Beside five
# who send, the odds for a sixth are then about 100 to 1.
PRIOR_SENDERS, PRIOR_SILENT = 0.5, 0.05
# Below these log odds, a user's paths are switched off. The search goes on looking for them.
SILENT = -10.0
# A direct path was sent if it explains this many times what its unknowns would take up of the noise.
HEARD_DIRECTLY = 6.0


@torch.no_grad()
def activity_odds(state: State, log_evidence: Tensor) -> Tensor:
    """ln P(sent) / P(silent) [B, K], from the likelihood of each link's best direction over that of none [B, K, R]."""
    problem = state.problem
    # The best was picked from about one direction for each element, at one delay for each subcarrier.
    tried = problem.ris.elements * problem.words.per_slot
    chosen = _chosen_nats(state)
    evidence = (log_evidence - math.log(tried)).sum(2) - chosen
    is_evident = state.paths.has_reflections.any(2) | _is_heard_directly(state, chosen) | problem.plan.is_sounding
    evidence = torch.where(is_evident, evidence.clamp_min(-2 * SILENT), evidence)
    senders = torch.ones_like(evidence)
    for _ in range(3):
        others = senders.sum(1, keepdim=True) - senders
        odds = evidence + ((others + PRIOR_SENDERS) / (senders.shape[1] - 1 - others + PRIOR_SILENT)).log()
        senders = odds.sigmoid()
    if not problem.plan.silence_needs_fit:
        return odds
    return torch.where(state.is_explained[:, None], odds, odds.clamp_min(0))


def _chosen_nats(state: State) -> Tensor:
    """[B, K]: how far the codewords' posterior is from their prior. Symbols decided on noise fit it by as much."""
    posterior, given = state.log_posterior.log_softmax(-1), state.problem.log_prior
    prior = -math.log(posterior.shape[-1]) if given is None else given.log_softmax(-1)
    return (flushed_exp(posterior) * (posterior - prior).clamp_min(-100)).sum((2, 3))


def _is_heard_directly(state: State, chosen: Tensor) -> Tensor | bool:
    if (direct := state.direct) is None:
        return False
    problem, noise = state.problem, direct.residual_var.maximum(state.noise_var[:, None])
    energy = (abs2(state.symbols).sum(3) * (abs2(direct.channel) / noise[:, None, None]).sum(3)).sum(2)
    unknowns = direct.terms[:, None] * problem.antennas * problem.direct_unknowns / problem.graph.users
    return energy - chosen > HEARD_DIRECTLY * unknowns
