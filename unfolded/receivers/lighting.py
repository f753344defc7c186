"""What kind of phases a frame has. Receivers take shortcuts that hold only where they are as good as random."""

import math

import torch
from torch import Tensor

from unfolded.system.arrays import Array
from unfolded.tensors import abs2, one_if_zero

# The slots by which phases are judged. Random ones give a kurtosis over directions of at most 2, and a coherence of 1.
SAMPLED_SLOTS, MAX_KURTOSIS, MAX_COHERENCE = 8, 3.5, 2.0
# With more of their power than this unchanged over the block, the phases cannot tell an RIS from a direct path.
MAX_STATIC_SHARE = 0.9
# The squared coherence from which two slots count as one configuration.
SAME = 0.99


@torch.no_grad()
def is_uneven(channel: Tensor, phases: Tensor, ris: Array) -> Tensor:
    """[B]: whether `phases` [B, R, T, N] through `channel` [B, R, D, N] favour some directions, or repeat themselves.

    The thresholds rise where few slots or elements leave room for chance.
    """
    slots, elements = phases.shape[2:]
    some = phases[:, :, :: math.ceil(slots / SAMPLED_SLOTS)]
    energy = abs2(ris[:, None, None].analyse((some[:, :, :, None] * channel[:, :, None]).conj(), ris.box)).sum(3)
    kurtosis = (energy.square().mean(-1) / one_if_zero(energy.mean(-1)).square()).mean(-1)
    is_peaked = kurtosis > max(MAX_KURTOSIS, 2 + 40 / math.sqrt(some.shape[2] * ris.shape.prod(-1).min()))
    products = abs2(some.conj() @ phases.mT)
    own = products.amax(-1)
    coherence = (elements * (products.sum(-1) - own) / one_if_zero(own) / max(slots - 1, 1)).mean(-1)
    return (is_peaked | (coherence > MAX_COHERENCE + 20 / math.sqrt(some.shape[2] * slots))).any(1)


@torch.no_grad()
def same_configuration(phases: Tensor) -> Tensor:
    """[B, T, T]: 1 for each pair of slots in which the first RIS's `phases` [B, R, T, N] are the same, else 0."""
    products = abs2(phases[:, 0].conj() @ phases[:, 0].mT)
    return (products > SAME * products.amax(-1, keepdim=True)).to(products.dtype)


def phases_vary(phases: Tensor) -> Tensor:
    """[B]: whether every RIS's `phases` [B, R, T, N] change enough for its signal to differ from a direct path."""
    phases = phases.detach()
    power = torch.linalg.vector_norm(torch.view_as_real(phases.resolve_conj()).flatten(2), dim=-1).square()
    return (abs2(phases.sum(2)).sum(-1) / phases.shape[2] < MAX_STATIC_SHARE * power).all(1)
