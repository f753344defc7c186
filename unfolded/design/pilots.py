"""Pilots W of constant modulus, as phase shifters apply them: learned, or designed for a site's directions."""

import math

import torch
from torch import Tensor, nn

from unfolded.solvers.component import Component
from unfolded.support.errors import check_integer
from unfolded.support.tensors import abs2
from unfolded.system.geometry.arrays import phasor

STEPS, LEARNING_RATE = 400, 0.2


class PilotDesign(Component):
    """Pilots to learn, as a model's `design`. A call gives W [m, N], whose entries have the modulus 1 / sqrt N.

    Args:
        rows: m, the pilots.
        antennas: N.
        seed: of the random phases that it starts from.
    """

    def __init__(self, rows: int, antennas: int, seed: int = 0) -> None:
        super().__init__()
        shape = check_integer("rows", rows, 1, 2**13), check_integer("antennas", antennas, 1, 2**14)
        generator = torch.Generator().manual_seed(check_integer("seed", seed, 0, 2**63 - 1))
        turns = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
        self.phases = nn.Parameter(2 * math.pi * turns)

    def forward(self) -> Tensor:
        return phasor(self.phases) / math.sqrt(self.phases.shape[1])


def designed_pilots(responses: Tensor, shares: Tensor, rows: int, noise_var: float, weight: float = 0.1) -> Tensor:
    """The classical design W [m, N], for a channel of one path with a Gaussian gain.

    The path has one of the unit-norm `responses` [N, n], with the probabilities `shares` [n]. The design descends on
    the NMSE of an estimator that knows which, plus Bhattacharyya's bound on taking one for another times that error.
    That bound is loose, so it counts with a `weight` below 1.
    """
    responses, shares = responses.to(torch.complex64), shares.float()
    cost_of_confusion = (shares[:, None] * shares).sqrt() * (1 - abs2(responses.mH @ responses))  # [n, n]
    with torch.inference_mode(False), torch.enable_grad():
        design = PilotDesign(rows, len(responses))
        optimizer = torch.optim.Adam(design.parameters())
        for step in range(STEPS):
            seen = design() @ responses * math.sqrt(len(responses) / noise_var)  # [m, n]
            snr = abs2(seen).sum(0)
            # Of the mean of two directions' covariances of y, with the noise as the unit [n, n].
            determinant = (1 + snr[:, None] / 2) * (1 + snr / 2) - abs2(seen.mH @ seen) / 4
            confusion = ((1 + snr[:, None]) * (1 + snr)).sqrt() / determinant
            loss = (shares / (1 + snr)).sum() + weight * (cost_of_confusion * confusion).sum() / 2
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / STEPS)
            optimizer.zero_grad()
            loss.log().backward()
            optimizer.step()
    return design.double()().detach()
