"""How a band's hypotheses are scored: as if the noise were Gaussian, or in a way that suits imperfect hardware."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from unfolded.solvers.component import Component
from unfolded.solvers.schedule import Correction, Learnable, Schedule
from unfolded.solvers.scma.decoder import IMPOSSIBLE, Blocks, MpaProblem
from unfolded.solvers.scma.factor_graph import in_chunks
from unfolded.support.errors import check_integer, require
from unfolded.support.tensors import abs2, constant, flushed_exp


class Likelihood(Component):
    """Scores hypotheses for `ScmaMpa` and `ScmaMl`, given as `likelihood=`. This base class is their Gaussian default.

    A hypothesis is a choice of a codeword for each user on a band. A subclass defines `forward` with the arguments
    below, in the caller's own units. It returns ln p(y | hypothesis) [S, H, M, n], up to a term that is the same for
    all H hypotheses. The decoder sums over the M antennas, and n counts blocks.

    - `y` [S, 1, M, n] is what was received.
    - `mean` [S, H, M, n] is what perfect hardware would receive without noise.
    - `energy` [S, H, 1, 1] is the sum of the squared sizes of the symbols that the hypothesis sends.
    - `noise_var` [n] is the caller's.
    """

    # It is used once, before the first layer, so a `Schedule` in it has one value, which is that of layer 0.
    _has_own_layers = True

    def __init__(self) -> None:
        super().__init__()
        self.iterations = 1

    def forward(self, y: Tensor, mean: Tensor, energy: Tensor, noise_var: Tensor) -> Tensor:
        return -abs2(y - mean) / noise_var


class ClippedLikelihood(Likelihood):
    """The classical remedy for imperfect hardware: -min(|y - gain mean|^2 / variance, clip).

    The variance is `noise_scale` times the noise's, plus `extra_var` for distortion that does not fall with the noise.

    Args:
        constants: other values for `noise_scale` (1), `extra_var` (0), `gain` (1) and `clip` (20 nats).
    """

    def __init__(self, **constants: Any) -> None:
        super().__init__()
        self.noise_scale = Schedule(1.0)
        self.extra_var = Schedule(0.0)
        self.gain = Schedule(1.0)
        self.clip = Schedule(20.0)
        self.set_constants(constants)

    def forward(self, y: Tensor, mean: Tensor, energy: Tensor, noise_var: Tensor) -> Tensor:
        variance = self.noise_scale(0, y) * noise_var + self.extra_var(0, y)
        return super().forward(y, self.gain(0, y) * mean, energy, variance).clamp_min(-self.clip(0, y))


class LearnedLikelihood(Likelihood, Learnable):
    """A mixture of two Gaussians, which a small network shapes for each hypothesis. Untrained, it is Gaussian.

    The network sees the sizes of `mean` and of y, the symbols' energy and the noise level. It gives a complex gain of
    `mean`, two variances and the share of the second. It learns the hardware's levels, so keep y in the units in which
    it was trained.

    Args:
        hidden: units in each of the network's two hidden layers.
    """

    def __init__(self, hidden: int = 16) -> None:
        super().__init__()
        self.hidden = check_integer("hidden", hidden, 1, 1024)
        self.network = Correction(features=5, outputs=5)

    def release(self, layers: int, hidden: int) -> None:
        self.network.release(1, self.hidden)

    def forward(self, y: Tensor, mean: Tensor, energy: Tensor, noise_var: Tensor) -> Tensor:
        def features() -> list[Tensor]:
            # An amplifier limits the size of y, and an ADC the larger of its two parts.
            larger_part = y.real.square().maximum(y.imag.square())
            return [*(power.log1p() for power in (abs2(mean), abs2(y), larger_part, energy)), noise_var.log() / 4]

        if (outputs := self.network(0, features)) is None:
            return super().forward(y, mean, energy, noise_var)
        in_phase, quadrature, log_usual, log_wider, logit = outputs
        # A small error of the gain costs as much as a large one of a variance, so the gain moves more slowly.
        misfit = abs2(y - torch.complex(1 + in_phase / 8, quadrature / 8) * mean) / noise_var
        usual = logsigmoid(2 - logit) - log_usual - misfit * (-log_usual).exp()
        outlier = logsigmoid(logit - 2) - log_usual - log_wider - misfit * (-log_usual - log_wider).exp()
        return usual.maximum(outlier) + flushed_exp(-(usual - outlier).abs()).log1p()


def scored(blocks: Blocks, likelihood: nn.Module | None) -> MpaProblem:
    """With the table of each band's hypotheses."""
    graph = blocks.graph
    if likelihood is None:
        table = graph.log_likelihood(blocks.y, blocks.h, blocks.noise_var, blocks.codebook)
        return MpaProblem(graph, table, blocks.log_prior)
    symbols = graph.hypotheses(constant(graph.codebook, blocks.y) if blocks.codebook is None else blocks.codebook)
    energy = abs2(symbols).sum(-1)[..., None, None]

    def score(y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        mean = (symbols @ h.flatten(2)).unflatten(2, h.shape[2:])  # [S, H, M, n]
        found = likelihood(y[:, None], mean, energy, noise_var)
        require(
            isinstance(found, Tensor) and found.is_floating_point() and found.shape == mean.shape,
            f"likelihood must return real log-probabilities of shape {list(mean.shape)}, like mean.",
        )
        return constant(found, y).clamp_min(IMPOSSIBLE).sum(2)

    # Hardware has levels of its own, so the blocks get their units back.
    y = (blocks.y / blocks.scale).reshape(*blocks.y.shape[:2], -1)
    h = (blocks.h / blocks.scale).reshape(*blocks.h.shape[:3], -1)
    noise_var = (blocks.noise_var / blocks.scale / blocks.scale).flatten().clamp_min(torch.finfo(y.dtype).tiny)
    table = in_chunks(score, 8 * energy.numel() * y.shape[1], y, h, noise_var)
    return MpaProblem(graph, table.view(*table.shape[:2], *blocks.scale.shape), blocks.log_prior)
