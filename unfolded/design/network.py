"""The learned design: from H and the users' region to phases, in one pass."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from unfolded.design.classical import fixed_noise, mode_shares
from unfolded.design.region import MODES, Region, unit
from unfolded.solvers.component import Component
from unfolded.solvers.linalg import diagonal
from unfolded.support.errors import check_integer
from unfolded.support.tensors import abs2, constant, one_if_zero
from unfolded.system.scenario import Scenario

# Features of a block, of a mode and of a point.
_BLOCK, _MODE, _POINT = 2, 3, 3
# From this many slots on, the best design no longer changes.
LONG_BLOCK = 64
# Nor do more distinct slots lower the bound, so a longer block repeats these.
DISTINCT_SLOTS = 128


class PhaseNetwork(Component):
    """Starts from noise that is confined to the region, and then unrolls projected power iterations.

    Each iteration raises the energy and the slopes that the region's points send along H's modes. Every second one
    first turns toward the points that are lit the least. Two small networks weigh the modes and the points, from
    features that have no unit, so it suits any array, region and block length.

    Args:
        layers: how many iterations.
        hidden: units of the two networks.
    """

    def __init__(self, layers: int = 6, hidden: int = 16) -> None:
        super().__init__()
        self.layers = check_integer("layers", layers, 1, 64)
        self.hidden = check_integer("hidden", hidden, 1, 1024)
        self.weigh_modes = _Perceptron(_BLOCK + _MODE, self.hidden, 2 + 3 * self.layers)
        self.weigh_points = _Perceptron(_BLOCK + _POINT, self.hidden, 3)

    def forward(self, scenario: Scenario, modes: Tensor) -> Tensor:
        """Phases [B, R, T, N], from `modes_of` H."""
        region, slots = Region.of(scenario, modes), min(scenario.slots, DISTINCT_SLOTS)
        block = [math.log(min(max(slots, 4), LONG_BLOCK) / 16), math.log(min(max(region.beams, 3), 30) / 10)]
        share = mode_shares(modes.detach())
        spread = (share.sum(-1, keepdim=True) - 1).expand_as(share)
        by_mode = self.weigh_modes([*block, share, (share + 1e-3).log() / 3, spread])  # [outputs, B, R, D]
        slope, features = _geometry(region)
        start, energy, sloped = self.weigh_points([*block, *features]).exp()  # each [R, P]

        response = region.fields[:, :, 0]
        noise = fixed_noise("network", modes, slots, len(response), MODES, response.shape[1])[:, :, : modes.shape[2]]
        fields = (noise.movedim(0, 2).flatten(1, 2) @ (start[..., None] * response)).unflatten(1, (-1, slots))
        mixes = (by_mode[0].exp()[..., None] * modes)[:, :, :, None]  # [B, R, D, 1, N]
        # Mode by mode, since all at once would hold D times the phases.
        mixed = mixes[:, :, 0] * fields[:, 0]
        for mode in range(1, modes.shape[2]):
            mixed.addcmul_(mixes[:, :, mode], fields[:, mode])
        phases = unit(mixed.conj_physical_())

        weighted = by_mode[1].exp()[..., None] * modes
        along_modes, for_energy = weighted.mT @ weighted.conj(), (response.mT * energy[:, None]) @ response.conj()

        def gram_for(weights: Tensor) -> Tensor:
            """[B, R, N, N]: the quadratic form of the phases that an iteration raises."""
            gram = along_modes * ((slope.mT * weights[..., None, :]) @ slope.conj()).add_(for_energy)
            return gram * one_if_zero(diagonal(gram).mean(-1)).reciprocal()[..., None, None]

        # A long block puts all its power on the strongest mode.
        watched, gram, before = modes[:, :, : math.ceil(LONG_BLOCK / slots), None], gram_for(sloped), phases
        for layer, (step, momentum, fairness) in enumerate(by_mode[2:, ..., 0, None, None].unflatten(0, (-1, 3))):
            if layer and layer % 2 == 0:
                lit = abs2((watched * phases[:, :, None]).flatten(2, 3) @ slope.mT).mean(2)  # [B, R, P]
                need = (lit / one_if_zero(lit.mean(-1, keepdim=True)) + 0.02) ** -fairness[..., 0].exp().clamp_max(4)
                gram = gram_for(sloped * need / need.mean(-1, keepdim=True))
            # phases + size (phases @ gram) + momentum (phases - before), over the size, which no angle depends on.
            size, ahead = 0.2 * step.exp(), phases @ gram
            ahead.addcmul_((1 + momentum) / size, phases).addcmul_(-momentum / size, before)
            phases, before = unit(ahead) if layer == self.layers - 1 else ahead.sgn_(), phases
        return phases[:, :, torch.arange(scenario.slots, device=phases.device) % slots]


def _geometry(region: Region) -> tuple[Tensor, list[Tensor]]:
    """The slope of each point's response along which an error costs the most [R, P, N], and the point's features."""
    ris, sources = region.ris, region.sources
    under_random_phases = torch.diag_embed(ris.tensor("slope_power", sources))[:, None]
    covariance = region.position_covariance(under_random_phases)
    variance = diagonal(covariance).sum(-1)
    cost = region.jacobian @ covariance  # [R, P, J, 3]; its square is d variance / d information
    pull = cost.take_along_dim(cost.square().sum(-2).argmax(-1)[..., None, None], -1)
    slope = (pull * region.fields[:, :, 1:]).sum(2)
    slope = slope / one_if_zero(abs2(slope).mean(-1, keepdim=True)).sqrt()

    places = sources[..., :2] / ris.tensor("beamwidth", sources)[:, None, :2]
    crowding = (-torch.cdist(places, places).square()).exp().mean(-1).log()
    offset = (places - places.mean(1, keepdim=True)).square().sum(-1)
    difficulty = variance.log().expand_as(crowding)
    relative = [(x - x.mean(-1, keepdim=True)).clamp(-3, 3) for x in (crowding, difficulty)]
    return slope, [*relative, offset / one_if_zero(offset.mean(-1, keepdim=True)) / 2]


class _Perceptron(nn.Module):
    """Its outputs start at zero, stay bounded, and come first in the result."""

    LIMIT = 4.0

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        generator, sizes = torch.Generator().manual_seed(0), list(pairwise([inputs, hidden, hidden, outputs]))
        weights = [torch.randn(b, a, generator=generator, dtype=torch.float32) / a**0.5 for a, b in sizes]
        self.weights = nn.ParameterList([*weights[:-1], 0 * weights[-1]])
        self.biases = nn.ParameterList(weight.new_zeros(len(weight)) for weight in weights)

    def forward(self, features: list[Tensor | float]) -> Tensor:
        like = next(x for x in features if isinstance(x, Tensor))
        x = torch.stack([torch.zeros_like(like) + feature for feature in features], -1)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = nn.functional.linear(nn.functional.silu(x) if depth else x, constant(weight, x), constant(bias, x))
        return (self.LIMIT * torch.tanh(x / self.LIMIT)).movedim(-1, 0)
