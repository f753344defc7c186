"""How a frame's phases illuminate each direction. Receivers take shortcuts where they are as good as random."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from unfolded.support.tensors import abs2, constant, one_if_zero
from unfolded.system.geometry.arrays import Array, Shape

# The slots by which phases are judged. Random ones give a kurtosis over directions of at most 2, and a coherence of 1.
SAMPLED_SLOTS, MAX_KURTOSIS, MAX_COHERENCE = 8, 3.5, 2.0
# With more of their power than this unchanged over the block, the phases cannot tell an RIS from a direct path.
MAX_STATIC_SHARE = 0.9
# The squared coherence from which two slots count as one configuration.
SAME_CONFIGURATION = 0.99


def direction_energy(rows: Tensor, ris: Array, grid: Shape) -> Tensor:
    """||V b||^2 for the response b of each direction of `grid` [B, R, n, G], where V is `rows` [B, R, n, any, N].

    For a slot's cascade, V is H diag(theta).
    """
    known = (min(grid[0], ris.grid(2)[0]), min(grid[1], ris.grid(2)[1]))
    energy = sum(abs2(ris[:, None].analyse(row.conj(), known)) for row in rows.unbind(3))
    return interpolated(energy, known, grid)  # type: ignore[arg-type]


def interpolated(energy: Tensor, coarse: Shape, fine: Shape) -> Tensor:
    """An energy is a trigonometric polynomial in the angles, so two samples per element [..., G] give it anywhere."""
    if fine == coarse:
        return energy
    first, second = (constant(_interpolation(*sizes), energy) for sizes in zip(coarse, fine, strict=True))
    return (first @ energy.unflatten(-1, coarse) @ second.mT).flatten(-2).clamp_min(0)


@functools.cache
def _interpolation(coarse: int, fine: int) -> np.ndarray:
    """The matrix [fine, coarse] from a periodic function's samples to those at another spacing."""
    turns = np.subtract.outer(np.arange(fine) / fine, np.arange(coarse) / coarse)
    return np.asarray(np.cos(2 * np.pi * turns[..., None] * np.fft.fftfreq(coarse, 1 / coarse)).mean(-1))


@torch.no_grad()
def relative_energy(channel: Tensor, phases: Tensor, ris: Array, grid: Shape) -> Tensor:
    """Each direction's energy over the whole block, as a share of the mean [B, R, G]."""
    energy = ris.quadratic_form((phases.mH @ phases) * (channel.mH @ channel), grid)
    return energy / one_if_zero(energy.mean(-1, keepdim=True))


@torch.no_grad()
def is_uneven(channel: Tensor, phases: Tensor, ris: Array) -> Tensor:
    """[B]: whether `phases` [B, R, T, N] through `channel` [B, R, D, N] favour some directions, or repeat themselves.

    The thresholds rise where few slots or elements leave room for chance.
    """
    slots, elements = phases.shape[2:]
    some = phases[:, :, :: math.ceil(slots / SAMPLED_SLOTS)]
    energy = direction_energy(some[:, :, :, None] * channel[:, :, None], ris, ris.box)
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
    return (products > SAME_CONFIGURATION * products.amax(-1, keepdim=True)).to(products.dtype)


def phases_vary(phases: Tensor) -> Tensor:
    """[B]: whether every RIS's `phases` [B, R, T, N] change enough for its signal to differ from a direct path."""
    phases = phases.detach()
    power = torch.linalg.vector_norm(torch.view_as_real(phases.resolve_conj()).flatten(2), dim=-1).square()
    return (abs2(phases.sum(2)).sum(-1) / phases.shape[2] < MAX_STATIC_SHARE * power).all(1)
