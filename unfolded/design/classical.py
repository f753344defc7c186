"""The designs that learn nothing: beams, and gradient steps on the bound."""

import functools

import numpy as np
import torch
from torch import Tensor

from unfolded.design.region import MODES, Region, log_bound, unit
from unfolded.support.errors import check_integer, check_number
from unfolded.support.tensors import abs2, constant, one_if_zero
from unfolded.system.draws import Draws
from unfolded.system.geometry.arrays import phasor
from unfolded.system.geometry.layout import spread_points
from unfolded.system.scenario import Scenario


def fixed_noise(purpose: str, like: Tensor, slots: int, *shape: int) -> Tensor:
    """Complex Gaussians [T, *shape] that are the same in every frame, and in the first slots of a longer block."""
    return _noise(purpose, (slots, *shape), like.dtype, like.device)


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _noise(purpose: str, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return Draws(0, "train", 1).complex_normal(purpose, *shape)[0].to(device, dtype)


def mode_shares(modes: Tensor) -> Tensor:
    """Each mode's power over the strongest's [B, R, D]."""
    power = abs2(modes).sum(-1)
    return power / one_if_zero(power[..., :1])


def beams(
    scenario: Scenario, modes: Tensor, preference: float | None = None, points: int | None = None, reach: float = 0.9
) -> Tensor:
    """In each slot, a random mix of H's modes is matched to a few points of the region.

    Args:
        preference: a mode's share of the power goes as its own power to this exponent: 8, or 1 in short blocks.
        points: for each mode and slot: 1, or 2 in short blocks.
        reach: the share of the region's width, about its centre, in which the points lie.
    """
    # Narrow beams give the lowest bound, but under 32 slots they tell users apart too poorly.
    tuned = (8.0, 1) if scenario.slots >= 32 else (1.0, 2)
    preference = check_number("preference", tuned[0] if preference is None else preference, 0)
    points = tuned[1] if points is None else points
    size = (scenario.slots, scenario.surfaces, MODES, check_integer("points", points, 1, 64))
    low, high = np.transpose(scenario.user_region)
    margin = (1 - check_number("reach", reach, 0, 2)) / 2 * (high - low)
    even = spread_points(tuple(zip(low + margin, high - margin, strict=True)), int(np.prod(size)))
    # Each RIS and mode takes its own run of the sequence, and so covers the region evenly by itself.
    targets = constant(even.view(*size[1:], scenario.slots, 3), modes)[:, : modes.shape[2]]
    ris = scenario.ris[:, None, None, None]
    mix = unit(fixed_noise("beams", modes, *size)).movedim(0, -1)[:, : modes.shape[2], ..., None]
    fields = (mix * ris.response(ris.sight(targets))).sum(2)  # [R, D, T, N]
    weights = (mode_shares(modes) + 1e-12) ** ((preference - 1) / 2)
    return unit(torch.einsum("brdn,rdtn->brtn", weights[..., None] * modes, fields).conj())


def optimised(scenario: Scenario, modes: Tensor, steps: int = 150, learning_rate: float = 0.2) -> Tensor:
    """Adam on the mean over the region of the logarithm of a lone user's position bound, for each H by itself.

    Args:
        steps, learning_rate: the rate is in radians, and falls to zero over the steps.
    """
    check_number("learning_rate", learning_rate, 0, strict=True)
    with torch.inference_mode(False), torch.enable_grad():
        modes = modes.detach().clone()
        region, angles = Region.of(scenario, modes), beams(scenario, modes).angle().requires_grad_()
        optimizer = torch.optim.Adam([angles], betas=(0.9, 0.99), eps=1e-12)
        for step in range(steps := check_integer("steps", steps)):
            optimizer.param_groups[0]["lr"] = learning_rate * (1 - step / steps)
            angles.grad = torch.autograd.grad(log_bound(region, modes, phasor(angles)).mean(1).sum(), angles)[0]
            angles.grad.nan_to_num_(0.0, 0.0, 0.0)
            optimizer.step()
    return phasor(angles.detach())
